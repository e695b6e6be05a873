package fleet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/readthrough/readthrough"
)

var errNoEcho = errors.New("the event did not come back from the log")

// Set is [Cache.SetEntry] with the default lifetimes.
func (c *Cache) Set(ctx context.Context, key, value []byte) error {
	return c.SetEntry(ctx, key, readthrough.Entry{Value: value})
}

// SetEntry is [readthrough.Cache.SetEntry] for the fleet: the other nodes drop key, and find e in Redis.
// Of two writes at once, the later in the log wins on every node.
//
// Like every write, it has taken effect on this node when it returns, even with [ErrUnpublished].
func (c *Cache) SetEntry(ctx context.Context, key []byte, e readthrough.Entry) error {
	if err := checkKey(key); err != nil {
		return err
	}
	if e.Value == nil {
		return readthrough.ErrNoValue
	}
	e = c.resolve(e, false)
	ch := change{opDelete, string(key)}
	// A record that is announced is waited for, so it must not come and go within that wait.
	if c.sharesSet(&e) && c.sharedFor(e) > c.cfg.patience() {
		ch.op = opSet
	}
	return c.write(ctx, []change{ch}, &e)
}

// Delete is [readthrough.Cache.Delete] for the fleet, whether or not this node holds the keys.
func (c *Cache) Delete(ctx context.Context, keys ...[]byte) error {
	changes := make([]change, len(keys))
	for i, key := range keys {
		if err := checkKey(key); err != nil {
			return err
		}
		changes[i] = change{opDelete, string(key)}
	}
	return c.write(ctx, changes, nil)
}

// DeletePrefix is [readthrough.Cache.DeletePrefix] for the fleet. To Redis it costs as much as one Delete.
func (c *Cache) DeletePrefix(ctx context.Context, prefix []byte) error {
	if err := checkKey(prefix); err != nil {
		return err
	}
	return c.write(ctx, []change{{opPrefix, string(prefix)}}, nil)
}

// Empty is [readthrough.Cache.Empty] for the fleet. To Redis it costs as much as one Delete.
func (c *Cache) Empty(ctx context.Context) error {
	return c.write(ctx, []change{{op: opEmpty}}, nil)
}

// Sync is [readthrough.Cache.Sync]. It also saves the node's position, and the writes that are not published.
func (c *Cache) Sync(ctx context.Context) error {
	if !c.begin() {
		return readthrough.ErrClosed
	}
	defer c.tasks.Done()
	return c.save(ctx)
}

func checkKey(key []byte) error {
	switch {
	case len(key) == 0:
		return readthrough.ErrNoKey
	case len(key) > readthrough.MaxKeyBytes:
		return fmt.Errorf("%w: %d bytes, and the limit is %d", readthrough.ErrKeyTooLarge, len(key), readthrough.MaxKeyBytes)
	}
	return nil
}

// write makes changes take effect here, and on the fleet now or later. entry is nil except for a Set.
func (c *Cache) write(ctx context.Context, changes []change, entry *readthrough.Entry) error {
	if !c.begin() {
		return readthrough.ErrClosed
	}
	defer c.tasks.Done()

	// Earlier writes go first, or their retry would undo this one.
	var localErr error
	err := c.settle(ctx)
	for err == nil && len(changes) > 0 {
		n := min(len(changes), publishBatch)
		w := &write{entry: entry}
		if err = c.publish(ctx, w, changes[:n]); err == nil {
			changes, localErr = changes[n:], errors.Join(localErr, w.err)
		}
	}

	if len(changes) > 0 {
		localErr = errors.Join(fmt.Errorf("%w: %w", ErrUnpublished, err), localErr, c.writeAlone(changes, entry))
	}
	if c.opts.AsyncInvalidation {
		return localErr
	}
	// With the position on disk, even a node that is killed now will notice if Redis loses the write.
	return errors.Join(localErr, c.save(ctx))
}

// writeAlone applies to this node what could not be published, and owes it to the others.
func (c *Cache) writeAlone(changes []change, entry *readthrough.Entry) error {
	// The debt comes first: it keeps the next load from reading the old value back from Redis.
	c.mu.Lock()
	for _, ch := range changes {
		c.backlog.add(ch)
	}
	c.mu.Unlock()
	defer c.wakeSettler()

	if entry != nil {
		return c.local.SetEntry(context.Background(), []byte(changes[0].key), *entry)
	}
	var last error
	for _, ch := range changes {
		if err := c.invalidate(ch); err != nil {
			last = err
		}
	}
	return last
}

// A write is a batch of this node's events on their way through the log.
type write struct {
	entry *readthrough.Entry // for a Set: the follower stores it in place of a delete
	left  int                // events that the follower has yet to apply
	err   error              // from the local cache
	done  chan struct{}      // closed when left is 0
}

// publish appends changes to the log, and waits until the follower has applied them. So a write that succeeds
// is part of the node's position, and a failover that loses it is noticed.
func (c *Cache) publish(ctx context.Context, w *write, changes []change) error {
	w.left, w.done = len(changes), make(chan struct{})
	firstTag := rand.Uint64()
	c.mu.Lock()
	if c.link == linkDown {
		c.mu.Unlock()
		return errLinkDown
	}
	for i := range changes {
		c.awaited[firstTag+uint64(i)] = w
	}
	epoch := c.applied.epoch
	c.mu.Unlock()

	stamp, now, err := c.appendLog(ctx, epoch, firstTag, changes)
	if err == nil {
		if c.sharesSet(w.entry) {
			c.shareSet(ctx, []byte(changes[0].key), record{stamp: stamp, at: now.micros, Entry: *w.entry})
		}
		select {
		case <-w.done:
		case <-time.After(c.cfg.patience()):
			err = errNoEcho
		case <-ctx.Done():
			err = ctx.Err()
		case <-c.ctx.Done():
			err = readthrough.ErrClosed
		}
	}

	c.mu.Lock()
	before := len(c.awaited)
	for i := range changes {
		delete(c.awaited, firstTag+uint64(i))
	}
	missing := len(c.awaited) < before
	if !missing {
		c.counters.Published += int64(len(changes))
	}
	c.mu.Unlock()
	if missing {
		return err
	}
	<-w.done // the follower has them all, and may still be reading the caller's value
	return nil
}
