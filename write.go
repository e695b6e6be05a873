package readthrough

import (
	"context"
	"errors"
	"fmt"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Set puts a value in the cache, never in the Store, with the lifetimes of the Options. Once it has returned nil,
// no read gets the older value. The older value is also removed if the new one is refused as too large.
// A nil value is [ErrNoValue], and changes nothing.
//
// Unless [Options.AsyncInvalidation] is set, Set returns when the value is on disk. While the disk is known to be sick, the
// value is kept in memory only, and nil then means just that the old one is gone for good.
func (c *Cache) Set(ctx context.Context, key, value []byte) error {
	return c.SetEntry(ctx, key, Entry{Value: value})
}

// SetEntry puts a value in the cache, never in the Store, with metadata and lifetimes of its own.
// It invalidates the older value and waits for the disk as [Cache.Set] does.
func (c *Cache) SetEntry(ctx context.Context, key []byte, e Entry) error {
	if err := c.check(key); err != nil {
		return err
	}
	if e.Value == nil {
		return ErrNoValue
	}
	entry := tiers.Entry{Stamp: c.valueStamp(&e), Value: e.Value, Metadata: e.Metadata}
	tooLarge := c.checkSize(key, &entry)
	if tooLarge == nil {
		return c.tiers.Set(ctx, key, &entry)
	}
	err := c.tiers.Delete(ctx, key)
	if err != nil {
		return errors.Join(tooLarge, err)
	}
	return tooLarge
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
	return c.tiers.Delete(ctx, keys...)
}

// DeletePrefix removes every key that starts with prefix, as finally as [Cache.Delete] does. It looks at each key in
// the cache, while reads and writes go on, and finishes that scan whatever becomes of ctx.
// An empty prefix is [ErrNoKey]: use [Cache.Empty].
func (c *Cache) DeletePrefix(ctx context.Context, prefix []byte) error {
	if err := c.check(prefix); err != nil {
		return err
	}
	return c.tiers.DeletePrefix(ctx, prefix)
}

// Empty removes every key, as finally as [Cache.Delete] does. It gives the memory and the disk space back.
func (c *Cache) Empty(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return c.tiers.Empty(ctx)
}

// Sync returns when all that is cached so far, and every invalidation so far, is on disk.
func (c *Cache) Sync(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return c.tiers.Sync(ctx)
}

// MaxValueBytes returns the size of the largest value that is cached. See [Options.MaxValueBytes].
func (c *Cache) MaxValueBytes() int64 { return c.maxValueBytes }

// checkSize returns ErrValueTooLarge, with the cause, for an entry that cannot be cached. It counts those entries.
func (c *Cache) checkSize(key []byte, e *tiers.Entry) error {
	var err error
	charge := tiers.MaxCharge(key, e)
	switch {
	case int64(len(e.Value)) > c.maxValueBytes:
		err = fmt.Errorf("%w: %d bytes, and the limit is %d", ErrValueTooLarge, len(e.Value), c.maxValueBytes)
	case len(e.Metadata) > MaxMetadataBytes:
		err = fmt.Errorf("%w: %d bytes of metadata, and the limit is %d", ErrValueTooLarge, len(e.Metadata), MaxMetadataBytes)
	case charge > c.capacity:
		err = fmt.Errorf("%w: the entry takes %d bytes, and the capacity is %d", ErrValueTooLarge, charge, c.capacity)
	default:
		return nil
	}
	c.counters.oversized.Add(1)
	return err
}

// valueStamp starts the lifetime of e's value.
func (c *Cache) valueStamp(e *Entry) lifetime.Stamp {
	asked := lifetime.Durations{TTL: e.TTL, StaleWhileRevalidate: e.StaleWhileRevalidate, StaleIfError: e.StaleIfError}
	return lifetime.NewStamp(c.clock.Now(), e.Age, c.lifetimes.ForValue(asked))
}

// absenceStamp starts the lifetime of an absence, which takes its Age and TTL from e.
func (c *Cache) absenceStamp(e *Entry) lifetime.Stamp {
	stamp := lifetime.NewStamp(c.clock.Now(), e.Age, c.lifetimes.ForAbsence(e.TTL))
	stamp.NotFound = true
	return stamp
}
