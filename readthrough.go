// Package readthrough is a persistent read-through cache.
//
// Wrap something slow as a [Store], [Open] a directory, and read with [Cache.Get], [Cache.GetBuffer] or
// [Cache.AppendValue]. A read tries a hot tier in memory, then a warm tier on disk, and then the Store,
// once per key however many ask. The cache is warm after a restart or a crash, and never serves what
// [Cache.Set] or [Cache.Delete] has invalidated.
//
// A key is any 1 to [MaxKeyBytes] bytes. No call keeps its arguments, and what a call returns belongs to the caller.
package readthrough

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/warm"
)

// A Cache is an open directory with a Store behind it. Its methods are safe for concurrent use.
type Cache struct {
	// A hit takes none of the locks below, but for a TryLock on a guard or a use buffer. Every change to the tiers is made
	// under mu, so the Algorithm, the tiers and the flights agree whenever it is free. The lock order is
	// scans, mu, a guard or flights.mu, and then the locks inside a tier.

	opts        Options
	store       Store
	revalidates bool // the Store is given an expired entry's metadata
	existing    bool // opened to be looked at
	hot         *hot.Cache
	warm        *warm.Tier
	closed      atomic.Bool // set under mu
	clock       clock
	reads       readCounters
	uses        useBuffers
	guards      guards
	promotions  promotions
	buffers     bufferPools
	flights     flights
	removals    removals
	counters    counters
	chores      chores

	// lapses counts the events that have left keys in the Algorithm but not in the warm tier, and mended
	// those that reconcile has made up for.
	lapses, mended atomic.Int64
	scans          sync.RWMutex // shared by DeletePrefix, so that reconcile moves no key behind its back

	mu        sync.Mutex
	algorithm Algorithm // nil after Close
	changes   struct {
		puts, uses int64 // since the order was saved
		ever       bool  // there have been any since Open
	}
	keyCopy []byte // for the Algorithm

	closeOnce sync.Once
}

// Open opens the cache in dir, and creates it if need be. store and opts may be nil.
// With no Store, a miss is [ErrNotFound].
//
// The capacity and the Algorithm may differ from the last time: a smaller cache keeps the most useful entries.
// A damaged cache starts empty. A directory that is in use gives [ErrLocked].
func Open(dir string, store Store, opts *Options) (*Cache, error) {
	return open(dir, store, opts, seams{})
}

// OpenExisting opens the cache in dir as it is, to look at it or to delete from it. It has no Store and the
// capacity that the directory was last opened with, and reading from it evicts, expires and reorders nothing.
// If there is no cache in dir the error matches [io/fs.ErrNotExist]. A damaged one is an error too, and is left alone.
func OpenExisting(dir string) (*Cache, error) {
	return open(dir, nil, &Options{HotBytes: 1 << 20}, seams{existing: true})
}

// Close ends the loads under way, saves what is queued and the eviction order, and then closes the Store if it
// has a Close method. It waits for the disk and for [Options.OnRemove], however long they take, and up to
// a second for a Store that ignores its context. A second call returns nil.
func (c *Cache) Close() (err error) {
	c.closeOnce.Do(func() {
		c.chores.stop()
		if c.hasUnsaved() {
			err = c.Sync(context.Background())
		}
		c.mu.Lock()
		c.closed.Store(true)
		c.mu.Unlock()
		c.flights.close()
		c.saveOrder()
		c.releaseAlgorithm()
		if tierErr := errors.Join(c.warm.Close(), c.hot.Close()); tierErr != nil {
			err = fmt.Errorf("readthrough: close: %w", tierErr)
		}
		c.removals.close()
		if store, ok := c.store.(io.Closer); ok {
			if storeErr := store.Close(); storeErr != nil {
				err = errors.Join(err, fmt.Errorf("readthrough: close the Store: %w", storeErr))
			}
		}
	})
	return err
}

// Get returns key's value, from the cache or else from the Store. The slice is the caller's own.
//
// If ctx ends, Get returns at once. The load runs on, for the other callers and for a retry.
func (c *Cache) Get(ctx context.Context, key []byte) ([]byte, error) {
	value, err := c.read(ctx, []byte{}, key, nil, 0, nil)
	if err != nil {
		return nil, err
	}
	return value, nil
}

// AppendValue is [Cache.Get] into the end of dst. A hit allocates nothing if dst has room. With an error it returns dst.
// All of that room may be written to, so key must not lie in it.
func (c *Cache) AppendValue(ctx context.Context, dst, key []byte) ([]byte, error) {
	// A fresh hot hit is answered here, in so few instructions that the CPU can start on the next read's cache misses
	// while it waits for this one's. All else, a bad key and a closed cache too, is left to read.
	var meta [maxStampSize]byte
	room := dst[len(dst):cap(dst)]
	n, _, ok := c.hot.Read(key, room, meta[:])
	if !ok {
		return c.read(ctx, dst, key, nil, notHot, nil)
	}
	if n <= len(room) && (meta[0] == 0 || c.isFreshValue(&meta)) {
		stripe := stripeOf()
		if c.reads[stripe].hotHit(n); c.uses.wants(stripe) {
			c.recordUse(stripe, key)
		}
		return dst[:len(dst)+n], nil
	}
	return c.read(ctx, dst, key, nil, 0, nil)
}

// Lookup is [Cache.AppendValue] that also tells what answered, and the entry's age, lifetime and metadata.
// With [ErrNotFound] the Result describes the absence.
func (c *Cache) Lookup(ctx context.Context, dst, key []byte) (Result, error) {
	var r Result
	value, err := c.read(ctx, nonNil(dst), key, nil, withMetadata, &r)
	if err == nil {
		r.Value = value
	}
	return r, err
}

// Peek returns what the cache holds for key, however stale. It never loads, and counts as no use, hit or miss.
// The error is [ErrNotFound] if nothing is held, or if an absence is: then the Result has a Source.
func (c *Cache) Peek(key []byte) (Result, error) {
	var r Result
	if err := c.check(key); err != nil {
		return r, err
	}
	var h held
	value := c.find(&h, []byte{}, key, nil, withMetadata)
	if h.source == 0 {
		return r, c.absent()
	}
	c.report(&r, &h, c.state(&h.stamp))
	if h.notFound {
		return r, ErrNotFound
	}
	r.Value = value
	return r, nil
}

// Contains reports whether a read of key would get a value without waiting for the Store.
// It never loads, and never counts as a use.
func (c *Cache) Contains(key []byte) bool {
	if c.check(key) != nil {
		return false
	}
	var h held
	c.find(&h, nil, key, nil, withoutValue)
	return h.source != 0 && !h.notFound && c.state(&h.stamp) <= stale
}

// MaxValueBytes returns the size of the largest value that is cached. See [Options.MaxValueBytes].
func (c *Cache) MaxValueBytes() int64 { return c.opts.MaxValueBytes }

// read is every read of one key. It appends the value to dst, or to what grow returns if dst is too small.
// r, if not nil, gets the details.
func (c *Cache) read(ctx context.Context, dst, key []byte, grow growFunc, mode findMode, r *Result) ([]byte, error) {
	if err := c.check(key); err != nil {
		return dst, err
	}
	if value, ok, err := c.hit(ctx, dst, key, grow, mode, r); ok {
		return value, err
	}
	return c.miss(ctx, c.join(ctx, key), dst, key, grow, r)
}

// hit answers from the tiers if they have an entry that is good without the Store. It counts the hit or the miss.
func (c *Cache) hit(ctx context.Context, dst, key []byte, grow growFunc, mode findMode, r *Result) (value []byte, ok bool, err error) {
	var h held
	state := expired
	if value = c.find(&h, dst, key, grow, mode|promote); h.source != 0 {
		state = c.state(&h.stamp)
	}
	stripe := stripeOf()
	if state > stale {
		c.reads[stripe].misses.Add(1)
		return dst, false, nil
	}
	c.reads[stripe].hit(h.source, len(value)-len(dst))
	c.recordUse(stripe, key)
	if state == stale {
		c.reads[stripe].stale.Add(1)
		c.refresh(ctx, key)
	}
	if r != nil {
		c.report(r, &h, state)
	}
	if h.notFound {
		return dst, true, ErrNotFound
	}
	return value, true, nil
}

// miss answers from the load that t waits for, or with a stale value if that fails.
func (c *Cache) miss(ctx context.Context, t ticket, dst, key []byte, grow growFunc, r *Result) ([]byte, error) {
	o := c.await(ctx, &t)
	if o.unshareable && !t.leader {
		t = c.loadAlone(ctx, key)
		o = c.await(ctx, &t)
	}
	var value []byte
	h, state := o.held, o.state
	switch {
	case o.err == nil && !t.shared && cap(dst) == 0:
		value = o.value
	case o.err == nil:
		value = append(makeRoom(dst, len(o.value), grow), o.value...)
	case errors.Is(o.err, ErrNotFound):
		value = dst
	case errors.Is(ctx.Err(), context.Canceled):
		return dst, o.err
	default:
		// The tiers are asked again, as the entry may have been invalidated or run out while the load ran.
		value = c.find(&h, dst, key, grow, withMetadata)
		if state = c.state(&h.stamp); h.source == 0 || h.notFound || state == expired {
			return dst, o.err
		}
		if o = (&outcome{}); state != fresh {
			c.reads[stripeOf()].stale.Add(1)
		}
		c.recordUse(stripeOf(), key)
	}
	c.reads[stripeOf()].bytes.Add(int64(len(value) - len(dst)))
	if r != nil && h.source != 0 {
		c.report(r, &h, state)
		r.Metadata, r.Collapsed = bytes.Clone(h.metadata), !t.leader
	}
	return value, o.err
}

func (c *Cache) report(r *Result, h *held, state state) {
	r.Metadata, r.Source, r.Stale = h.metadata, h.source, state != fresh
	c.describe(r, &h.stamp)
}

// check returns why a call on key cannot go ahead, if it cannot.
func (c *Cache) check(key []byte) error {
	if len(key) > 0 && len(key) <= MaxKeyBytes && !c.closed.Load() {
		return nil
	}
	return c.refusal(len(key))
}

func (c *Cache) refusal(keyLen int) error {
	switch {
	case c.closed.Load():
		return ErrClosed
	case keyLen == 0:
		return ErrNoKey
	}
	return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrKeyTooLarge, keyLen, MaxKeyBytes)
}

// absent is the error for a key that the tiers do not have. They have none once Close has begun.
func (c *Cache) absent() error {
	if c.closed.Load() {
		return ErrClosed
	}
	return ErrNotFound
}

// A growFunc returns an empty slice with room for n bytes.
type growFunc func(n int) []byte

// makeRoom returns dst, or its stand-in, with room for n more bytes.
func makeRoom(dst []byte, n int, grow growFunc) []byte {
	if grow != nil && n > cap(dst) {
		return grow(n)
	}
	return slices.Grow(dst, n)
}

// nonNil keeps an empty value apart from no value.
func nonNil(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}
