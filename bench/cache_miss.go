package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/readthrough/readthrough"
)

// A missRig is a full cache in front of an instant Store, and a supply of keys that are new to it.
type missRig struct {
	cache   *readthrough.Cache
	ctx     context.Context // can be cancelled, as a request's context can
	pool    []byte
	nextKey uint64
}

const missValueBytes = 256

func (r *missRig) valueOf(key []byte) []byte { return r.pool[key[0]:][:missValueBytes] }

func (r *missRig) set(key []byte) error { return r.cache.Set(r.ctx, key, r.valueOf(key)) }

func (r *missRig) load(key []byte) error {
	value, err := r.cache.Get(r.ctx, key)
	if err == nil && !bytes.Equal(value, r.valueOf(key)) {
		return fmt.Errorf("wrong value for key %x", key)
	}
	return err
}

// fill stores count new keys from so many goroutines. It returns the fills a second, to the end of a Sync,
// and the allocations for each.
func (r *missRig) fill(one func(key []byte) error, count, goroutines int) (rate, allocations float64, err error) {
	each, first := count/goroutines, r.nextKey
	count = each * goroutines
	r.nextKey += uint64(count)
	runtime.GC()
	r.cache.ResetStats()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)

	start := time.Now()
	_, err = timeThreads(goroutines, func(goroutine int) error {
		key := new([hotKeyBytes]byte)
		for i := range each {
			*key = hotKey(first + uint64(goroutine*each+i))
			if err := one(key[:]); err != nil {
				return err
			}
		}
		return nil
	})
	err = errors.Join(err, r.cache.Sync(r.ctx))
	took := time.Since(start)

	runtime.ReadMemStats(&after)
	if s := r.cache.Stats(); err == nil && (s.Puts != int64(count) || s.Evicted == 0 || s.DroppedWrites > 0) {
		err = fmt.Errorf("%d puts, %d evictions and %d dropped writes for %d new keys", s.Puts, s.Evicted, s.DroppedWrites, count)
	}
	return float64(count) / took.Seconds(), float64(after.Mallocs-before.Mallocs) / float64(count), err
}

// cacheMisses measures what a miss costs beyond storing its value.
func cacheMisses(e *env) error {
	if !e.wants("misses") {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	r := &missRig{ctx: ctx, pool: newDiskValues(missValueBytes).pool}
	store := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) { return r.valueOf(key), nil })
	capacity, count := e.size(128<<20, 4<<20), e.size(200_000, 10_000)

	return inTempDir(e, func(dir string) (err error) {
		r.cache, err = readthrough.Open(dir, store, &readthrough.Options{WarmBytes: int64(capacity), AsyncInvalidation: true})
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, r.cache.Close()) }()
		if _, _, err := r.fill(r.set, 2*capacity/missValueBytes, 1); err != nil {
			return err
		}

		var rows [][]string
		for _, goroutines := range []int{1, 16} {
			var allocations []float64
			bySet := func() (float64, error) {
				rate, _, err := r.fill(r.set, count, goroutines)
				return rate, err
			}
			byLoad := func() (float64, error) {
				rate, perMiss, err := r.fill(r.load, count, goroutines)
				allocations = append(allocations, perMiss)
				return rate, err
			}
			rates, err := e.takeTurns(bySet, byLoad)
			if err != nil {
				return err
			}
			rows = append(rows, []string{
				fmt.Sprint(goroutines), spread(rates[0]), spread(rates[1]),
				ratioOfRounds(rates[1], rates[0]), spread(allocations),
			})
		}
		e.table("Fills a second of new keys, in steady eviction.",
			[]string{"goroutines", "by Set", "by loads", "loads / Set", "allocations a miss"}, rows)
		return nil
	})
}
