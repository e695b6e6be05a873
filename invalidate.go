package readthrough

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/readthrough/readthrough/internal/warm"
)

// Set puts a value in the cache, never in the Store, with the lifetimes of the Options.
// It invalidates the old value as [Cache.Delete] does, even if it refuses the new one as too large.
// A nil value is [ErrNoValue], and changes nothing.
//
// Unless [Options.AsyncInvalidation] is set, Set returns when the value is on disk. While the disk is known to be sick, the
// value is kept in memory only, and nil then means just that the old one is gone for good.
func (c *Cache) Set(ctx context.Context, key, value []byte) error {
	return c.SetEntry(ctx, key, Entry{Value: value})
}

// SetEntry is [Cache.Set] with metadata and a lifetime of the entry's own.
func (c *Cache) SetEntry(ctx context.Context, key []byte, e Entry) error {
	if err := c.check(key); err != nil {
		return err
	}
	if e.Value == nil {
		return ErrNoValue
	}
	var buf [maxStampSize]byte
	s := c.newStamp(&e, false)
	f, refused := c.prepare(ctx, key, e.Value, e.Metadata, &s, buf[:0])
	var t warm.Ticket
	err := c.locked(func() {
		c.apply(key, &f)
		c.flights.overtake(key)
		t = c.warm.Promise(f.reserved)
	})
	if err != nil {
		c.discard(&f)
		return err
	}
	if err = c.confirm(ctx, t); refused != nil && err != nil {
		return errors.Join(refused, err)
	}
	return cmp.Or(refused, err)
}

// Delete removes keys from the cache, in one commit. If any key is invalid, it removes none.
//
// No read that begins after Delete returns gets an older value: not from a load that was in flight, and not
// after a crash or a power cut. If ctx ends first or the disk fails, Delete returns an error and the keys are
// hidden all the same, but a crash may bring them back until a later [Cache.Sync] succeeds.
func (c *Cache) Delete(ctx context.Context, keys ...[]byte) error {
	for _, key := range keys {
		if err := c.check(key); err != nil {
			return err
		}
	}
	return c.invalidate(ctx, func() {
		for _, key := range keys {
			c.remove(key, Deleted)
			c.flights.overtake(key)
		}
	})
}

// DeletePrefix is [Cache.Delete] for every key that starts with prefix. It looks at each key in the cache, while
// reads and writes go on, and finishes that scan whatever becomes of ctx. An empty prefix is [ErrNoKey]: use [Cache.Empty].
func (c *Cache) DeletePrefix(ctx context.Context, prefix []byte) error {
	if err := c.check(prefix); err != nil {
		return err
	}
	c.scans.RLock()
	remove := func(key []byte) {
		if bytes.HasPrefix(key, prefix) {
			_ = c.locked(func() { // ErrClosed comes again below
				c.remove(key, Deleted)
				c.flights.overtake(key)
			})
		}
	}
	// Older loads are stopped first, or one could store its value behind the scan.
	_ = c.locked(func() { c.flights.overtakePrefix(prefix) })
	for item := range c.warm.All() {
		remove(item.Key)
	}
	// The hot tier may have keys that the warm one lacks, if the disk has been sick. None is promoted after this.
	_ = c.locked(func() { c.guards.withAll(func() {}) })
	for key := range c.hot.Keys() {
		remove(key)
	}
	c.scans.RUnlock()
	// A load that began during the scan may have taken an old value from the tiers, to pass on to later reads.
	return c.invalidate(ctx, func() { c.flights.overtakePrefix(prefix) })
}

// Empty is [Cache.Delete] for every key. It gives the memory and the disk space back.
func (c *Cache) Empty(ctx context.Context) error {
	return c.invalidate(ctx, func() {
		c.guards.withAll(func() {
			c.hot.Reset()
			c.warm.Empty()
		})
		c.flights.overtakePrefix(nil)
		if c.opts.OnRemove != nil {
			for key := range c.algorithm.All() {
				c.removals.add(key, Deleted)
			}
		}
		c.algorithm.Empty()
	})
}

// Sync returns when all that is cached so far, and every invalidation so far, is on disk.
func (c *Cache) Sync(ctx context.Context) error {
	mended := c.mended.Load() // first, as what the chore queues during the flush is no part of it
	err := c.flush(ctx)
	if err == nil && c.lapses.Load() > mended {
		if err = c.reconcile(ctx); err == nil {
			err = c.flush(ctx)
		}
	}
	return err
}

func (c *Cache) flush(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return c.wait(ctx, c.warm.Ticket())
}

// invalidate runs change under mu, and confirms it. Flights are overtaken after the tiers have changed:
// one that starts in between would find the old value there.
func (c *Cache) invalidate(ctx context.Context, change func()) error {
	var t warm.Ticket
	err := c.locked(func() {
		change()
		t = c.warm.Promise(false)
	})
	if err != nil {
		return err
	}
	return c.confirm(ctx, t)
}

func (c *Cache) confirm(ctx context.Context, t warm.Ticket) error {
	if c.opts.AsyncInvalidation {
		return nil
	}
	return c.wait(ctx, t)
}

func (c *Cache) wait(ctx context.Context, t warm.Ticket) error {
	switch err := c.warm.Wait(ctx, t); {
	case err == nil:
		return nil
	case errors.Is(err, warm.ErrClosed):
		return ErrClosed
	default:
		return fmt.Errorf("readthrough: not confirmed on disk: %w", err)
	}
}
