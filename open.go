package readthrough

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/internal/flight"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/testhook"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Options configure a Cache. The zero value works, and no field may be negative.
type Options struct {
	// HotBytes is the size of the tier in memory, from 1 MiB to 64 GiB. The default is 64 MiB.
	// A value over a sixteenth of it is served from disk.
	HotBytes int64

	// WarmBytes is the capacity of the tier on disk, under [DefaultTwoQ], up to 16 TiB. The default is 1 GiB.
	// On 32 bits, the limit and the default are 640 MiB. The directory stays under 1.5 × the capacity + 32 MiB.
	//
	// An entry takes its key, value and metadata and 32 bytes, and 8 more for each lifetime that it has.
	// Key and metadata count twice if together they pass about 2 KiB.
	WarmBytes int64

	// Algorithm takes the place of WarmBytes, and brings its own capacity. Open empties it.
	Algorithm Algorithm

	// MaxEntries bounds the number of entries, cached absences included, with any Algorithm. The default is no bound.
	// Each entry takes up to about 130 bytes of the Go heap however small its value is, so this bounds the memory too.
	// Open keeps the most useful entries of a directory that has more.
	MaxEntries int64

	// MaxValueBytes is the largest value that is cached. A larger one from the Store is served all the same.
	// The default is 64 MiB. It is lowered if it is over a quarter of the capacity, or over 1 GiB.
	// Open drops the cached values that are over it.
	MaxValueBytes int64

	// TTL is how long a value is fresh. The default is for ever.
	// A lifetime is fixed when an entry is stored, so a new setting applies to new entries.
	TTL time.Duration

	// TTLJitter shortens each TTL by a random part of it, up to this fraction, which is less than 1.
	// Entries that were loaded together then do not expire together.
	TTLJitter float64

	// StaleWhileRevalidate is how long after its TTL a value is still returned at once, while a refresh runs behind it.
	StaleWhileRevalidate time.Duration

	// StaleIfError is how long after its TTL a value is returned, with a nil error, when the Store fails or times out,
	// or outlasts the caller's deadline. After a failed load the value is returned at once, while the retries back off
	// from 0.1 s to 30 s. One read waits for each retry.
	StaleIfError time.Duration

	// NotFoundTTL is how long a Store's [ErrNotFound] is cached. By default it is not.
	NotFoundTTL time.Duration

	// LoadTimeout bounds a load, with its wait for one of the MaxLoads. The default is a minute.
	LoadTimeout time.Duration

	// MaxLoads bounds the calls of the Store that run at once. The default is 256.
	// A load that a Store starts by reading the cache with its own context does not count.
	// A call counts until it returns, even after LoadTimeout, but the calls that hang for one key leave room for the others.
	MaxLoads int

	// LockTimeout is how long Open waits for a directory that is in use. By default it returns [ErrLocked] at once.
	LockTimeout time.Duration

	// AsyncInvalidation lets Set, SetEntry, Delete, DeletePrefix and Empty return before the disk confirms, which saves
	// each a commit. They still take effect at once, but until the next Sync a crash may undo them.
	AsyncInvalidation bool

	// OnRemove is told of each entry that leaves the cache, but not of one that is replaced. It runs on a goroutine
	// of its own, may keep the key, and may call any method but Close. When it falls 4 MiB of keys behind,
	// calls are dropped and counted in [Stats.DroppedRemovals].
	OnRemove func(key []byte, reason RemoveReason)

	// Logger is told of damage, a sick disk and panics. The default is [slog.Default].
	Logger *slog.Logger
}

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

// validate returns an error that names the options which are out of range.
func (o *Options) validate() error {
	err := errors.Join(
		notNegative("HotBytes", o.HotBytes),
		notNegative("WarmBytes", o.WarmBytes),
		notNegative("MaxEntries", o.MaxEntries),
		notNegative("MaxValueBytes", o.MaxValueBytes),
		notNegative("TTL", o.TTL),
		notNegative("StaleWhileRevalidate", o.StaleWhileRevalidate),
		notNegative("StaleIfError", o.StaleIfError),
		notNegative("NotFoundTTL", o.NotFoundTTL),
		notNegative("LoadTimeout", o.LoadTimeout),
		notNegative("MaxLoads", o.MaxLoads),
		notNegative("LockTimeout", o.LockTimeout),
	)
	if err != nil {
		return err
	}
	if err := lifetime.CheckJitter(o.TTLJitter); err != nil {
		return fmt.Errorf("readthrough: %w", err)
	}
	const maxCapacity int64 = tiers.MaxCapacity
	switch {
	case o.Algorithm != nil && o.WarmBytes != 0:
		return errors.New("readthrough: Options.WarmBytes and Options.Algorithm are both set, and each gives the capacity")
	case o.WarmBytes > maxCapacity:
		return fmt.Errorf("readthrough: Options.WarmBytes is %d, over the limit of %d", o.WarmBytes, maxCapacity)
	case o.Algorithm != nil && (o.Algorithm.Cap() <= 0 || o.Algorithm.Cap() > maxCapacity):
		return fmt.Errorf("readthrough: Options.Algorithm has a capacity of %d, not from 1 to %d", o.Algorithm.Cap(), maxCapacity)
	}
	return nil
}

// withDefaults returns valid options with their defaults filled in, and with the Algorithm's capacity as WarmBytes.
// The defaults of the lifetimes are left to [lifetime.Policy].
func (o Options) withDefaults() Options {
	if o.Algorithm == nil {
		o.Algorithm = DefaultTwoQ(cmp.Or(o.WarmBytes, min(1<<30, tiers.MaxCapacity)))
	}
	o.WarmBytes = o.Algorithm.Cap()
	o.HotBytes = cmp.Or(o.HotBytes, 64<<20)
	o.MaxValueBytes = min(cmp.Or(o.MaxValueBytes, 64<<20), o.WarmBytes/4, tiers.MaxValueBytes)
	o.LoadTimeout = cmp.Or(o.LoadTimeout, time.Minute)
	o.MaxLoads = cmp.Or(o.MaxLoads, 256)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return o
}

func (o *Options) lifetimes() lifetime.Policy {
	return lifetime.Policy{
		TTL:                  o.TTL,
		StaleWhileRevalidate: o.StaleWhileRevalidate,
		StaleIfError:         o.StaleIfError,
		NotFoundTTL:          o.NotFoundTTL,
		Jitter:               o.TTLJitter,
	}
}

func notNegative[T ~int | ~int64](name string, value T) error {
	if value < 0 {
		return fmt.Errorf("readthrough: Options.%s is %v, and must not be negative", name, value)
	}
	return nil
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
