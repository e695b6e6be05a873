// Package chunks keeps bodies of any size in a cache, in pieces, and reads them in bounded memory.
// Packages object and httpcache are built on it.
//
// It knows nothing of names, versions or lifetimes. Its user keeps a small entry that holds a body's [ID] and size,
// and gives a [FetchFunc] that refuses any other version. An ID is random and never used again, so once that entry is
// gone nothing can reach the body's chunks.
//
//	Reader ──▶ cursor ──claims──▶ chunk ◀── the cache
//	                                ▲
//	                                └────── download ◀── FetchFunc
//
// A cursor follows one run of reads. It claims the chunk that it is in and, if the reads are in sequence, a window of
// those ahead. All cursors share one record for each chunk, so a chunk is fetched once however many ask.
// A record lasts only while it is claimed: the cache is the only thing that caches, and so it hears of each use.
// A download lasts only while one of its chunks is claimed.
package chunks

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/readthrough/readthrough"
)

// The defaults and limits of a Config.
const (
	DefaultChunkBytes  = 256 << 10
	DefaultBufferBytes = 64 << 20
	MaxChunkBytes      = 64 << 20
)

// patience is how long a chunk may go on arriving after its last Reader has left, and how long Flush and Close wait.
const patience = time.Second

// Config configures a Store. The zero value works.
type Config struct {
	// ChunkBytes is the unit that is cached. The default is lowered to fit the cache and BufferBytes.
	ChunkBytes int64

	// BufferBytes is the memory for the chunks of all Readers and downloads.
	BufferBytes int64

	// StallTimeout is how long a request may go without a byte. The default is a minute.
	StallTimeout time.Duration

	// MaxRequests bounds the answers of FetchFuncs that are awaited or being read. The default is 256.
	MaxRequests int

	// Logger is told of panics. The default is [slog.Default].
	Logger *slog.Logger
}

// Resolve checks c for a cache that takes values of up to maxValueBytes, and returns it with the defaults filled in.
func (c Config) Resolve(maxValueBytes int64) (Config, error) {
	switch {
	case c.ChunkBytes < 0 || c.ChunkBytes > MaxChunkBytes:
		return c, fmt.Errorf("ChunkBytes is %d, and must be from 0 to %d", c.ChunkBytes, MaxChunkBytes)
	case c.BufferBytes < 0:
		return c, fmt.Errorf("BufferBytes is %d, and must not be negative", c.BufferBytes)
	}
	c.BufferBytes = cmp.Or(c.BufferBytes, max(DefaultBufferBytes, 2*c.ChunkBytes))
	c.ChunkBytes = cmp.Or(c.ChunkBytes, max(1, min(DefaultChunkBytes, maxValueBytes, c.BufferBytes/2)))
	switch {
	case c.ChunkBytes > maxValueBytes:
		return c, fmt.Errorf("ChunkBytes is %d, but the cache takes no value over %d: that is MaxValueBytes, or a quarter of the capacity",
			c.ChunkBytes, maxValueBytes)
	case c.BufferBytes < c.ChunkBytes:
		return c, fmt.Errorf("BufferBytes is %d, which is less than ChunkBytes, %d", c.BufferBytes, c.ChunkBytes)
	}
	c.StallTimeout = cmp.Or(c.StallTimeout, time.Minute)
	c.MaxRequests = cmp.Or(c.MaxRequests, 256)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c, nil
}

// Stats are a Store's figures since it was made.
type Stats struct {
	ServedBytes  int64 // given to the callers of Readers
	CachedBytes  int64 // the part of those that was in the cache when it was asked for
	FetchedBytes int64 // received from origins
	Requests     int64 // calls of FetchFuncs
	Retries      int64 // those that resumed a download
	Failures     int64 // downloads that ended with an error

	// These describe the present.
	Readers       int64
	Downloads     int64
	BufferedBytes int64
}

// A Store reads and writes the chunks in one cache. Its methods are safe for concurrent use.
type Store struct {
	cache *readthrough.Cache
	cfg   Config

	requests chan struct{}    // a slot for each request that is under way
	arriving chan struct{}    // a slot for each buffer that a download is filling
	copies   chan struct{}    // a slot for each chunk that the cache copies to memory of its own
	preloads chan preloadTask // to the goroutines that are idle in runPreloads
	closing  chan struct{}    // closed by Close
	tasks    sync.WaitGroup   // goroutines are added under mu, and only before Close

	// mu guards the fields below, and every body, chunk, cursor and download. It is never held while bytes are copied,
	// or across a call of the cache or of the user's code.
	mu        sync.Mutex
	closed    bool
	bodies    map[ID]*body
	buffers   buffers
	sequences sequences
	dropped   []droppedBody // whose chunks are being deleted, the first one now
	stats     Stats
}

// New returns a Store that keeps its chunks in cache, beside any other entries.
//
// The cache must have AsyncInvalidation, or each chunk would wait for the disk. Its own Store must answer
// [readthrough.ErrNotFound] where [IsKey] is true.
func New(cache *readthrough.Cache, cfg Config) (*Store, error) {
	cfg, err := cfg.Resolve(cache.MaxValueBytes())
	if err != nil {
		return nil, err
	}
	s := &Store{
		cache:    cache,
		cfg:      cfg,
		requests: make(chan struct{}, cfg.MaxRequests),
		copies:   make(chan struct{}, max(1, maxCopiedBytes/cfg.ChunkBytes)),
		preloads: make(chan preloadTask),
		closing:  make(chan struct{}),
		bodies:   map[ID]*body{},
	}
	s.buffers.init(cfg)
	s.arriving = make(chan struct{}, s.buffers.maxArriving())
	return s, nil
}

// ChunkBytes returns the size of a chunk.
func (s *Store) ChunkBytes() int64 { return s.cfg.ChunkBytes }

// Stats returns the Store's figures.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.BufferedBytes = int64(s.buffers.inUse()) * s.cfg.ChunkBytes
	return stats
}

// Flush waits, for up to a second, until the chunks that reads have had a part of are in the cache.
// Call it before the cache's Sync.
func (s *Store) Flush(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	var begun []*chunk
	for _, b := range s.bodies {
		for _, d := range b.downloads {
			if c := d.current; c != nil && c.asked {
				begun = append(begun, c)
			}
		}
	}
	for _, c := range begun {
		for c.state == downloading {
			if s.wait(ctx, &c.changed) != nil {
				return
			}
		}
	}
}

// Close flushes the Store, ends its downloads and makes its Readers fail with [readthrough.ErrClosed].
// It waits up to a second for an origin that ignores its context. It leaves the cache open.
func (s *Store) Close() {
	s.Flush(context.Background())
	s.mu.Lock()
	if !s.closed {
		s.closed = true
		close(s.closing)
	}
	for _, b := range s.bodies {
		for _, d := range b.downloads {
			d.stop(readthrough.ErrClosed)
		}
	}
	s.buffers.close()
	s.mu.Unlock()

	ended := make(chan struct{})
	go func() {
		s.tasks.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(patience):
	}
}

// A signal wakes the goroutines that wait for something under Store.mu to change.
type signal struct{ waiters chan struct{} }

func (g *signal) notify() {
	if g.waiters != nil {
		close(g.waiters)
		g.waiters = nil
	}
}

// wait lets go of mu until g is notified. It returns an error if ctx ends or the Store is closed first.
func (s *Store) wait(ctx context.Context, g *signal) error {
	if g.waiters == nil {
		g.waiters = make(chan struct{})
	}
	notified := g.waiters
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-notified:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-s.closing:
		return readthrough.ErrClosed
	}
}
