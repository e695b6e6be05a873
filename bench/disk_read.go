package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"
)

var (
	diskReadTimes = heading{Title: "Reads from the page cache", Unit: "ns a read"}
	diskReadTails = heading{Title: "The 99.9th percentile of those reads", Unit: "µs"}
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
	for _, size := range diskSizes(e) {
		modes := slices.DeleteFunc(slices.Clone(readModes), func(m readMode) bool { return !e.wants("read " + size.name + ", " + m.name) })
		if len(modes) == 0 {
			continue
		}
		err := withStores(e, diskContenders, size.capacity, func(stores []diskStore, dirs []string) error {
			return diskReadsOf(e, size, modes, stores, dirs)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func diskReadsOf(e *env, size diskSize, modes []readMode, stores []diskStore, dirs []string) error {
	all, values := sequentialKeys(size.entries()), newDiskValues(size.value)
	keys, others := all[:len(all)*4/5], all[len(all)*4/5:]
	for _, s := range stores {
		if err := values.load(s, all); err != nil {
			return err
		}
	}
	awaitIdle() // a compaction would empty pebble's cache again
	for _, s := range stores {
		for k := range keys { // to map every page, and fill pebble's cache
			if _, err := s.get(nil, keys[k][:]); err != nil {
				return err
			}
		}
	}
	names, d := diskNames(diskContenders), time.Duration(e.size(150, 10))*time.Millisecond
	for _, mode := range modes {
		tails := make([][]float64, len(stores))
		var trials []trial
		for i, s := range stores {
			trials = append(trials, inTurn(names[i], fromPageCache(dirs[i], func() (float64, error) {
				mean, tail, err := mode.measure(s, keys, others, values, d)
				tails[i] = append(tails[i], tail/1000)
				return mean, err
			})))
		}
		ns, err := e.takeTurns(trials...)
		if err != nil {
			return err
		}
		name, means := size.name+", "+mode.name, named(names, ns)
		err = errors.Join(
			e.record(comparison{heading: diskReadTimes, Case: name, Charted: mode.threads == 1, Ours: means[:1], Rivals: means[1:]}),
			e.record(comparison{heading: diskReadTails, Case: name, Ours: named(names, tails)}),
		)
		if err != nil {
			return err
		}
	}
	return nil
}
