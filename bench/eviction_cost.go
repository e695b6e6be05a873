package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/traces"
)

// evictionTraceTimes times the algorithms on the traces, where caches are small and sizes vary.
func evictionTraceTimes(e *env) error {
	var rows [][]string
	err := evictionTraces(e, "times", func(name string, t *traces.Trace) error {
		for _, percent := range evictionPercents {
			capacity := t.Capacity(percent)
			var trials []trial
			for _, a := range evictionAlgorithms {
				trials = append(trials, func() (float64, error) {
					start := time.Now()
					t.Replay(traces.Through(a.make(capacity)))
					return float64(time.Since(start)) / float64(len(t.Requests)), nil
				})
			}
			times, err := e.takeTurns(trials...)
			if err != nil {
				return err
			}
			rows = append(rows, evictionRow(fmt.Sprintf("%s at %v%%", name, percent), times))
		}
		return nil
	})
	e.table("Nanoseconds per request on the traces", evictionHead("trace"), rows)
	return err
}

func evictionHead(first string) []string {
	return []string{first, "BasicLRU", "TwoQ", "SizeAware", "SizeAware / TwoQ"}
}

func evictionRow(name string, results [][]float64) []string {
	row := append([]string{name}, spreads(results)...)
	return append(row, ratioOfRounds(results[evictionSizeAware], results[evictionTwoQ]))
}

// An evictionLoad sends requests with 16-byte keys and equal sizes to one algorithm.
type evictionLoad struct {
	algorithm readthrough.Algorithm
	read      func(key []byte, size int64) bool
	random    *rand.Rand
	entries   uint64
	keys      uint64 // the number used so far
	key       [16]byte
}

const evictionEntrySize = 300

func (l *evictionLoad) request(n uint64) bool {
	binary.BigEndian.PutUint64(l.key[8:], n)
	return l.read(l.key[:], evictionEntrySize)
}

// miss requests a new key.
func (l *evictionLoad) miss() bool {
	l.keys++
	return l.request(l.keys)
}

// hit requests one of the keys that filled the cache.
func (l *evictionLoad) hit() bool { return l.request(1 + l.random.Uint64N(l.entries)) }

// mix requests a new key or, as often, one of the latest cacheful of new keys, which may have been evicted.
func (l *evictionLoad) mix() bool {
	if l.random.Uint64()&1 == 0 {
		return l.miss()
	}
	return l.request(l.keys - l.random.Uint64N(l.entries))
}

func evictionHeap() float64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

func evictionCosts(e *env) error {
	for _, entries := range []int{10_000, 1_000_000, 10_000_000} {
		if !e.wants(fmt.Sprintf("costs/%d/", entries)) || e.quick && entries > 10_000 {
			continue
		}
		rows, err := evictionCost(e, entries)
		if err != nil {
			return err
		}
		e.table(fmt.Sprintf("Costs at %d entries with 16-byte keys", entries), evictionHead(""), rows)
	}
	return nil
}

func evictionCost(e *env, entries int) (rows [][]string, err error) {
	var loads []*evictionLoad
	for _, a := range evictionAlgorithms {
		algorithm := a.make(int64(entries) * evictionEntrySize)
		loads = append(loads, &evictionLoad{algorithm: algorithm, read: traces.Through(algorithm), random: rand.New(rand.NewPCG(1, 2)), entries: uint64(entries)})
	}
	// grow adds a row of the memory after so many cachefuls of misses, by algorithm.
	grow := func(name string, cachefuls []float64, before []float64) (after []float64) {
		for i, l := range loads {
			heap := evictionHeap()
			for range int(cachefuls[i] * float64(entries)) {
				l.miss()
			}
			after = append(after, before[i]+(evictionHeap()-heap)/float64(entries))
		}
		sizeAware := fmt.Sprintf("%.2f×", after[evictionSizeAware]/after[evictionTwoQ])
		rows = append(rows, slices.Concat([]string{name}, formatAll("%.0f", after), []string{sizeAware}))
		return after
	}
	// measure adds a row of times, and checks that the fraction of hits is in a range.
	measure := func(name string, request func(*evictionLoad) bool, minHits, maxHits float64) {
		var trials []trial
		for _, l := range loads {
			trials = append(trials, func() (float64, error) {
				requests, hits, start := e.size(200_000, 20_000), 0.0, time.Now()
				for range requests {
					if request(l) {
						hits++
					}
				}
				if hits /= float64(requests); hits < minHits || hits > maxHits {
					return 0, fmt.Errorf("%s: %T hit %.3f of the requests", name, l.algorithm, hits)
				}
				return float64(time.Since(start)) / float64(requests), nil
			})
		}
		times, failure := e.takeTurns(trials...)
		if err = errors.Join(err, failure); failure == nil {
			rows = append(rows, evictionRow(name, times))
		}
	}
	filled := grow("bytes per entry, just filled", []float64{1, 1, 1}, make([]float64, len(loads)))
	measure("ns per hit", (*evictionLoad).hit, 1, 1)
	grow("bytes per entry, with all ghosts", []float64{0.1, 0.6, 1.4}, filled) // enough for each to reach its full size
	measure("ns per miss, with its eviction", (*evictionLoad).miss, 0, 0)
	measure("ns per request of a mix", (*evictionLoad).mix, 0.01, 0.51)

	var trials []trial
	for _, l := range loads {
		trials = append(trials, func() (float64, error) {
			listed, start := int64(0), time.Now()
			for range l.algorithm.All() {
				listed++
			}
			if listed != l.algorithm.Len() {
				return 0, fmt.Errorf("%T listed %d of %d keys", l.algorithm, listed, l.algorithm.Len())
			}
			return float64(time.Since(start)) / float64(listed), nil
		})
	}
	times, failure := e.takeTurns(trials...)
	if err = errors.Join(err, failure); err != nil {
		return nil, err
	}
	return append(rows, evictionRow("ns per key listed by All", times)), nil
}
