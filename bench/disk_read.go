package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// A readMode is a way to read: on so many threads, perhaps while one more overwrites other keys at full speed.
type readMode struct {
	name    string
	threads int
	writer  bool
}

var readModes = []readMode{{"1 thread", 1, false}, {"2 threads", 2, false}, {"beside a writer", 1, true}}

// readFor reads random keys for about d, and returns the mean time of a read. If times is not nil, each read is timed too.
func readFor(s diskStore, keys diskKeys, values diskValues, d time.Duration, times *[]float64) (float64, error) {
	buf, n, start := make([]byte, 0, values.size), 0, time.Now()
	for ; n%32 != 0 || time.Since(start) < d; n++ {
		key := keys[rand.IntN(len(keys))][:]
		var began time.Duration
		if times != nil {
			began = time.Since(start)
		}
		value, err := s.get(buf, key)
		if times != nil {
			*times = append(*times, float64(time.Since(start)-began))
		}
		if err == nil {
			err = values.check(key, value)
		}
		if err != nil {
			return 0, err
		}
	}
	return float64(time.Since(start)) / float64(n), nil
}

// measure returns the time per read over all threads, and then in a second pass the 99.9th percentile.
func (m readMode) measure(s diskStore, keys, others diskKeys, values diskValues, d time.Duration) (mean, tail float64, err error) {
	ctx, stop := context.WithCancel(context.Background())
	written := make(chan error, 1)
	go func() {
		var err error
		for m.writer && err == nil && ctx.Err() == nil {
			batch := min(len(others), 4*diskBatchBytes/values.size)
			err = values.load(s, others[rand.IntN(len(others)-batch+1):][:batch])
		}
		written <- err
	}()
	rates, times := make([]float64, m.threads), make([][]float64, m.threads)
	_, err = timeThreads(m.threads, func(i int) error {
		ns, err := readFor(s, keys, values, d, nil)
		if rates[i] = 1 / ns; err == nil {
			_, err = readFor(s, keys, values, d, &times[i])
		}
		return err
	})
	stop()
	if err = errors.Join(err, <-written); err != nil {
		return 0, 0, err
	}
	for _, rate := range rates {
		mean += rate
	}
	return 1 / mean, quantile(slices.Concat(times...), 0.999), nil
}

func diskReads(e *env) error {
	var means, tails [][]string
	for _, size := range diskSizes(e) {
		modes := slices.DeleteFunc(slices.Clone(readModes), func(m readMode) bool { return !e.wants("read " + size.name + ", " + m.name) })
		if len(modes) == 0 {
			continue
		}
		all, values := sequentialKeys(size.entries()), newDiskValues(size.value)
		keys, others := all[:len(all)*4/5], all[len(all)*4/5:]
		d := time.Duration(e.size(150, 10)) * time.Millisecond
		err := withStores(e, diskContenders, size.capacity, func(_ string, stores []diskStore) error {
			for _, s := range stores {
				if err := values.load(s, all); err != nil {
					return err
				}
			}
			for _, mode := range modes {
				tail := make([][]float64, len(stores))
				var trials []trial
				for i, s := range stores {
					for k := 0; k < len(keys); k++ { // to map every page, and fill pebble's cache
						if _, err := s.get(nil, keys[k][:]); err != nil {
							return err
						}
					}
					trials = append(trials, inTurn(diskContenders[i].name, func() (float64, error) {
						mean, p, err := mode.measure(s, keys, others, values, d)
						tail[i] = append(tail[i], p)
						return mean, err
					}))
				}
				ns, err := e.medians(trials...)
				if err != nil {
					return err
				}
				name := size.name + ", " + mode.name
				if mode == readModes[0] {
					e.lead("warm: hits, "+size.name, slices.Min(ns[1:]), ns[0])
				}
				means = append(means, slices.Concat([]string{name}, formatAll("%.0f", ns),
					[]string{ratio(ns[1], ns[0]), ratio(min(ns[2], ns[3]), ns[0]), ratio(ns[4], ns[0])}))
				row := []string{name}
				for _, samples := range tail {
					row = append(row, fmt.Sprintf("%.1f", quantile(samples, 0.5)/1000))
				}
				tails = append(tails, row)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	head := append([]string{"reads"}, diskNames(diskContenders)...)
	e.table("Warm hits, ns a read", append(slices.Clone(head), "against bbolt", "against pebble and badger", "against pogreb"), means)
	e.table("The 99.9th percentile of those reads, µs", head, tails)
	return nil
}
