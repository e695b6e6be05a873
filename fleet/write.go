package fleet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/keycheck"
)

var errEventNotSeen = errors.New("the event did not come back from the log")

// Set caches a copy of value under key, with the default lifetimes. The other nodes drop key, and find the value in Redis
// if it can be shared. It has taken effect on this node when it returns, even with [ErrUnpublished].
func (c *Cache) Set(ctx context.Context, key, value []byte) error {
	return c.SetEntry(ctx, key, readthrough.Entry{Value: value})
}

// SetEntry caches a copy of e under key. The other nodes drop key, and find e in Redis if it can be shared.
// Of two writes at once, the later in the log wins on every node.
// It has taken effect on this node when it returns, even with [ErrUnpublished].
func (c *Cache) SetEntry(ctx context.Context, key []byte, e readthrough.Entry) error {
	if err := keycheck.Check(key); err != nil {
		return err
	}
	if e.Value == nil {
		return readthrough.ErrNoValue
	}
	e = c.resolveValue(e)
	ch := change{op: opDelete, key: string(key)}
	// Readers wait for a record that is announced. So it must be likely to come, and must not expire within that wait.
	if c.sharesSet(&e) && !c.redisFull.Load() && c.sharedFor(e) > c.cfg.eventWait() {
		ch.op = opSet
	}
	return c.write(ctx, []change{ch}, &e)
}

// Delete removes keys from every node, whether or not this one holds them.
// It has taken effect on this node when it returns, even with [ErrUnpublished].
func (c *Cache) Delete(ctx context.Context, keys ...[]byte) error {
	changes := make([]change, len(keys))
	for i, key := range keys {
		if err := keycheck.Check(key); err != nil {
			return err
		}
		changes[i] = change{op: opDelete, key: string(key)}
	}
	return c.write(ctx, changes, nil)
}

// DeletePrefix removes every key that starts with prefix from every node. To Redis it costs as much as one Delete,
// and each node scans its keys. It has taken effect on this node when it returns, even with [ErrUnpublished].
func (c *Cache) DeletePrefix(ctx context.Context, prefix []byte) error {
	if err := keycheck.Check(prefix); err != nil {
		return err
	}
	return c.write(ctx, []change{{op: opPrefix, key: string(prefix)}}, nil)
}

// Empty removes every entry from every node. To Redis it costs as much as one Delete.
// It has taken effect on this node when it returns, even with [ErrUnpublished].
func (c *Cache) Empty(ctx context.Context) error {
	return c.write(ctx, []change{{op: opEmpty}}, nil)
}

// Sync waits until this node's disk has its entries, its position in the log, and the writes that are not published yet.
func (c *Cache) Sync(ctx context.Context) error {
	if !c.beginTask() {
		return readthrough.ErrClosed
	}
	defer c.tasks.Done()
	return c.save(ctx)
}

// write makes changes take effect here, and on the fleet now or later. entry is nil except for a Set.
func (c *Cache) write(ctx context.Context, changes []change, entry *readthrough.Entry) error {
	if !c.beginTask() {
		return readthrough.ErrClosed
	}
	defer c.tasks.Done()

	// Earlier writes go first, or their retry would undo this one.
	publishErr := c.publishBacklog(ctx)
	var err error
	for publishErr == nil && len(changes) > 0 {
		batch := changes[:min(len(changes), publishBatch)]
		w := newPendingWrite(batch, entry)
		publishErr = c.publish(ctx, w)
		if publishErr == nil {
			changes = changes[len(batch):]
			err = errors.Join(err, w.localErr)
		}
	}

	if len(changes) > 0 {
		localErr := c.writeUnpublished(changes, entry)
		err = errors.Join(fmt.Errorf("%w: %w", ErrUnpublished, publishErr), err, localErr)
	}
	if c.opts.AsyncInvalidation {
		return err
	}
	// With the position on disk, even a node that is killed now will notice if Redis loses the write.
	return errors.Join(err, c.save(ctx))
}

// writeUnpublished applies changes to this node alone, and leaves them in the backlog for the others.
func (c *Cache) writeUnpublished(changes []change, entry *readthrough.Entry) error {
	// Add the changes to the backlog before applying them here, or the next load could read the old value back from Redis.
	c.mu.Lock()
	for _, ch := range changes {
		c.backlog.add(ch)
	}
	c.mu.Unlock()
	defer c.wakeBacklogPublisher()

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

// A pendingWrite is a batch of this node's events on their way through the log.
// The follower changes remaining and localErr, and the writer reads localErr once done is closed.
type pendingWrite struct {
	changes  []change
	firstTag uint64             // the events' tags count up from here
	entry    *readthrough.Entry // for a Set: the follower stores it in place of a delete

	remaining int // events that the follower has yet to apply
	localErr  error
	done      chan struct{} // closed when remaining is 0
}

func newPendingWrite(changes []change, entry *readthrough.Entry) *pendingWrite {
	return &pendingWrite{changes: changes, firstTag: rand.Uint64(), entry: entry, remaining: len(changes), done: make(chan struct{})}
}

func (w *pendingWrite) tag(i int) uint64 { return w.firstTag + uint64(i) }

func (w *pendingWrite) noteApplied() {
	w.remaining--
	if w.remaining == 0 {
		close(w.done)
	}
}

// publish appends a write's events to the log, and waits until the follower has applied them. So a write that succeeds
// is part of the node's position, and a failover that loses it is noticed.
func (c *Cache) publish(ctx context.Context, w *pendingWrite) error {
	c.mu.Lock()
	if err := c.linkError(); err != nil {
		c.mu.Unlock()
		return err
	}
	for i := range w.changes {
		c.awaited[w.tag(i)] = w
	}
	epoch := c.applied.epoch
	c.mu.Unlock()

	err := c.appendAndWait(ctx, epoch, w)

	// The events may have come back even if the call has failed.
	c.mu.Lock()
	allSeen := true
	for i := range w.changes {
		if c.awaited[w.tag(i)] != nil {
			allSeen = false
			delete(c.awaited, w.tag(i))
		}
	}
	if allSeen {
		c.counters.Published += int64(len(w.changes))
	}
	c.mu.Unlock()
	if !allSeen {
		return err
	}
	<-w.done // the follower may still be reading the caller's value
	return nil
}

func (c *Cache) appendAndWait(ctx context.Context, epoch uint64, w *pendingWrite) error {
	last, now, err := c.appendLog(ctx, epoch, w)
	if err != nil {
		return err
	}
	if c.sharesSet(w.entry) {
		c.shareSet(ctx, []byte(w.changes[0].key), record{Entry: *w.entry, asOf: last, at: now.micros})
	}
	select {
	case <-w.done:
		return nil
	case <-time.After(c.cfg.eventWait()):
		return errEventNotSeen
	case <-ctx.Done():
		return ctx.Err()
	case <-c.ctx.Done():
		return readthrough.ErrClosed
	}
}
