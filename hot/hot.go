// Package hot is a fast cache of byte slices with a hard size limit. Its entries are outside the Go heap, in
// anonymous memory or in a mapped file that outlives the process, so they cost the garbage collector nothing.
//
// Each shard has two segments. Writes go to the primary. When that is full, the secondary is dropped, but for the
// entries that were read while in it, and the two swap roles.
package hot

import (
	"fmt"
	"hash/maphash"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
)

// A Cache is safe for concurrent use. It keeps no argument after a call, hands out only copies, and has no
// goroutine of its own. After Close, reads miss and writes return [ErrClosed].
type Cache struct {
	// These do not change after New.
	table    []shard
	readers  readerTable
	seed     maphash.Seed
	hashMask hash // all ones, except in tests of collisions
	sealed   bool
	layout
	cfg    Config
	start  time.Time
	memory *memory

	chunkIDs     atomic.Uint64
	spareNotices sync.Pool

	mu     sync.Mutex // taken before any shard's lock, by Reset and Close
	closed atomic.Bool
}

// An Entry is a value with the options that [Cache.SetEntry] takes. It pays only for those that it uses.
type Entry struct {
	Value    []byte
	Metadata []byte        // opaque, at most MaxMetadataBytes; Read returns it
	TTL      time.Duration // 0: the Config's; negative: never expires
}

// New returns a Cache, which is empty unless cfg.Path names the file of an earlier one.
func New(cfg Config) (*Cache, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	return open(cfg, true)
}

// open is New for a valid Config. Unless keep is true, the Cache is empty.
func open(cfg Config, keep bool) (*Cache, error) {
	if cfg.Path != "" {
		c, err := openFile(cfg, keep)
		if err != nil {
			return nil, fileError("opening", cfg.Path, err)
		}
		return c, nil
	}
	c, err := newCache(cfg, nil)
	if err != nil {
		return nil, fmt.Errorf("hot: mapping MaxBytes of %d: %w", cfg.MaxBytes, err)
	}
	return c, nil
}

// newCache maps the segments. If they are in a file, the caller goes on to load or reset the shards.
func newCache(cfg Config, f *file) (*Cache, error) {
	c := &Cache{
		seed: maphash.MakeSeed(), hashMask: math.MaxUint64, sealed: f != nil,
		layout: newLayout(cfg), cfg: cfg, start: time.Now(), memory: &memory{file: f},
	}
	data, err := c.memory.mapSegments(c.dataBytes())
	if err != nil {
		return nil, err
	}
	c.memory.segments = data
	c.chunkIDs.Store(rand.Uint64())
	c.readers = newReaderTable()
	c.table = make([]shard, c.shards)
	for i := range c.table {
		s := &c.table[i]
		s.cache = c
		s.id = uint32(i + 1)
		s.readers = c.readers
		for j := range s.segments {
			g := &s.segments[j]
			g.stamp.number = uint32(j*c.shards + i)
			if f != nil {
				g.sealed, g.stamp.salt = true, f.salt
			}
		}
		s.attach(data.bytes())
	}
	// Whoever touches the memory holds a shard's lock, and so keeps c reachable.
	runtime.AddCleanup(c, func(m *memory) { _ = m.release() }, c.memory)
	return c, nil
}

func (c *Cache) indexHash(key []byte) hash { return hash(maphash.Bytes(c.seed, key)) & c.hashMask }

// locate returns a key's shard, and its hash for that shard's index.
func (c *Cache) locate(key []byte) (*shard, hash) {
	h := c.indexHash(key)
	n := uint64(h)
	if c.sealed {
		n = xxhash.Sum64(key) // the next process must choose the same shard
	}
	return &c.table[n&uint64(c.keyShards-1)], h
}

// now is in Unix nanoseconds, but follows the monotonic clock from New on.
func (c *Cache) now() int64 { return c.start.UnixNano() + int64(time.Since(c.start)) }

func (c *Cache) expired(r record) bool { return r.is(flagExpires) && r.deadline() <= c.now() }

// MaxValueBytes returns the length of the longest value: a sixteenth of MaxBytes, and at most 1 GiB.
func (c *Cache) MaxValueBytes() int64 { return int64(c.maxValue) }

// Set stores a copy of value, which may be empty, under a key of 1 to [MaxKeyBytes] bytes.
// If it refuses the value with [ErrValueTooLarge], it deletes the old one.
func (c *Cache) Set(key, value []byte) error {
	return c.store(&item{key: key, value: value, deadline: c.deadline(0)})
}

// SetEntry is Set with metadata, or a TTL of the entry's own.
func (c *Cache) SetEntry(key []byte, e Entry) error {
	return c.store(&item{key: key, meta: e.Metadata, value: e.Value, deadline: c.deadline(e.TTL)})
}

// deadline returns 0 for an entry that never expires, as one does whose deadline would overflow.
func (c *Cache) deadline(ttl time.Duration) int64 {
	if ttl == 0 {
		ttl = c.cfg.TTL
	}
	if ttl <= 0 {
		return 0
	}
	return max(c.now()+int64(ttl), 0)
}

func (c *Cache) store(it *item) error {
	switch {
	case len(it.key) == 0:
		return ErrNoKey
	case len(it.key) > MaxKeyBytes:
		return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrKeyTooLarge, len(it.key), MaxKeyBytes)
	case len(it.value) > c.maxValue:
		return c.refuse(it.key, sizeError{"value", len(it.value), c.maxValue})
	case len(it.meta) > MaxMetadataBytes:
		return c.refuse(it.key, sizeError{"metadata", len(it.meta), MaxMetadataBytes})
	case len(it.value) > c.maxInline:
		return c.storeLarge(it)
	}
	s, h := c.locate(it.key)
	return s.store(h, it)
}

func (s *shard) store(h hash, it *item) error {
	s.lock()
	if s.closed {
		s.mu.Unlock()
		return ErrClosed
	}
	err := s.put(h, it)
	if it.placement == evicting && it.flags != flagChunk {
		s.sets++
	}
	s.unlock()
	return err
}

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
	r, p := s.findToWrite(h, key, kindEntry)
	if r.b == nil {
		s.unlock()
		return false
	}
	s.remove(h, r, p)
	expired := c.expired(r)
	if expired {
		s.expirations++
		s.noteRemoval(r, Expired)
	} else {
		s.deletes++
		s.noteRemoval(r, Deleted)
	}
	s.unlock()
	return !expired
}

// Reset removes every entry, and gives the memory back to the system. A file keeps its size.
// A Set that runs at the same time may be removed or not.
func (c *Cache) Reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return
	}
	// Trading the mapping for a new one frees its pages on every system. Without one, the old one serves.
	fresh, err := c.memory.mapSegments(c.dataBytes())
	for i := range c.table {
		s := &c.table[i]
		s.lock()
		s.reset()
		if err == nil {
			s.attach(fresh.bytes())
		}
		s.mu.Unlock()
	}
	if err == nil {
		c.memory.replaceSegments(fresh)
	}
}

// Close waits for the calls that are using the memory, and frees it. With a Path, it first writes the file to
// disk, so that it is warm after a reboot too. A second Close does nothing.
func (c *Cache) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Swap(true) {
		return nil
	}
	for i := range c.table {
		s := &c.table[i]
		s.lock()
		s.closed = true
		s.dropIndex()
		for j := range s.segments {
			s.segments[j].buf, s.segments[j].usage, s.segments[j].peakEnd = nil, usage{}, 0
		}
		s.mu.Unlock()
	}
	if err := c.memory.close(); err != nil {
		return fmt.Errorf("hot: closing: %w", err)
	}
	return nil
}
