package readthrough_test

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	rt "github.com/readthrough/readthrough"
)

// These benchmarks are for comparing one change with the last, through benchstat. Those against rivals are in bench/.

const (
	benchKeyBytes   = 16
	benchValueBytes = 256
)

// numberKey makes key, which has benchKeyBytes, the key of n.
func numberKey(key []byte, n uint64) []byte {
	binary.LittleEndian.PutUint64(key, n)
	return key
}

// openFilled opens a cache that has been given the keys from 0 to entries-1.
func openFilled(b *testing.B, store rt.Store, opts rt.Options, entries uint64) *rt.Cache {
	opts.AsyncInvalidation = true
	c := mustOpen(b, b.TempDir(), store, opts)
	key, value := make([]byte, benchKeyBytes), make([]byte, benchValueBytes)
	for n := range entries {
		must(b, c.Set(bg, numberKey(key, n), value))
	}
	must(b, c.Sync(bg))
	c.ResetStats()
	b.ReportAllocs()
	b.ResetTimer()
	return c
}

// readInParallel reads random keys below entries, on as many threads as -cpu says.
func readInParallel(b *testing.B, c *rt.Cache, entries uint64) {
	b.RunParallel(func(pb *testing.PB) {
		key, buf := make([]byte, benchKeyBytes), make([]byte, 0, 2*benchValueBytes)
		for pb.Next() {
			value, err := c.AppendValue(bg, buf, numberKey(key, rand.Uint64N(entries)))
			if err != nil || len(value) != benchValueBytes {
				b.Errorf("got %d bytes and error %v", len(value), err)
				return
			}
		}
	})
	b.StopTimer()
}

func BenchmarkHotHit(b *testing.B) {
	c := openFilled(b, nil, rt.Options{HotBytes: 64 * miB}, 1000)
	readInParallel(b, c, 1000)
	wantEqual(b, "hot hits", c.Stats().HotHits, int64(b.N))
}

func BenchmarkHotHitWithTTL(b *testing.B) {
	c := openFilled(b, nil, rt.Options{HotBytes: 64 * miB, TTL: time.Hour}, 1000)
	readInParallel(b, c, 1000)
	wantEqual(b, "hot hits", c.Stats().HotHits, int64(b.N))
}

func BenchmarkWarmHit(b *testing.B) {
	const entries = 100_000 // about 30 times what the hot tier holds
	c := openFilled(b, nil, rt.Options{HotBytes: miB}, entries)
	readInParallel(b, c, entries)
	b.ReportMetric(float64(c.Stats().WarmHits)/float64(b.N), "warm-hits/op")
}

// benchmarkFills calls fill with keys that are all new to a full cache, from one goroutine and from 16.
func benchmarkFills(b *testing.B, fill func(ctx context.Context, c *rt.Cache, key, value []byte) error) {
	const entries = 120_000 // a little more than fits
	value := make([]byte, benchValueBytes)
	store := rt.StoreFunc(func(context.Context, []byte) ([]byte, error) { return value, nil })
	opts := rt.Options{HotBytes: 8 * miB, WarmBytes: 32 * miB}
	ctx, cancel := context.WithCancel(bg)
	defer cancel()

	b.Run("goroutines=1", func(b *testing.B) {
		c := openFilled(b, store, opts, entries)
		key := make([]byte, benchKeyBytes)
		for n := uint64(entries); b.Loop(); n++ {
			err := fill(ctx, c, numberKey(key, n), value)
			if err != nil {
				b.Fatal(err)
			}
		}
		wantEqual(b, "fills", c.Stats().Puts, int64(b.N))
	})
	b.Run("goroutines=16", func(b *testing.B) {
		c := openFilled(b, store, opts, entries)
		var done atomic.Uint64
		b.SetParallelism(max(1, 16/runtime.GOMAXPROCS(0)))
		b.RunParallel(func(pb *testing.PB) {
			key := make([]byte, benchKeyBytes)
			for pb.Next() {
				err := fill(ctx, c, numberKey(key, entries+done.Add(1)), value)
				if err != nil {
					b.Error(err)
					return
				}
			}
		})
		b.StopTimer()
		wantEqual(b, "fills", c.Stats().Puts, int64(b.N))
	})
}

func BenchmarkMiss(b *testing.B) {
	benchmarkFills(b, func(ctx context.Context, c *rt.Cache, key, _ []byte) error {
		_, err := c.Get(ctx, key)
		return err
	})
}

func BenchmarkSet(b *testing.B) {
	benchmarkFills(b, func(ctx context.Context, c *rt.Cache, key, value []byte) error {
		return c.Set(ctx, key, value)
	})
}

// BenchmarkAlgorithm makes Zipf requests for ten times as many keys as fit, with a put after each miss.
func BenchmarkAlgorithm(b *testing.B) {
	const entries = 100_000
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, 10*entries)
	requests := make([]uint64, 1<<21)
	for i := range requests {
		requests[i] = zipf.Uint64()
	}
	run := func(name string, a rt.Algorithm) {
		key := make([]byte, benchKeyBytes)
		request := func(n uint64) {
			if a.Get(numberKey(key, n)) < 0 {
				a.PutAndEvict(key, benchValueBytes)
			}
		}
		b.Run(name, func(b *testing.B) {
			for _, n := range requests {
				request(n)
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				request(requests[i%len(requests)])
			}
		})
	}
	run("BasicLRU", rt.DefaultBasicLRU(entries*benchValueBytes))
	run("TwoQ", rt.DefaultTwoQ(entries*benchValueBytes))
	run("SizeAware", rt.NewSizeAware(entries*benchValueBytes))
}
