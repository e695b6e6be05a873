package hot

import (
	"fmt"
	"time"
)

// An Entry is a value with the options that [Cache.SetEntry] takes. An option that is not set takes no room.
type Entry struct {
	Value []byte

	// Metadata is stored beside the value, and [Cache.Read] returns it. It has at most [MaxMetadataBytes].
	Metadata []byte

	// TTL is how long the entry lasts. 0 asks for [Config.TTL], and a negative TTL means that it never expires.
	// Note that in package readthrough a negative TTL means the opposite: the entry has already expired.
	TTL time.Duration
}

// Set stores a copy of value, which may be empty, under a key of 1 to [MaxKeyBytes] bytes.
// If it refuses the value with [ErrValueTooLarge], it deletes the old one.
func (c *Cache) Set(key, value []byte) error {
	return c.store(&item{key: key, value: value, deadline: c.deadline(0)})
}

// SetEntry stores a copy of e's value and metadata, with e's TTL, under a key of 1 to [MaxKeyBytes] bytes.
// If it refuses the entry with [ErrValueTooLarge], it deletes the old one.
func (c *Cache) SetEntry(key []byte, e Entry) error {
	return c.store(&item{key: key, meta: e.Metadata, value: e.Value, deadline: c.deadline(e.TTL)})
}

func (c *Cache) store(it *item) error {
	switch {
	case len(it.key) == 0:
		return ErrNoKey
	case len(it.key) > MaxKeyBytes:
		return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrKeyTooLarge, len(it.key), MaxKeyBytes)
	case len(it.value) > c.maxValue:
		return c.refuse(it.key, sizeError{what: "value", size: len(it.value), limit: c.maxValue})
	case len(it.meta) > MaxMetadataBytes:
		return c.refuse(it.key, sizeError{what: "metadata", size: len(it.meta), limit: MaxMetadataBytes})
	case len(it.value) > c.maxInline:
		return c.storeLarge(it)
	}
	s, h := c.locate(it.key)
	return s.store(h, it)
}

func (s *shard) store(h hash, it *item) error {
	s.lock()
	if s.closed {
		s.unlock()
		return ErrClosed
	}
	err := s.put(h, it)
	if it.placement == evicting && it.flags != flagChunk {
		s.sets++
	}
	s.unlock()
	return err
}

// refuse deletes the old value of a key whose new one is too large, so that no read returns it in the new one's place.
func (c *Cache) refuse(key []byte, err sizeError) error {
	c.Delete(key)
	if c.closed.Load() {
		return ErrClosed
	}
	return err
}

// A sizeError is an ErrValueTooLarge that is formatted only on demand, as callers may meet it on every write.
type sizeError struct {
	what        string
	size, limit int
}

func (e sizeError) Error() string {
	return fmt.Sprintf("%v: %d bytes of %s, and the limit is %d", ErrValueTooLarge, e.size, e.what, e.limit)
}

func (e sizeError) Unwrap() error { return ErrValueTooLarge }

// Delete removes a key, and reports whether it had an entry that had not expired.
func (c *Cache) Delete(key []byte) bool {
	s, h := c.locate(key)
	s.lock()
	defer s.unlock()
	r, p := s.findToWrite(h, key, kindEntry)
	if !r.exists() {
		return false
	}
	s.remove(h, r, p)
	if c.expired(r) {
		s.expirations++
		s.noteRemoval(r, Expired)
		return false
	}
	s.deletes++
	s.noteRemoval(r, Deleted)
	return true
}
