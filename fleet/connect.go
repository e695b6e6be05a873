package fleet

import (
	"errors"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

// reconnectEvery spaces the calls of Config.Connect while the address leads to a replica.
const reconnectEvery = time.Second

// A connection is a client, with what the node has learned about it.
type connection struct {
	client rueidis.Client
	made   time.Time

	// onReplica is set once a replica has answered. A primary that is demoted keeps its connections, and a client
	// for a single address has no reason to dial again, although that address now leads to the new primary.
	onReplica atomic.Bool
}

// needsReplacing reports whether conn has reached a replica, and the node can make another.
func (c *Cache) needsReplacing(conn *connection) bool {
	return c.cfg.Connect != nil && conn.onReplica.Load()
}

// connect makes a client if there is none, or if the present one has reached a replica. Only the follower calls it.
func (c *Cache) connect() error {
	old := c.conn.Load()
	if old != nil && !c.needsReplacing(old) {
		return nil
	}
	if old != nil && time.Since(old.made) < reconnectEvery {
		return errReplica
	}
	client, err := c.dial()
	if isRefusal(err) {
		c.logRefusal(err)
	}
	if client == nil {
		return err
	}

	// With ForceSingleClient, a client that comes with an error is usable.
	c.conn.Store(&connection{client: client, made: time.Now()})
	if old != nil {
		c.count(&c.counters.Reconnects)
		if !sameClient(old.client, client) {
			c.tasks.Go(old.client.Close) // which can wait for calls under way
		}
	}
	return err
}

// sameClient tells whether Config.Connect has returned one client twice. Not every type of client can be compared.
func sameClient(a, b rueidis.Client) bool { return reflect.ValueOf(a).Comparable() && a == b }

// dial calls Config.Connect, and stops waiting for it at Close.
func (c *Cache) dial() (rueidis.Client, error) {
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
		return nil, c.ctx.Err()
	case r := <-done:
		if r.client == nil && r.err == nil {
			return nil, errors.New("Config.Connect returned neither a client nor an error")
		}
		return r.client, r.err
	}
}
