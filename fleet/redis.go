package fleet

import (
	"context"
	"crypto/fips140"
	"errors"
	"fmt"
	"strings"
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
	errReplica  = errors.New("the server is a replica")
)

// commonLua starts every script. Redis does not say which of a script's commands it has refused, so these do.
// try returns a reply, or nil and the error. call returns a reply, or ends the script with the error.
const commonLua = `
local function try(command, ...)
	local reply = redis.pcall(command, ...)
	if type(reply) == 'table' and reply.err then return nil, command .. ': ' .. reply.err end
	return reply
end

local function call(command, ...)
	local reply, err = try(command, ...)
	if err then error(err, 0) end
	return reply
end
`

// A script is a Lua program whose reply is a fixed number of strings.
type script struct {
	lua      *rueidis.Lua
	replyLen int
}

type scripts struct{ publish, verify, acquire, renew, finish script }

func newScripts() scripts {
	return scripts{
		publish: newScript(logLua+publishLua, 5),
		verify:  newScript(requirePrimaryLua+logLua+verifyLua, 4),
		acquire: newScript(currentLua+acquireLua, 4),
		renew:   newScript(renewLua, 0),
		finish:  newScript(currentLua+roomLua+finishLua, 3),
	}
}

func newScript(body string, replyLen int) script {
	if fips140.Enabled() {
		// EVALSHA names a script by its SHA-1, which FIPS 140 forbids. So each call sends the whole text.
		return script{rueidis.NewLuaScriptNoSha(commonLua + body), replyLen}
	}
	return script{rueidis.NewLuaScript(commonLua + body), replyLen}
}

// eval runs a script, and returns its reply.
func (c *Cache) eval(ctx context.Context, s script, keys []string, args ...string) ([]string, error) {
	res, err := c.call(ctx, command{
		name:    "EVALSHA or EVAL",
		timeout: c.cfg.Timeout,
		send: func(ctx context.Context, client rueidis.Client) rueidis.RedisResult {
			return s.lua.Exec(ctx, client, keys, args)
		},
	})
	if err != nil {
		return nil, err
	}
	reply, err := res.AsStrSlice()
	if err != nil || len(reply) != s.replyLen {
		return nil, errBadReply
	}
	return reply, nil
}

// A command is one call to Redis. It may still be sent after its timeout, so send must own its arguments.
type command struct {
	name    string
	timeout time.Duration
	send    func(context.Context, rueidis.Client) rueidis.RedisResult
}

// call runs a command, and gives up at its timeout even where rueidis would not: behind another caller's dial,
// or a full queue. A nil reply is no error. It counts every failure, and logs those that are Redis's own answer.
func (c *Cache) call(ctx context.Context, cmd command) (rueidis.RedisResult, error) {
	conn := c.conn.Load()
	if conn == nil {
		return rueidis.RedisResult{}, errLinkDown
	}
	limited, cancel := context.WithTimeout(ctx, cmd.timeout)
	defer cancel()
	done := make(chan rueidis.RedisResult, 1)
	go func() { done <- cmd.send(limited, conn.client) }()
	var res rueidis.RedisResult
	select {
	case res = <-done:
	case <-limited.Done():
		res = rueidis.NewErrorResult(limited.Err())
	}

	err := res.Error()
	if err == nil || rueidis.IsRedisNil(err) {
		return res, nil
	}
	if isRefusal(err) {
		err = c.explainRefusal(cmd.name, err)
	}
	if errors.Is(err, errReplica) {
		conn.onReplica.Store(true)
	}
	if ctx.Err() == nil {
		c.noteError(err)
	}
	return res, err
}

// isRefusal reports whether err is an answer from Redis, and not the lack of one.
func isRefusal(err error) bool {
	var reply *rueidis.RedisError
	return errors.As(err, &reply) || errors.As(err, new(scriptError))
}

// A scriptError is a command's error that a script has returned in its reply, so that it could go on.
type scriptError string

func (e scriptError) Error() string { return string(e) }

// explainRefusal adds to an error from Redis what the operator needs to know to put it right.
func (c *Cache) explainRefusal(commandName string, err error) error {
	text := err.Error()
	switch {
	case strings.Contains(text, "READONLY") || strings.Contains(text, "MASTERDOWN"):
		return fmt.Errorf("%w: %w", errReplica, err)
	case strings.HasPrefix(text, "NOPERM"):
		return fmt.Errorf("%s on the keys %s%s:*: %w", commandName, keyPrefix, c.cfg.Namespace, err)
	}
	return err
}

// noteError counts a call that has failed.
func (c *Cache) noteError(err error) {
	c.mu.Lock()
	c.counters.Errors++
	c.counters.LastError = err.Error()
	c.mu.Unlock()
	if isRefusal(err) {
		c.logRefusal(err)
	}
}

func (c *Cache) logRefusal(err error) {
	// Redis appends the script's hash and line, and may name a record. Either would make one cause look like several.
	cause, _, _ := strings.Cut(err.Error(), " script: ")
	cause, _, _ = strings.Cut(cause, ":{")
	if errors.Is(err, errReplica) {
		cause = errReplica.Error()
	}
	if c.warnings.isNew(cause) {
		c.log.Warn("fleet: Redis has refused a command", "error", err)
	}
}
