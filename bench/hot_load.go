package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"
)

const hotKeyBytes = 16

// hotKeys are keys in the order of their use. They are made beforehand, so that making them is not timed.
type hotKeys [][hotKeyBytes]byte

func makeHotKeys(n int, id func(i int) uint64) hotKeys {
	keys := make(hotKeys, n)
	for i := range keys {
		keys[i] = hotKey(id(i))
	}
	return keys
}

func hotKey(id uint64) (key [hotKeyBytes]byte) {
	binary.LittleEndian.PutUint64(key[:], id)
	binary.LittleEndian.PutUint64(key[8:], id*0x9e3779b97f4a7c15)
	return key
}

func sequentialKeys(n int) hotKeys { return makeHotKeys(n, func(i int) uint64 { return uint64(i) }) }

func uniformKeys(n, distinct int) hotKeys {
	rng := rand.New(rand.NewPCG(1, 2))
	return makeHotKeys(n, func(int) uint64 { return rng.Uint64N(uint64(distinct)) })
}

// zipfKeys scatters the ranks, so that the popular keys are not those that were written first.
func zipfKeys(n, distinct int) hotKeys {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, uint64(distinct-1))
	return makeHotKeys(n, func(int) uint64 { return zipf.Uint64() * 2654435761 % uint64(distinct) })
}

// A hotClient is one thread's use of one cache. Each value begins and ends with a half of its key, so that a
// foreign or a cut one shows.
type hotClient struct {
	cache      memCache
	buf, value []byte
	gets, hits int
}

func newHotClient(c memCache, valueBytes int) *hotClient {
	// The spare room keeps the threads' buffers out of each other's cache lines.
	return &hotClient{cache: c, buf: make([]byte, 0, valueBytes+256), value: make([]byte, valueBytes, valueBytes+256)}
}

func (c *hotClient) set(key *[hotKeyBytes]byte) error {
	*(*[8]byte)(c.value), *(*[8]byte)(c.value[len(c.value)-8:]) = [8]byte(key[:]), [8]byte(key[8:])
	return c.cache.set(key[:], c.value)
}

func (c *hotClient) get(key *[hotKeyBytes]byte) (bool, error) {
	v, ok := c.cache.get(c.buf, key[:])
	if ok && (len(v) != len(c.value) || [8]byte(v) != [8]byte(key[:]) || [8]byte(v[len(v)-8:]) != [8]byte(key[8:])) {
		return false, fmt.Errorf("wrong value for key %x", *key)
	}
	return ok, nil
}

// A hotLoad makes one operation on each of the keys.
type hotLoad func(*hotClient, hotKeys) error

func (c *hotClient) setAll(keys hotKeys) error {
	for i := range keys {
		if err := c.set(&keys[i]); err != nil {
			return err
		}
	}
	return nil
}

func (c *hotClient) getAll(keys hotKeys) error {
	for i := range keys {
		if ok, err := c.get(&keys[i]); err != nil {
			return err
		} else if !ok {
			return fmt.Errorf("key %x is missing from a cache that has room for it", keys[i])
		}
	}
	return nil
}

// mix overwrites every tenth key, and reads the others, with a fill on a miss.
func (c *hotClient) mix(keys hotKeys) error {
	gets, hits := 0, 0
	for i := range keys {
		if i%10 != 0 {
			gets++
			if ok, err := c.get(&keys[i]); err != nil {
				return err
			} else if ok {
				hits++
				continue
			}
		}
		if err := c.set(&keys[i]); err != nil {
			return err
		}
	}
	c.gets, c.hits = c.gets+gets, c.hits+hits
	return nil
}

// A hotRunner takes one cache through a case.
type hotRunner struct {
	name    string
	cache   memCache
	clients [2]*hotClient
	done    int // keys used so far
}

// openRunners opens a cache of each kind, lets use have them, and closes them.
func openRunners(cs []memContender, spec memSpec, use func([]*hotRunner) error) (err error) {
	var runners []*hotRunner
	for _, c := range cs {
		cache, openErr := c.open(spec)
		if openErr != nil {
			return fmt.Errorf("%s: %w", c.name, openErr)
		}
		defer func() { err = errors.Join(err, cache.close()) }()
		r := &hotRunner{name: c.name, cache: cache}
		for i := range r.clients {
			r.clients[i] = newHotClient(cache, spec.valueBytes)
		}
		runners = append(runners, r)
	}
	return use(runners)
}

// next returns the next n keys, and starts again when there are too few left.
func (r *hotRunner) next(keys hotKeys, n int) hotKeys {
	if r.done+n > len(keys) {
		r.done = 0
	}
	r.done += n
	return keys[r.done-n : r.done]
}

func heapAllocated() uint64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.TotalAlloc
}

// collectGarbage runs after a trial, untimed, so that no contender pays for another's garbage.
func collectGarbage(allocatedBefore uint64) {
	if heapAllocated()-allocatedBefore > 1<<20 {
		runtime.GC()
	}
}

// run shares the keys among the threads, and returns the wall time for one operation in nanoseconds.
func (r *hotRunner) run(load hotLoad, keys hotKeys, threads int) (float64, error) {
	defer collectGarbage(heapAllocated())
	share := len(keys) / threads
	took, err := timeThreads(threads, func(t int) error { return load(r.clients[t], keys[t*share:][:share]) })
	if err != nil {
		return 0, fmt.Errorf("%s: %w", r.name, err)
	}
	return float64(took) / float64(share*threads), nil
}

// setLatency returns the 99.9th percentile of one thread's Sets in nanoseconds, with one clock read.
func (r *hotRunner) setLatency(keys hotKeys) (float64, error) {
	samples := make([]float64, len(keys))
	defer collectGarbage(heapAllocated())
	start, last := time.Now(), time.Duration(0)
	for i := range keys {
		if err := r.clients[0].set(&keys[i]); err != nil {
			return 0, fmt.Errorf("%s: %w", r.name, err)
		}
		now := time.Since(start)
		samples[i], last = float64(now-last), now
	}
	return quantile(samples, 0.999), nil
}

// allocations returns the mean number of heap allocations in one operation.
func (r *hotRunner) allocations(load hotLoad, keys hotKeys) (float64, error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := load(r.clients[0], keys)
	runtime.ReadMemStats(&after)
	return float64(after.Mallocs-before.Mallocs) / float64(len(keys)), err
}
