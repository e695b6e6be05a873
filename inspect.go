package readthrough

import (
	"bytes"
	"iter"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Peek returns what the cache holds for key, however stale. It never loads, and counts as no use, hit or miss.
// The error is [ErrNotFound] if nothing is held, or if an absence is: then the Result has a Source.
func (c *Cache) Peek(key []byte) (Result, error) {
	if err := c.check(key); err != nil {
		return Result{}, err
	}
	var entry tiers.Info
	value := c.tiers.Find(&entry, []byte{}, key, tiers.FindOptions{Metadata: true})
	if !entry.Found() {
		return Result{}, c.absent()
	}
	result := c.describe(answerOf(&entry))
	result.Stale = c.stateOf(&entry) != lifetime.Fresh
	if entry.Stamp.NotFound {
		return result, ErrNotFound
	}
	result.Value = value
	return result, nil
}

// Contains reports whether the cache has a value for key that is fresh, or within StaleWhileRevalidate,
// which a read would get without waiting for the Store. It never loads, and never counts as a use.
func (c *Cache) Contains(key []byte) bool {
	if c.check(key) != nil {
		return false
	}
	entry := c.tiers.Stat(key)
	return entry.HasValue() && c.stateOf(&entry) <= lifetime.Stale
}

// Keys yields the cached keys in no order, and reads no values. A key that is cached throughout comes once,
// and one that is added or removed meanwhile may or may not. The loop's body may call any method but Close.
// Entries that are stale are included. Nothing counts as a use.
func (c *Cache) Keys() iter.Seq[KeyInfo] {
	return func(yield func(KeyInfo) bool) {
		for key, entry := range c.tiers.All {
			info := KeyInfo{Key: bytes.Clone(key), Size: int64(entry.ValueLen), NotFound: entry.Stamp.NotFound}
			if end := entry.Stamp.FreshUntil(); end != lifetime.Never {
				info.Expires = c.clock.WallTime(end)
			}
			if c.closed.Load() || !yield(info) {
				return
			}
		}
	}
}
