package main

import (
	"context"
	"errors"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/hot"
)

// ampleHotBytes returns a size at which the hot tier drops none of the entries.
func (w *worker) ampleHotBytes() int64 { return max(3*w.capacity(), 32<<20) }

func (w *worker) openHot(maxBytes int64) (*hot.Cache, error) {
	cache, err := hot.New(hot.Config{MaxBytes: maxBytes})
	if err != nil {
		return nil, err
	}
	w.cleanUp = cache.Close
	for n := range w.entries {
		if err := cache.Set(w.keyOf(n), w.valueOf(n)); err != nil {
			return nil, err
		}
	}
	return cache, nil
}

// hotGets measures reads a second of package hot.
func (w *worker) hotGets() (round, error) {
	cache, err := w.openHot(w.ampleHotBytes())
	if err != nil {
		return nil, err
	}
	return w.reads(func(_ context.Context, dst, key []byte) ([]byte, error) {
		value, found := cache.Get(dst, key)
		if !found {
			return nil, errors.New("a miss")
		}
		return value, nil
	})
}

// hotSets measures Sets a second of new keys, in a full cache of package hot.
func (w *worker) hotSets() (round, error) {
	cache, err := w.openHot(w.capacity() / 2)
	n := w.entries
	return callsASecond(func() error {
		n++
		return cache.Set(w.keyOf(n), w.valueOf(n))
	}), err
}

// memoryHits measures reads a second of entries that have a TTL, and are all in a Cache's hot tier.
func (w *worker) memoryHits() (round, error) {
	opts := readthrough.Options{HotBytes: w.ampleHotBytes(), WarmBytes: w.ampleHotBytes(), TTL: time.Hour, AsyncInvalidation: true}
	if err := w.openWith(nil, opts); err != nil {
		return nil, err
	}
	if err := w.set(w.entries, func(i int) int { return i }); err != nil {
		return nil, err
	}
	return w.reads(w.cache.AppendValue)
}

// requestsOf returns a case that measures requests a second to a full algorithm, of twice as many keys as fit.
func requestsOf[A readthrough.Algorithm](newAlgorithm func(capacity int64) A) func(*worker) (round, error) {
	return func(w *worker) (round, error) {
		size := int64(w.valueBytes)
		algorithm := newAlgorithm(int64(w.entries) * size)
		request := func() error {
			key := w.keyOf(w.rng.IntN(2 * w.entries))
			if algorithm.Get(key) < 0 {
				algorithm.PutAndEvict(key, size)
			}
			if algorithm.Size() > algorithm.Cap() {
				return errors.New("the algorithm is over its capacity")
			}
			return nil
		}
		for range 3 * w.entries {
			if err := request(); err != nil {
				return nil, err
			}
		}
		return callsASecond(request), nil
	}
}
