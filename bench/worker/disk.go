package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/readthrough/readthrough"
)

// open opens a cache with no Store, whose writes do not wait for the disk.
func (w *worker) open(hotBytes int64) error {
	return w.openWith(nil, readthrough.Options{HotBytes: hotBytes, AsyncInvalidation: true})
}

func (w *worker) openWith(store readthrough.Store, opts readthrough.Options) error {
	opts.WarmBytes = max(opts.WarmBytes, w.capacity())
	cache, err := readthrough.Open(w.dir, store, &opts)
	if err == nil {
		w.cache, w.cleanUp = cache, cache.Close
	}
	return err
}

// set stores count entries with the numbers that next gives, and waits for the disk.
func (w *worker) set(count int, next func(i int) int) error {
	for i := range count {
		n := next(i)
		if err := w.cache.Set(context.Background(), w.keyOf(n), w.valueOf(n)); err != nil {
			return err
		}
	}
	return w.sync()
}

// sync sits out a stall, which the first release reports after a large purge.
func (w *worker) sync() (err error) {
	for range 600 {
		err = w.cache.Sync(context.Background())
		if err == nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}

func (w *worker) openFull() error {
	if err := w.open(1 << 20); err != nil {
		return err
	}
	if err := w.set(w.entries, func(i int) int { return i }); err != nil {
		return err
	}
	return w.wantEntries(w.entries)
}

func (w *worker) wantEntries(want int) error {
	if n := w.cache.Stats().NumItems; n != int64(want) {
		return fmt.Errorf("%d entries, not %d", n, want)
	}
	return nil
}

// hits measures reads a second from the page cache, on one thread.
func (w *worker) hits() (round, error) {
	if err := w.openFull(); err != nil {
		return nil, err
	}
	return w.reads(w.cache.AppendValue)
}

// loads measures misses a second in steady eviction.
func (w *worker) loads() (round, error) {
	if err := w.openWith(readthrough.StoreFunc(w.load), readthrough.Options{AsyncInvalidation: true}); err != nil {
		return nil, err
	}
	return w.misses(w.cache.Get), w.set(2*w.entries, func(i int) int { return 1<<30 + i })
}

// durableSets measures Sets a second that each wait for the disk.
func (w *worker) durableSets() (round, error) {
	return callsASecond(func() error {
		n := w.rng.IntN(w.entries)
		return w.cache.Set(context.Background(), w.keyOf(n), w.valueOf(n))
	}), w.openWith(nil, readthrough.Options{})
}

// fills measures Sets a second in steady eviction, of keys drawn from four times as many as fit.
func (w *worker) fills() (round, error) {
	if err := w.open(64 << 20); err != nil {
		return nil, err
	}
	random := func(int) int { return w.rng.IntN(4 * w.entries) }
	return func() (float64, error) {
		start := time.Now()
		err := w.set(w.entries, random)
		rate := float64(w.entries) / time.Since(start).Seconds()
		if s := w.cache.Stats(); s.DroppedWrites+s.Corruptions > 0 {
			err = errors.Join(err, errors.New("writes were dropped"))
		}
		return rate, err
	}, w.set(3*w.entries, random)
}

// opens measures Open in ms. The cache is closed between rounds, so that the suite can drop it from the page cache.
func (w *worker) opens() (round, error) {
	if err := w.openFull(); err != nil {
		return nil, err
	}
	return func() (float64, error) {
		start := time.Now()
		if err := w.open(1 << 20); err != nil {
			return 0, err
		}
		ms := time.Since(start).Seconds() * 1000
		return ms, errors.Join(w.wantEntries(w.entries), w.cache.Close())
	}, w.cache.Close()
}

// setsAfterAPurge measures a durable Set of one byte in ms, after half of the entries have been deleted.
func (w *worker) setsAfterAPurge() (round, error) {
	err := w.openFull()
	for n := 0; n < w.entries/2 && err == nil; n++ {
		err = w.cache.Delete(context.Background(), w.keyOf(n))
	}
	if err != nil {
		return nil, err
	}
	return func() (float64, error) {
		const count = 20
		start := time.Now()
		for range count {
			if err := errors.Join(w.cache.Set(context.Background(), []byte("k"), []byte("v")), w.sync()); err != nil {
				return 0, err
			}
		}
		return time.Since(start).Seconds() * 1000 / count, nil
	}, w.sync()
}
