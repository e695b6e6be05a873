// Package hot is a fast cache of byte slices with a hard size limit. Its entries are outside the Go heap, in
// anonymous memory or in a mapped file that outlives the process, so they cost the garbage collector nothing.
//
// Keys are spread over shards, and each shard has two segments of memory. Writes go to the primary segment.
// When that is full, the shard rotates: it drops the entries of the secondary segment, except those that were
// read while they were in it, and the two segments swap roles.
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

	"github.com/readthrough/readthrough/internal/lifetime"
)

// A Cache is safe for concurrent use. It keeps no argument after a call, hands out only copies, and has no
// goroutine of its own. After Close, reads miss and writes return [ErrClosed].
type Cache struct {
	// Design: a Cache hashes a key to one of its shards, and the shard does the rest under its own lock.
	// Only a large value spans shards (large.go). Space is freed a segment at a time. That wastes some memory,
	// and in return there is no allocator, no list of entries and nothing for a hit to update.
	//
	// The lock order is Cache.mu, one shard's lock, memory.mu. Callbacks run with no lock held.

	// These do not change after New.
	table    []shard
	readers  readerTable
	seed     maphash.Seed
	hashMask hash // all ones, except in tests of collisions
	inFile   bool // the segments are in a mapped file, so each record has a seal
	layout
	cfg    Config
	clock  *lifetime.Clock
	memory *memory

	chunkIDs     atomic.Uint64 // the id of the next chunk
	spareNotices sync.Pool

	mu     sync.Mutex // held by Reset and Close
	closed atomic.Bool
}

// New returns a Cache, which is empty unless cfg.Path names the file of an earlier one.
func New(cfg Config) (*Cache, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	return open(cfg, keepEntries)
}

// An openMode says what becomes of the entries in an existing mapped file.
type openMode uint8

const (
	keepEntries openMode = iota
	dropEntries
)

// open returns a Cache for a valid Config.
func open(cfg Config, mode openMode) (*Cache, error) {
	if cfg.Path != "" {
		c, err := openFile(cfg, mode)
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
		readers:  newReaderTable(),
		seed:     maphash.MakeSeed(),
		hashMask: math.MaxUint64,
		inFile:   f != nil,
		layout:   newLayout(cfg),
		cfg:      cfg,
		clock:    lifetime.NewClock(time.Now),
		memory:   &memory{file: f},
	}
	data, err := c.memory.mapSegments(c.dataBytes())
	if err != nil {
		return nil, err
	}
	c.memory.segments = data
	c.chunkIDs.Store(rand.Uint64())
	c.table = make([]shard, c.shards)
	for i := range c.table {
		s := &c.table[i]
		s.cache = c
		s.id = uint32(i + 1)
		s.readers = c.readers
		for j := range s.segments {
			g := &s.segments[j]
			g.number = uint32(j*c.shards + i)
			if f != nil {
				g.inFile = true
				g.salt = f.salt
			}
		}
		s.attach(data.bytes())
	}
	// Whoever touches the memory is between the start and the end of a read or a write of a shard, which points at c.
	runtime.AddCleanup(c, func(m *memory) { _ = m.release() }, c.memory)
	return c, nil
}

func (c *Cache) indexHash(key []byte) hash { return hash(maphash.Bytes(c.seed, key)) & c.hashMask }

// locate returns a key's shard, and its hash for that shard's index.
func (c *Cache) locate(key []byte) (*shard, hash) {
	h := c.indexHash(key)
	n := uint64(h)
	if c.inFile {
		n = xxhash.Sum64(key) // the next process must choose the same shard
	}
	return &c.table[n&uint64(c.keyShards-1)], h
}

// MaxValueBytes returns the length of the longest value: a sixteenth of MaxBytes, and at most 1 GiB.
func (c *Cache) MaxValueBytes() int64 { return int64(c.maxValue) }

// Reset removes every entry, and gives the memory back to the system. A file keeps its size.
// A Set that runs at the same time may be removed or not.
func (c *Cache) Reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return
	}
	// Replacing the mapping frees its pages on every system. If there is no new one to be had, the old one stays.
	fresh, err := c.memory.mapSegments(c.dataBytes())
	for i := range c.table {
		s := &c.table[i]
		s.lock()
		s.reset()
		if err == nil {
			s.attach(fresh.bytes())
		}
		s.unlock()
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
	if c.closed.Load() {
		return nil
	}
	c.closed.Store(true)
	for i := range c.table {
		s := &c.table[i]
		s.lock()
		s.close()
		s.unlock()
	}
	if err := c.memory.close(c.clock); err != nil {
		return fmt.Errorf("hot: closing: %w", err)
	}
	return nil
}
