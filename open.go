package readthrough

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/internal/flight"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/testhook"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Open opens the cache in dir, and creates it if need be. store and opts may be nil.
// With no Store, a miss is [ErrNotFound].
//
// The capacity, MaxEntries and the Algorithm may differ from the last time: a smaller cache keeps the most useful entries.
// A damaged cache starts empty. A directory that is in use gives [ErrLocked].
func Open(dir string, store Store, opts *Options) (*Cache, error) {
	return open(dir, store, opts, testhook.From(store))
}

func open(dir string, store Store, given *Options, hooks testhook.Hooks) (*Cache, error) {
	dir, err := absoluteDir(dir)
	if err != nil {
		return nil, err
	}
	if given == nil {
		given = &Options{}
	}
	if err := given.validate(); err != nil {
		return nil, err
	}
	opts := given.withDefaults()

	c := newCache(store, &opts, hooks.WallClock())
	c.tiers, err = tiers.Open(c.tiersConfig(dir, &opts), hooks)
	if err != nil {
		return nil, err
	}
	if opener, ok := store.(interface{ Open() error }); ok {
		err := opener.Open()
		if err != nil {
			return nil, errors.Join(fmt.Errorf("readthrough: open the Store: %w", err), c.tiers.Close())
		}
	}
	c.tiers.Start()
	return c, nil
}

// OpenExisting opens the cache in dir as it is, to look at it or to delete from it. It has no Store and the
// capacity that the directory was last opened with, and reading from it evicts, expires and reorders nothing.
// If there is no cache in dir the error matches [io/fs.ErrNotExist]. A damaged one is an error too, and is left alone.
func OpenExisting(dir string) (*Cache, error) {
	dir, err := absoluteDir(dir)
	if err != nil {
		return nil, err
	}
	opts := Options{HotBytes: 1 << 20}.withDefaults()
	c := newCache(nil, &opts, time.Now)
	cfg := c.tiersConfig(dir, &opts)
	cfg.Existing = true
	cfg.KeepRevalidatable = true
	cfg.NewAlgorithm = func(capacity int64) (tiers.Algorithm, tiers.Extras) {
		lru := DefaultBasicLRU(capacity)
		return lru, extrasOf(lru)
	}
	c.tiers, err = tiers.Open(cfg, testhook.Hooks{})
	if err != nil {
		return nil, err
	}
	c.capacity = c.tiers.Capacity()
	c.maxValueBytes = Options{WarmBytes: c.capacity}.withDefaults().MaxValueBytes
	c.tiers.Start()
	return c, nil
}

// absoluteDir returns a name for dir that still holds if the process changes its working directory.
func absoluteDir(dir string) (string, error) {
	if dir == "" {
		return "", errors.New("readthrough: the name of the directory is empty")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", fmt.Errorf("readthrough: %w", err)
	}
	return dir, nil
}

// newCache returns a Cache that lacks only its tiers.
func newCache(store Store, opts *Options, wall func() time.Time) *Cache {
	c := &Cache{
		clock:         lifetime.NewClock(wall),
		store:         store,
		lifetimes:     opts.lifetimes(),
		capacity:      opts.WarmBytes,
		maxValueBytes: opts.MaxValueBytes,
		maxLoads:      opts.MaxLoads,
	}
	c.loader, _ = store.(Loader)
	c.batchLoader, _ = store.(BatchLoader)
	c.counters.init()
	c.flights = flight.NewGroup(flight.Config[answer]{
		Run:      c.runLoad,
		Batches:  c.batchLoader != nil,
		MaxLoads: opts.MaxLoads,
		Timeout:  opts.LoadTimeout,
		Logger:   opts.Logger,
	})
	return c
}

func (c *Cache) tiersConfig(dir string, opts *Options) tiers.Config {
	cfg := tiers.Config{
		Dir:                dir,
		HotBytes:           opts.HotBytes,
		WarmBytes:          opts.WarmBytes,
		MaxEntries:         opts.MaxEntries,
		MaxValueBytes:      opts.MaxValueBytes,
		LockTimeout:        opts.LockTimeout,
		Logger:             opts.Logger,
		Clock:              c.clock,
		NewAlgorithm:       func(int64) (tiers.Algorithm, tiers.Extras) { return opts.Algorithm, extrasOf(opts.Algorithm) },
		KeepRevalidatable:  c.canRevalidate(),
		AsyncInvalidation:  opts.AsyncInvalidation,
		OnInvalidate:       c.flights.Overtake,
		OnInvalidatePrefix: c.flights.OvertakePrefix,
		Reads:              c.counters.readCounts,
	}
	if onRemove := opts.OnRemove; onRemove != nil {
		cfg.OnRemove = func(key []byte, reason tiers.Reason) { onRemove(key, RemoveReason(reason)) }
	}
	return cfg
}

// Close ends the loads under way, saves what is queued and the eviction order, and then closes the Store if it
// has a Close method. It waits for the disk and for [Options.OnRemove], however long they take, and up to
// a second for a Store that ignores its context. A second call returns nil.
func (c *Cache) Close() error {
	var err error
	c.closeOnce.Do(func() { err = c.close() })
	return err
}

func (c *Cache) close() error {
	c.closed.Store(true)
	c.flights.Close(ErrClosed)
	err := c.tiers.Close()
	if closer, ok := c.store.(io.Closer); ok {
		storeErr := closer.Close()
		if storeErr != nil {
			return errors.Join(err, fmt.Errorf("readthrough: close the Store: %w", storeErr))
		}
	}
	return err
}
