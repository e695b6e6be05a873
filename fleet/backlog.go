package fleet

import (
	"context"
	"maps"
	"slices"
	"time"
)

// A backlog that passes either limit becomes one opEmpty.
const (
	maxBacklogChanges = 16384
	maxBacklogBytes   = 1 << 20 // of keys
)

// A backlog holds the changes that this node has applied but not published.
// While there are any, the node reads nothing from Redis.
type backlog struct {
	changes map[change]uint64 // the version at which each was last added
	bytes   int
	version uint64 // rises with each add and remove
}

func (b *backlog) add(ch change) {
	if ch.op == opSet {
		ch.op = opDelete // by the time that it is published, the value may be old
	}
	all := change{op: opEmpty}
	if b.changes[ch] == 0 {
		b.bytes += len(ch.key)
		if ch == all || b.changes[all] != 0 || len(b.changes) == maxBacklogChanges || b.bytes > maxBacklogBytes {
			b.changes, b.bytes, ch = nil, 0, all
		}
	}
	if b.changes == nil {
		b.changes = make(map[change]uint64)
	}
	b.version++
	b.changes[ch] = b.version
}

// remove forgets ch, unless it was added again after version.
func (b *backlog) remove(ch change, version uint64) {
	if added := b.changes[ch]; added != 0 && added <= version {
		delete(b.changes, ch)
		b.bytes -= len(ch.key)
		b.version++
	}
}

func (b *backlog) list() []change { return slices.Collect(maps.Keys(b.changes)) }

// settle publishes the backlog.
func (c *Cache) settle(ctx context.Context) error {
	c.mu.Lock()
	owed, link := len(c.backlog.changes), c.link
	c.mu.Unlock()
	switch {
	case owed == 0:
		return nil
	case link == linkDown:
		return errLinkDown
	}

	ctx, cancel := context.WithTimeout(ctx, c.cfg.silence()) // however many writes queue up here
	defer cancel()
	select {
	case c.settling <- struct{}{}:
		defer func() { <-c.settling }()
	case <-ctx.Done():
		return ctx.Err()
	}
	c.mu.Lock()
	changes, version := c.backlog.list(), c.backlog.version
	c.mu.Unlock()
	for batch := range slices.Chunk(changes, publishBatch) {
		if err := c.publish(ctx, &write{}, batch); err != nil {
			return err
		}
		c.mu.Lock()
		for _, ch := range batch {
			c.backlog.remove(ch, version)
		}
		c.mu.Unlock()
	}
	return nil
}

func (c *Cache) wakeSettler() {
	select {
	case c.owing <- struct{}{}:
	default:
	}
}

// keepSettled retries the backlog until Close.
func (c *Cache) keepSettled() {
	for c.ctx.Err() == nil {
		var retry <-chan time.Time
		if c.settle(c.ctx) != nil {
			retry = time.After(retryEvery)
		}
		select {
		case <-c.owing:
		case <-retry:
		case <-c.ctx.Done():
		}
	}
}
