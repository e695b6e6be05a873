package fleet_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

// benchNode opens a node whose Store answers at once with 256 bytes. Its writes do not wait for the disk.
func benchNode(b *testing.B, redis *redistest.Server) *fleet.Cache {
	value := make([]byte, 256)
	store := readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) { return value, nil })
	opts := &readthrough.Options{AsyncInvalidation: true}
	c, err := fleet.Open(b.TempDir(), store, opts, fleet.Config{Namespace: "bench", Connect: redis.Connect, Timeout: never})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() {
		if err := c.Close(); err != nil {
			b.Error(err)
		}
	})
	return c
}

// readNewKeys reads the first n keys, each once.
func readNewKeys(b *testing.B, c *fleet.Cache, n int) {
	for i := range n {
		if _, err := c.Get(ctx, fmt.Appendf(nil, "key/%012d", i)); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkLocalHit(b *testing.B) {
	c, key := benchNode(b, redistest.Start(b)), []byte("key")
	var value []byte
	for b.Loop() {
		var err error
		value, err = c.AppendValue(ctx, value[:0], key)
		if err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	c := benchNode(b, redistest.Start(b))
	b.ResetTimer()
	readNewKeys(b, c, b.N)
}

func BenchmarkMissThatRedisAnswers(b *testing.B) {
	redis := redistest.Start(b)
	loader, reader := benchNode(b, redis), benchNode(b, redis)
	readNewKeys(b, loader, b.N)
	b.ResetTimer()
	readNewKeys(b, reader, b.N)
	if s := reader.LinkStats(); s.StoreLoads != 0 {
		b.Fatalf("%+v", s)
	}
}

func BenchmarkDelete(b *testing.B) {
	c, key := benchNode(b, redistest.Start(b)), []byte("key")
	for b.Loop() {
		if err := c.Delete(ctx, key); err != nil {
			b.Fatal(err)
		}
	}
}
