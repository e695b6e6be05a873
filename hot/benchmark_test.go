package hot_test

import (
	"encoding/binary"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough/hot"
)

// The benchmarks use 16-byte keys and 256-byte values. They run on as many goroutines as -cpu says,
// so compare -cpu 1,2 and more to see how a call scales.
const benchValueBytes = 256

// keyIDs is a sequence of keys that is made before the timing starts. Its length is a power of two.
type keyIDs []uint32

func makeKeyIDs(next func() uint64) keyIDs {
	ids := make(keyIDs, 1<<22)
	for i := range ids {
		ids[i] = uint32(next())
	}
	return ids
}

func uniformIDs(distinct uint64) keyIDs {
	rng := rand.New(rand.NewPCG(1, 2))
	return makeKeyIDs(func() uint64 { return rng.Uint64N(distinct) })
}

// zipfIDs scatters the ranks, so that the popular keys are not those that were written first.
func zipfIDs(distinct uint64) keyIDs {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, distinct-1)
	return makeKeyIDs(func() uint64 { return zipf.Uint64() * 2654435761 % distinct })
}

// A benchClient holds one goroutine's buffers. A value starts with its key's number, so that a wrong one shows.
type benchClient struct {
	b     *testing.B
	cache *hot.Cache
	calls int
	key   [16]byte
	meta  [32]byte
	value [benchValueBytes]byte
	_     [128]byte // keeps the next client out of these cache lines
}

func (c *benchClient) keyOf(id uint32) []byte {
	binary.LittleEndian.PutUint64(c.key[:], uint64(id))
	return c.key[:]
}

func (c *benchClient) set(id uint32) {
	binary.LittleEndian.PutUint32(c.value[:], id)
	if err := c.cache.Set(c.keyOf(id), c.value[:]); err != nil {
		c.b.Error(err)
	}
}

func (c *benchClient) holds(id uint32) bool { return binary.LittleEndian.Uint32(c.value[:]) == id }

func (c *benchClient) getHit(id uint32) {
	_, ok := c.cache.Get(c.value[:0], c.keyOf(id))
	if !ok || !c.holds(id) {
		c.b.Errorf("key %d is missing or has a wrong value", id)
	}
}

func (c *benchClient) readHit(id uint32) {
	_, _, ok := c.cache.Read(c.keyOf(id), c.value[:], c.meta[:])
	if !ok || !c.holds(id) {
		c.b.Errorf("key %d is missing or has a wrong value", id)
	}
}

func (c *benchClient) getMiss(id uint32) {
	if _, ok := c.cache.Get(c.value[:0], c.keyOf(id|1<<31)); ok {
		c.b.Errorf("key %d was never set, but has a value", id)
	}
}

// mix overwrites on every tenth call. Otherwise it reads, and sets the key after a miss.
func (c *benchClient) mix(id uint32) {
	c.calls++
	if c.calls%10 != 0 {
		if _, ok := c.cache.Get(c.value[:0], c.keyOf(id)); ok {
			return
		}
	}
	c.set(id)
}

// benchmark sets the keys from 0 up to entries in a new cache, and then times op on the keys in ids.
func benchmark(b *testing.B, cfg hot.Config, entries uint32, ids keyIDs, op func(*benchClient, uint32)) {
	cache := open(b, cfg)
	filler := &benchClient{b: b, cache: cache}
	for id := range entries {
		filler.set(id)
	}
	var goroutines atomic.Int32
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		client := &benchClient{b: b, cache: cache}
		i := int(goroutines.Add(1)) * 1_000_003
		for pb.Next() {
			op(client, ids[i&(len(ids)-1)])
			i++
		}
	})
	b.StopTimer()
}

func benchmarkHits(b *testing.B, op func(*benchClient, uint32)) {
	small := hot.Config{MaxBytes: 64 * mib}
	b.Run("1", func(b *testing.B) { benchmark(b, small, 1, keyIDs{0}, op) })
	b.Run("1000", func(b *testing.B) { benchmark(b, small, 1000, uniformIDs(1000), op) })
	b.Run("1M-Zipf", func(b *testing.B) { benchmark(b, hot.Config{MaxBytes: 512 * mib}, 1e6, zipfIDs(1e6), op) })
}

func BenchmarkGet(b *testing.B)  { benchmarkHits(b, (*benchClient).getHit) }
func BenchmarkRead(b *testing.B) { benchmarkHits(b, (*benchClient).readHit) }

func BenchmarkGetWithTTL(b *testing.B) {
	benchmark(b, hot.Config{MaxBytes: 64 * mib, TTL: time.Hour}, 1000, uniformIDs(1000), (*benchClient).getHit)
}

func BenchmarkGetFromFile(b *testing.B) {
	benchmark(b, hot.Config{MaxBytes: 16 * mib, Path: tempPath(b)}, 1000, uniformIDs(1000), (*benchClient).getHit)
}

func BenchmarkMiss(b *testing.B) {
	benchmark(b, hot.Config{MaxBytes: 64 * mib}, 100_000, uniformIDs(1e6), (*benchClient).getMiss)
}

// BenchmarkSet writes to a full cache, so it includes the rotations.
func BenchmarkSet(b *testing.B) {
	cfg := hot.Config{MaxBytes: 64 * mib}
	b.Run("new", func(b *testing.B) { benchmark(b, cfg, 300_000, uniformIDs(1<<31), (*benchClient).set) })
	b.Run("overwrite", func(b *testing.B) { benchmark(b, cfg, 300_000, uniformIDs(1000), (*benchClient).set) })
}

// BenchmarkMixed has about four times as much data as the cache holds.
func BenchmarkMixed(b *testing.B) {
	benchmark(b, hot.Config{MaxBytes: 64 * mib}, 300_000, zipfIDs(1e6), (*benchClient).mix)
}
