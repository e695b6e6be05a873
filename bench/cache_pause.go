package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough"
)

// A pauseRig times every call on a large cache, while one goroutine fills it at full speed and another reads.
type pauseRig struct {
	cache   *readthrough.Cache
	entries int
	written atomic.Uint64 // the keys so far
	rows    [][]string
}

const pauseValueBytes = 8

// usersTwoQ is not one of the built-in algorithms, so fills wait while it is listed. It shows that a save has taken place.
type usersTwoQ struct{ readthrough.Algorithm }

// cachePauses measures the longest wait of a hit and of a fill during each kind of housekeeping.
func cachePauses(e *env) error {
	r := &pauseRig{entries: e.size(10_000_000, 20_000)}
	capacity := int64(r.entries) * (hotKeyBytes + pauseValueBytes + 32)
	phases := []struct {
		name      string
		algorithm readthrough.Algorithm
		fill      func(*waits) error
	}{
		{"evicting and saving the order, TwoQ", readthrough.DefaultTwoQ(capacity), r.fillPastASave},
		{"evicting and saving the order, SizeAware", readthrough.NewSizeAware(capacity), r.fillPastASave},
		{"sweeping a tenth of the entries", readthrough.DefaultTwoQ(capacity), r.fillPastASweep},
		{"evicting and saving the order, a user's Algorithm", usersTwoQ{readthrough.DefaultTwoQ(capacity)}, r.fillPastASave},
	}
	err := inTempDir(e, func(dir string) error {
		for _, p := range phases {
			if !e.wants("pauses: " + p.name) {
				continue
			}
			if r.written.Load() == 0 {
				grow := func(w *waits) error { return r.fill(w, r.entries, 0) }
				if err := r.measure(dir, "growing from empty", readthrough.DefaultTwoQ(capacity), grow); err != nil {
					return err
				}
			}
			if err := r.measure(dir, p.name, p.algorithm, p.fill); err != nil {
				return err
			}
		}
		return nil
	})
	e.table(fmt.Sprintf("The longest call in ms, with %d entries.", r.entries),
		[]string{"while", "fills", "longest fill", "fills over 50 ms", "hits", "longest hit", "hits over 50 ms"}, r.rows)
	return err
}

// waits sums up the times of some calls.
type waits struct {
	calls, slow int
	longest     time.Duration
}

func (w *waits) add(took time.Duration) {
	w.calls++
	w.longest = max(w.longest, took)
	if took > 50*time.Millisecond {
		w.slow++
	}
}

func (w *waits) cells() []string {
	return []string{fmt.Sprint(w.calls), fmt.Sprintf("%.1f", w.longest.Seconds()*1000), fmt.Sprint(w.slow)}
}

// measure opens the cache anew, so that no housekeeping is resting from an earlier phase, and adds a row for fill.
func (r *pauseRig) measure(dir, name string, algorithm readthrough.Algorithm, fill func(*waits) error) (err error) {
	r.cache, err = readthrough.Open(dir, nil, &readthrough.Options{Algorithm: algorithm, AsyncInvalidation: true})
	if err != nil {
		return err
	}
	var fills, hits waits
	var filled atomic.Bool
	var group errgroup.Group
	group.Go(func() error {
		defer filled.Store(true)
		return fill(&fills)
	})
	group.Go(func() error { return r.readUntil(&filled, &hits) })
	err = errors.Join(group.Wait(), r.cache.Close())
	algorithm.Empty()
	r.rows = append(r.rows, append(append([]string{name}, fills.cells()...), hits.cells()...))
	return err
}

// readUntil reads random keys in bursts, which leaves the cache's own goroutines their share of two cores.
func (r *pauseRig) readUntil(stop *atomic.Bool, w *waits) error {
	key, buf := new([hotKeyBytes]byte), make([]byte, 0, pauseValueBytes)
	for !stop.Load() {
		for range 100 {
			*key = hotKey(rand.Uint64N(r.written.Load() + 1))
			start := time.Now()
			value, err := r.cache.AppendValue(context.Background(), buf, key[:])
			took := time.Since(start)
			switch {
			case errors.Is(err, readthrough.ErrNotFound): // it was evicted
			case err != nil:
				return err
			case !bytes.Equal(value, key[:pauseValueBytes]):
				return fmt.Errorf("wrong value for key %x", *key)
			default:
				w.add(took)
			}
		}
		time.Sleep(time.Millisecond)
	}
	return nil
}

// fill sets count new keys.
func (r *pauseRig) fill(w *waits, count int, ttl time.Duration) error {
	key := new([hotKeyBytes]byte)
	for range count {
		*key = hotKey(r.written.Load())
		start := time.Now()
		err := r.cache.SetEntry(context.Background(), key[:], readthrough.Entry{Value: key[:pauseValueBytes], TTL: ttl})
		w.add(time.Since(start))
		if err != nil {
			return err
		}
		r.written.Add(1)
	}
	return nil
}

// fillPastASave goes on well past the quarter of new entries at which the cache saves its order.
func (r *pauseRig) fillPastASave(w *waits) error { return r.fill(w, r.entries*2/5, 0) }

// fillPastASweep sets entries that expire at one moment, and goes on filling until nearly all have been swept.
func (r *pauseRig) fillPastASweep(w *waits) error {
	const steps = 100
	count := r.entries / 10
	deadline := time.Now().Add(time.Second + time.Duration(count)*3*time.Microsecond)
	for range steps {
		if err := r.fill(w, count/steps, max(time.Until(deadline), time.Second)); err != nil {
			return err
		}
	}
	for r.cache.Stats().Expired < int64(count)*9/10 {
		if time.Since(deadline) > 2*time.Minute {
			return fmt.Errorf("only %d of %d entries were swept", r.cache.Stats().Expired, count)
		}
		if err := r.fill(w, 1+count/10_000, 0); err != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
	return nil
}
