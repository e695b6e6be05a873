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
// While there are any, the node reads nothing from Redis. Cache.mu guards it.
type backlog struct {
	changes map[change]uint64 // the version at which each was last added
	bytes   int
	version uint64 // rises with each add and remove
}

func (b *backlog) add(ch change) {
	if ch.op == opSet {
		ch.op = opDelete // by the time that it is published, the value may be old
	}
	if b.changes[ch] == 0 {
		b.bytes += len(ch.key)
		all := change{op: opEmpty}
		tooLarge := len(b.changes) == maxBacklogChanges || b.bytes > maxBacklogBytes
		if ch == all || b.changes[all] != 0 || tooLarge {
			b.changes = nil
			b.bytes = 0
			ch = all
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
	added := b.changes[ch]
	if added != 0 && added <= version {
		delete(b.changes, ch)
		b.bytes -= len(ch.key)
		b.version++
	}
}

func (b *backlog) isEmpty() bool { return len(b.changes) == 0 }

func (b *backlog) list() []change { return slices.Collect(maps.Keys(b.changes)) }

// publishBacklog publishes the changes that are in the backlog now. Callers take turns.
func (c *Cache) publishBacklog(ctx context.Context) error {
	c.mu.Lock()
	isEmpty := c.backlog.isEmpty()
	linkErr := c.linkError()
	c.mu.Unlock()
	if isEmpty {
		return nil
	}
	if linkErr != nil {
		return linkErr
	}

	ctx, cancel := context.WithTimeout(ctx, c.cfg.maxSilence()) // however many writes queue up here
	defer cancel()
	select {
	case c.backlogTurn <- struct{}{}:
		defer func() { <-c.backlogTurn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	c.mu.Lock()
	changes, version := c.backlog.list(), c.backlog.version
	c.mu.Unlock()
	for batch := range slices.Chunk(changes, publishBatch) {
		if err := c.publish(ctx, newPendingWrite(batch, nil)); err != nil {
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

func (c *Cache) wakeBacklogPublisher() {
	select {
	case c.backlogAdded <- struct{}{}:
	default:
	}
}

// keepPublishingBacklog retries the backlog until Close.
func (c *Cache) keepPublishingBacklog() {
	for c.ctx.Err() == nil {
		var retry <-chan time.Time
		if err := c.publishBacklog(c.ctx); err != nil {
			retry = time.After(retryEvery)
		}
		select {
		case <-c.backlogAdded:
		case <-retry:
		case <-c.ctx.Done():
		}
	}
}
