package fleet

import (
	"context"
	"errors"
	"time"

	"github.com/redis/rueidis"
)

// keyPrefix starts every Redis key. Its number is the version of the keys, the events and the records.
const keyPrefix = "rt1:"

// retryEvery spaces the attempts to reach a server that does not answer.
const retryEvery = 200 * time.Millisecond

var (
	errLinkDown = errors.New("the link to Redis is down")
	errBadReply = errors.New("unexpected reply from Redis")
)

type scripts struct{ publish, verify, acquire, renew, finish *rueidis.Lua }

func newScripts() scripts {
	return scripts{
		publish: rueidis.NewLuaScript(logLua + publishLua),
		verify:  rueidis.NewLuaScript(logLua + verifyLua),
		acquire: rueidis.NewLuaScript(stampLua + acquireLua),
		renew:   rueidis.NewLuaScript(renewLua),
		finish:  rueidis.NewLuaScript(stampLua + finishLua),
	}
}

// call runs one command, and gives up at the timeout even where rueidis would not: behind another caller's
// dial, or a full queue. The command may still be sent afterwards, so it must own its arguments.
func (c *Cache) call(ctx context.Context, timeout time.Duration, command func(context.Context, rueidis.Client) rueidis.RedisResult) rueidis.RedisResult {
	client := c.client.Load()
	if client == nil {
		return rueidis.NewErrorResult(errLinkDown)
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	done := make(chan rueidis.RedisResult, 1)
	go func() { done <- command(limited, *client) }()
	var res rueidis.RedisResult
	select {
	case res = <-done:
	case <-limited.Done():
		res = rueidis.NewErrorResult(limited.Err())
	}
	if err := res.Error(); err != nil && !rueidis.IsRedisNil(err) && ctx.Err() == nil {
		c.mu.Lock()
		c.counters.Errors++
		c.counters.LastError = err.Error()
		c.mu.Unlock()
	}
	return res
}

func (c *Cache) eval(ctx context.Context, script *rueidis.Lua, keys []string, args ...string) rueidis.RedisResult {
	return c.call(ctx, c.cfg.Timeout, func(ctx context.Context, client rueidis.Client) rueidis.RedisResult {
		return script.Exec(ctx, client, keys, args)
	})
}

// fields returns a script's reply of n strings.
func fields(res rueidis.RedisResult, n int) ([]string, error) {
	reply, err := res.AsStrSlice()
	if err == nil && len(reply) != n {
		err = errBadReply
	}
	return reply, err
}

// connect makes sure that there is a client. Close does not wait for Config.Connect.
func (c *Cache) connect() error {
	if c.client.Load() != nil {
		return nil
	}
	type result struct {
		client rueidis.Client
		err    error
	}
	done := make(chan result)
	go func() {
		client, err := c.cfg.Connect()
		select {
		case done <- result{client, err}:
		case <-c.ctx.Done():
			if client != nil {
				client.Close()
			}
		}
	}()
	select {
	case <-c.ctx.Done():
		return c.ctx.Err()
	case r := <-done:
		if r.client == nil && r.err == nil {
			return errors.New("Config.Connect returned neither a client nor an error")
		}
		if r.client != nil { // with ForceSingleClient, one that comes with an error is usable
			c.client.Store(&r.client)
		}
		return r.err
	}
}

// sleep waits for d, and reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
