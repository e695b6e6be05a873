package readthrough

import (
	"encoding"
	"errors"
	"fmt"
	"hash/maphash"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/osfile"
	"github.com/readthrough/readthrough/internal/testhook"
	"github.com/readthrough/readthrough/internal/warm"
)

// seams are the ways to open a cache that Options do not offer. All but the first are for tests.
type seams struct {
	existing bool
	wall     func() time.Time
	warm     warm.Seams
	promote  func() // runs between a read from the warm tier and its promotion
}

func open(dir string, store Store, opts *Options, s seams) (_ *Cache, err error) {
	if dir == "" {
		return nil, errors.New("readthrough: the name of the directory is empty")
	}
	if dir, err = filepath.Abs(dir); err != nil { // the process may change its directory later
		return nil, fmt.Errorf("readthrough: %w", err)
	}
	if provider, ok := store.(testhook.Provider); ok {
		hooks := provider.TestHooks()
		s.wall, s.promote, s.warm = hooks.Wall, hooks.BeforePromote, hooks.Warm
	}
	c := &Cache{store: store, existing: s.existing}
	if c.opts, err = opts.resolve(); err != nil {
		return nil, err
	}
	_, loader := store.(Loader)
	_, batchLoader := store.(BatchLoader)
	c.revalidates = loader || batchLoader || s.existing
	if s.wall == nil {
		s.wall = time.Now
	}
	c.clock.init(s.wall)
	c.guards.seed, c.guards.beforePromote = maphash.MakeSeed(), s.promote
	c.uses.init()
	c.flights.init(c.opts.MaxLoads)
	c.chores.init()
	c.counters.started = time.Now()

	if c.hot, err = hot.New(hot.Config{MaxBytes: c.opts.HotBytes}); err != nil {
		return nil, fmt.Errorf("readthrough: Options.HotBytes is %d: %w", c.opts.HotBytes, err)
	}
	if err := c.openWarm(dir, s.warm); err != nil {
		return nil, errors.Join(err, c.hot.Close())
	}
	if store, ok := store.(interface{ Open() error }); ok {
		if err := store.Open(); err != nil {
			return nil, errors.Join(fmt.Errorf("readthrough: open the Store: %w", err), c.warm.Close(), c.hot.Close())
		}
	}
	c.removals.start(c.opts.OnRemove, c.opts.Logger)
	go c.doChores()
	return c, nil
}

// openWarm opens the warm tier and tells the Algorithm what is in it.
func (c *Cache) openWarm(dir string, s warm.Seams) (err error) {
	wentBack := false
	cfg := warm.Config{
		Dir:      dir,
		Capacity: c.opts.WarmBytes,
		Logger:   c.opts.Logger,
		Existing: c.existing,
		Seams:    s,
		Expires:  c.expiry,
		OnLoss:   c.noteUnsaved,
		Clock:    c.clock.save,
		Resume: func(saved warm.Clock) {
			if wentBack = !c.clock.resume(saved) && !c.existing; wentBack {
				c.opts.Logger.Warn("readthrough: the clock has gone back, so entries with a lifetime are dropped", "dir", dir)
			}
		},
		Keep: func(meta []byte, valueLen int) bool {
			s := stamp{ttl: Forever}
			if wentBack { // nobody knows how long the cache was closed, or what has expired
				s.parse(meta)
			}
			return c.existing || s.ttl == Forever && int64(valueLen) <= c.opts.MaxValueBytes
		},
	}
	for start := time.Now(); ; time.Sleep(min(c.opts.LockTimeout, 20*time.Millisecond)) {
		if c.warm, err = warm.Open(cfg); !errors.Is(err, osfile.ErrLocked) {
			break
		}
		if time.Since(start) >= c.opts.LockTimeout {
			return fmt.Errorf("%w: %s", ErrLocked, dir)
		}
	}
	if err == nil {
		if c.existing {
			c.opts, err = (&Options{Algorithm: DefaultBasicLRU(c.warm.Capacity())}).resolve()
		}
		c.algorithm = c.opts.Algorithm
		c.algorithm.Empty()
		notes := c.warm.Notes()
		err = errors.Join(err, c.warm.Start(c.restore))
		if a, ok := c.algorithm.(encoding.BinaryUnmarshaler); ok && len(notes) > 0 {
			_ = a.UnmarshalBinary(notes) // it does well enough without
		}
	}
	if err != nil {
		return fmt.Errorf("readthrough: open %s: %w", dir, err)
	}
	return nil
}

func (c *Cache) restore(key []byte, size int64, uses int) bool {
	if !c.algorithm.PutOnStartup(key, size) {
		return false
	}
	for range uses {
		c.algorithm.Get(key)
	}
	return true
}
