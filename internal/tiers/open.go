package tiers

import (
	"encoding"
	"errors"
	"fmt"
	"time"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/osfile"
	"github.com/readthrough/readthrough/internal/testhook"
	"github.com/readthrough/readthrough/internal/warm"
)

const lockRetryInterval = 20 * time.Millisecond

// Open opens both tiers, and tells the Algorithm what is in the directory. The caller must call Start or Close next.
func Open(cfg Config, hooks testhook.Hooks) (*Tiers, error) {
	t := &Tiers{cfg: cfg}
	t.guards.init()
	t.uses.init()
	t.background.init()
	t.promotions.beforePromote = hooks.BeforePromote

	var err error
	t.hot, err = hot.New(hot.Config{MaxBytes: cfg.HotBytes})
	if err != nil {
		return nil, fmt.Errorf("readthrough: Options.HotBytes is %d: %w", cfg.HotBytes, err)
	}
	t.warm, err = openWhenUnlocked(t.warmConfig(hooks.Warm), cfg.LockTimeout)
	if errors.Is(err, osfile.ErrLocked) {
		return nil, errors.Join(fmt.Errorf("%w: %s", ErrLocked, cfg.Dir), t.hot.Close())
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("readthrough: open %s: %w", cfg.Dir, err), t.hot.Close())
	}
	t.restoreAlgorithm()
	return t, nil
}

// Start begins the background work and the calls of OnRemove.
func (t *Tiers) Start() {
	t.removals.start(t.cfg.OnRemove, t.cfg.Logger)
	t.background.running.Go(t.runBackground)
}

func (t *Tiers) warmConfig(hooks warm.Hooks) warm.Config {
	cfg := &t.cfg
	clockWentBack := false
	return warm.Config{
		Dir:      cfg.Dir,
		Capacity: cfg.WarmBytes,
		Logger:   cfg.Logger,
		Existing: cfg.Existing,
		Hooks:    hooks,
		Expires:  t.sweepTime,
		OnLoss:   t.noteGap,
		Clock:    func() warm.Clock { return warm.Clock(cfg.Clock.Save()) },
		Resume: func(saved warm.Clock) {
			clockWentBack = !cfg.Clock.Resume(lifetime.Reading(saved))
		},
		Refuse: func(meta []byte, valueLen int) string {
			switch {
			case cfg.Existing:
				return ""
			case clockWentBack && hasTTL(meta):
				// Nobody knows how long the cache was closed, or what has expired.
				return "the clock has gone back, and they have a lifetime"
			case int64(valueLen) > cfg.MaxValueBytes:
				return "their values are larger than Options.MaxValueBytes"
			}
			return ""
		},
	}
}

func hasTTL(meta []byte) bool {
	var stamp lifetime.Stamp
	stamp.Parse(meta)
	return stamp.TTL != lifetime.Forever
}

// openWhenUnlocked opens the warm tier. While the directory is in use, it tries again until timeout has passed.
func openWhenUnlocked(cfg warm.Config, timeout time.Duration) (*warm.Tier, error) {
	start := time.Now()
	for {
		tier, err := warm.Open(cfg)
		if !errors.Is(err, osfile.ErrLocked) || time.Since(start) >= timeout {
			return tier, err
		}
		time.Sleep(min(timeout, lockRetryInterval))
	}
}

// restoreAlgorithm gives the Algorithm the warm tier's keys in their saved order, and starts that tier.
func (t *Tiers) restoreAlgorithm() {
	t.algorithm, t.extras = t.cfg.NewAlgorithm(t.warm.Capacity())
	t.cfg.NewAlgorithm = nil // it may refer to the Algorithm, which Close lets go of
	t.algorithm.Empty()
	notes := t.warm.Notes()
	var excess, dropped, refused int64
	if t.cfg.MaxEntries > 0 {
		excess = t.warm.Len() - t.cfg.MaxEntries
	}
	t.warm.Start(t.extras.Prefetch, func(key []byte, size int64, uses int) bool {
		if dropped < excess { // the least useful come first
			dropped++
			return false
		}
		if !t.algorithm.PutOnStartup(key, size) {
			refused++
			return false
		}
		for range uses {
			t.algorithm.Get(key)
		}
		return true
	})
	if refused > 0 {
		t.cfg.Logger.Warn("readthrough: dropped entries at Open", "dir", t.cfg.Dir, "entries", refused, "reason", "the Algorithm has refused them")
	}
	if dropped > 0 {
		t.cfg.Logger.Warn("readthrough: the directory has more entries than Options.MaxEntries, so the least useful are dropped",
			"dir", t.cfg.Dir, "dropped", dropped, "max_entries", t.cfg.MaxEntries)
	}
	if a, ok := t.algorithm.(encoding.BinaryUnmarshaler); ok && len(notes) > 0 {
		_ = a.UnmarshalBinary(notes) // it does well enough without
	}
}
