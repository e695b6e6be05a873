package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/readthrough/readthrough"
)

// diskDurable measures invalidations that wait for the disk.
func diskDurable(e *env) error {
	if !e.wants("durable") {
		return nil
	}
	ctx, values := context.Background(), newDiskValues(256)
	var rows [][]string
	for _, threads := range []int{1, 64} {
		each := e.size(300, 20)
		keys := sequentialKeys(threads * each)
		err := inTempDir(e, func(dir string) error {
			c, err := readthrough.Open(dir, nil, nil)
			if err != nil {
				return err
			}
			timed := func(call func(key []byte) error, wantItems int) (float64, error) {
				took, err := timeThreads(threads, func(thread int) (err error) {
					for i := thread * each; i < (thread+1)*each && err == nil; i++ {
						err = call(keys[i][:])
					}
					return err
				})
				if items := c.Stats().NumItems; err == nil && items != int64(wantItems) {
					err = fmt.Errorf("%d items, not %d", items, wantItems)
				}
				return float64(len(keys)) / took.Seconds(), err
			}
			var sets, deletes []float64
			for range e.rounds {
				set, setErr := timed(func(key []byte) error { return c.Set(ctx, key, values.of(key)) }, len(keys))
				del, delErr := timed(func(key []byte) error { return c.Delete(ctx, key) }, 0)
				sets, deletes, err = append(sets, set), append(deletes, del), errors.Join(err, setErr, delErr)
			}
			rows = append(rows, []string{fmt.Sprint(threads), spread(sets), spread(deletes)})
			return errors.Join(err, c.Close())
		})
		if err != nil {
			return err
		}
	}
	e.table("Durable calls a second", []string{"goroutines", "Set", "Delete"}, rows)
	return nil
}

// diskOpen measures Open beside the least that a plain bbolt cache must do to learn its keys.
func diskOpen(e *env) error {
	if !e.wants("open") {
		return nil
	}
	keys, values := sequentialKeys(e.size(1_000_000, 20_000)), newDiskValues(256)
	const capacity = 1 << 30
	return inTempDir(e, func(dir string) error {
		withStore := func(c diskContender, use func(diskStore) error) error {
			s, err := c.open(filepath.Join(dir, c.name), capacity)
			if err != nil {
				return err
			}
			return errors.Join(use(s), s.Close())
		}
		for _, c := range diskContenders[:2] {
			err := withStore(c, func(s diskStore) error {
				if b, ok := s.(*boltStore); ok {
					b.NoSync = true // only to be quick; the file is synced below
					return errors.Join(values.load(s, keys), b.Sync())
				}
				return values.load(s, keys)
			})
			if err != nil {
				return err
			}
		}
		title := fmt.Sprintf("Open of %s entries of 256 B", figure(float64(len(keys))))
		for _, cache := range []string{"warm", "cold"} {
			var trials []trial
			for _, c := range diskContenders[:2] {
				trials = append(trials, func() (ms float64, err error) {
					if cache == "cold" {
						if err := dropPageCache(filepath.Join(dir, c.name)); err != nil {
							return 0, err
						}
					}
					start := time.Now()
					err = withStore(c, func(s diskStore) error {
						n, err := countKeys(s)
						ms = time.Since(start).Seconds() * 1000
						if err == nil && n != len(keys) {
							err = fmt.Errorf("%d keys, not %d", n, len(keys))
						}
						return err
					})
					return ms, err
				})
			}
			ms, err := e.takeTurns(trials...)
			if errors.Is(err, errors.ErrUnsupported) {
				continue
			} else if err != nil {
				return err
			}
			both := named([]string{"readthrough", "plain bbolt"}, ms)
			err = e.record(comparison{heading: heading{Title: title, Unit: "ms"}, Case: cache + " page cache", Ours: both[:1], Rivals: both[1:]})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func countKeys(s diskStore) (n int, err error) {
	b, ok := s.(*boltStore)
	if !ok {
		return int(s.(ourStore).Stats().NumItems), nil
	}
	err = b.View(func(tx *bolt.Tx) error {
		c := tx.Bucket(boltBucket).Cursor()
		for k, _ := c.First(); k != nil; k, _ = c.Next() {
			n++
		}
		return nil
	})
	return n, err
}

func liveHeapBytes() float64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// diskScale measures what grows with the number of entries.
func diskScale(e *env) error {
	if !e.wants("scale") {
		return nil
	}
	size := diskSize{value: 64}
	values := newDiskValues(size.value)
	var rows [][]string
	for _, n := range []int{e.size(500_000, 10_000), e.size(5_000_000, 100_000)} {
		keys, capacity := sequentialKeys(2*n), int64(n*size.charge())
		err := inTempDir(e, func(dir string) error {
			s, err := openOurs(dir, capacity, 0, nil)
			if err != nil {
				return err
			}
			empty := liveHeapBytes()
			err = values.load(s, keys[:n])
			filled := liveHeapBytes() - empty
			collection, _ := e.takeTurns(func() (float64, error) {
				start := time.Now()
				runtime.GC()
				return time.Since(start).Seconds() * 1000, nil
			})
			if err = errors.Join(err, s.Close()); err != nil {
				return err
			}

			if s, err = openOurs(dir, capacity, 0, nil); err != nil {
				return err
			}
			items := s.Stats().NumItems
			opened := liveHeapBytes() - empty
			err = values.load(s, keys[n:])
			ghosts := liveHeapBytes() - empty - opened
			perEntry := formatAll("%.1f", []float64{filled / float64(n), opened / float64(n), ghosts / float64(n)})
			rows = append(rows, slices.Concat([]string{fmt.Sprint(items)}, perEntry, spreads(collection)))
			runtime.KeepAlive(keys)
			return errors.Join(err, s.Close())
		})
		if err != nil {
			return err
		}
	}
	e.table("Heap bytes for each entry, index and TwoQ together, with 16-byte keys",
		[]string{"entries", "as filled", "after Open", "more once TwoQ has all its ghosts", "a collection, ms"}, rows)
	return nil
}

// diskBound churns a cache that is large enough for the fixed 32 MiB not to hide anything.
func diskBound(e *env) error {
	capacity, pool := e.size(256<<20, 16<<20), make([]byte, 64<<20)
	var rows [][]string
	for _, mix := range []diskSize{{"20 B", 20, 0}, {"5 KiB", 5 << 10, 0}, {"100 KiB", 100 << 10, 0}, {"1 MiB", 1 << 20, 0}, {"0 B to the limit", 0, 0}} {
		if !e.wants("bound " + mix.name) {
			continue
		}
		err := inTempDir(e, func(dir string) error {
			s, err := openOurs(dir, int64(capacity), 0, nil)
			if err != nil {
				return err
			}
			rng, keys := rand.New(rand.NewPCG(1, 1)), 20_000
			next := func() int { return rng.IntN(max(1, capacity/4>>rng.IntN(27)>>rng.IntN(8))) }
			if mix.value > 0 {
				next, keys = func() int { return mix.value }, 2*capacity/mix.charge()
			}
			written, filled := writtenBytes(), 0
			for filled < 6*capacity && err == nil {
				key, size := hotKey(uint64(rng.IntN(keys))), next()
				err = s.put(key[:], pool[:size], nil)
				filled += size + 48
			}
			err = errors.Join(err, s.flush(), s.Close())
			size, bound := float64(dirBytes(dir)), 1.5*float64(capacity)+32<<20 // the file never shrinks, so this is its peak
			if size > bound {
				err = errors.Join(err, fmt.Errorf("%s: the directory has %.0f bytes", mix.name, size))
			}
			rows = append(rows, append([]string{mix.name}, formatAll("%.2f", []float64{size / float64(capacity), size / bound, (writtenBytes() - written) / float64(filled)})...))
			return err
		})
		if err != nil {
			return err
		}
	}
	e.table(fmt.Sprintf("The directory after random writes of 6 × a capacity of %d MiB, over twice as many keys as fit", capacity>>20),
		[]string{"values", "over the capacity", "over the bound", "bytes written for each byte charged"}, rows)
	return nil
}
