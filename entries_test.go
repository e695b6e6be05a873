package readthrough_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	rt "github.com/readthrough/readthrough"
)

// wrappedLRU is a user's Algorithm that has all of a built-in one's methods.
type wrappedLRU struct{ *rt.BasicLRU }

// forAnyAlgorithm runs test with the built-in algorithms and with two of a user's.
func forAnyAlgorithm(t *testing.T, test func(*testing.T, makeAlgorithm)) {
	all := maps.Clone(builtInAlgorithms)
	all["FIFO"] = func(capacity int64) rt.Algorithm { return &fifo{capacity: capacity} }
	all["wrapped"] = func(capacity int64) rt.Algorithm { return wrappedLRU{rt.DefaultBasicLRU(capacity)} }
	for name, newAlgorithm := range all {
		t.Run(name, func(t *testing.T) { test(t, newAlgorithm) })
	}
}

func TestMaxEntriesHoldsWithAnyAlgorithm(t *testing.T) {
	forAnyAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		for _, limit := range []int{1, 2, 1000} {
			puts := 300 + 2*limit
			var reported atomic.Int64
			c := mustOpen(t, t.TempDir(), &origin{}, rt.Options{
				Algorithm: newAlgorithm(64 * miB), MaxEntries: int64(limit), AsyncInvalidation: true,
				OnRemove: func(_ []byte, reason rt.RemoveReason) {
					if reason == rt.Evicted {
						reported.Add(1)
					}
				},
			})
			for i := range puts {
				if i%2 == 0 {
					setVersion(t, c, keyOf(i), 0, 16)
				} else {
					wantVersion(t, c, keyOf(i), 0)
				}
				if i%97 != 0 {
					continue
				}
				if held := int(c.Stats().NumItems); held > limit || held < min(i+1, limit-limit/100) {
					t.Fatalf("%d entries after %d puts, with a limit of %d", held, i+1, limit)
				}
			}
			s := c.Stats()
			wantEqual(t, "entries in the tiers", int64(countHeld(c, 0, puts)), s.NumItems)
			wantEqual(t, "evicted", s.Evicted, int64(puts)-s.NumItems)
			wantEqual(t, "evicted bytes", s.EvictedBytes, s.Evicted*s.Size/s.NumItems)
			must(t, c.Close())
			wantEqual(t, "calls of OnRemove", reported.Load(), s.Evicted)
		}
	})
}

func TestNothingIsEvictedWithinBothLimits(t *testing.T) {
	forAnyAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		c := mustOpen(t, t.TempDir(), nil, rt.Options{Algorithm: newAlgorithm(miB), MaxEntries: 100, AsyncInvalidation: true})
		setRange(t, c, 0, 95, 16)
		setRange(t, c, 95, 100, 200_000)
		setRange(t, c, 0, 95, 17) // an overwrite is no new entry
		wantEqual(t, "held", countHeld(c, 0, 100), 100)

		setVersion(t, c, keyOf(0), 2, 200_000)
		if s := c.Stats(); s.Evicted == 0 || s.Size > s.Capacity {
			t.Errorf("the capacity no longer holds: %d evicted, %d bytes", s.Evicted, s.Size)
		}
	})
}

func TestPopularKeysOutlastAScanUnderMaxEntries(t *testing.T) {
	for _, name := range []string{"TwoQ", "SizeAware"} {
		c := mustOpen(t, t.TempDir(), &origin{}, rt.Options{Algorithm: builtInAlgorithms[name](64 * miB), MaxEntries: 1000})
		rng := rand.New(rand.NewPCG(1, 1))
		for range 3000 {
			wantVersion(t, c, keyOf(rng.IntN(200)), 0)
		}
		for i := range 5000 {
			wantVersion(t, c, keyOf(1000+i), 0)
		}
		if held := countHeld(c, 0, 200); held < 190 {
			t.Errorf("%s kept %d of 200 popular keys", name, held)
		}
	}
}

func TestOpenKeepsTheMostUsefulOfTooManyEntries(t *testing.T) {
	forAnyAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		dir := t.TempDir()
		c := mustOpen(t, dir, nil, rt.Options{Algorithm: rt.DefaultBasicLRU(miB), AsyncInvalidation: true})
		setRange(t, c, 0, 500, 20)
		for i := range 100 {
			wantVersion(t, c, keyOf(i), 1)
		}
		mustClose(t, c, dir)

		// The second Open has no limit, and shows that the others have left the directory.
		for _, limit := range []int64{100, 0} {
			var log logBook
			c = mustOpen(t, dir, nil, rt.Options{Algorithm: newAlgorithm(miB), MaxEntries: limit, Logger: log.logger()})
			wantEqual(t, "entries", c.Stats().NumItems, 100)
			wantEqual(t, "those used last", countHeld(c, 0, 100), 100)
			mustClose(t, c, dir)
			lines := fmt.Sprint(log.count("\n"), log.count("MaxEntries"), log.count("dropped=400"))
			wantEqual(t, "lines in the log", lines, map[int64]string{100: "1 1 1", 0: "0 0 0"}[limit])
		}
	})
}

func TestStatsTellTheMemoryInUse(t *testing.T) {
	if raceEnabled {
		t.Skip("it has one writer, and takes twenty times as long under the race detector")
	}
	forEachAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		const limit = 30_000
		c := mustOpen(t, t.TempDir(), nil, rt.Options{Algorithm: newAlgorithm(1 << 29), MaxEntries: limit, AsyncInvalidation: true})
		before := liveHeap()
		setRange(t, c, 0, 4*limit, 12)
		must(t, c.Sync(bg))
		s := c.Stats()
		// The heap also has the writer's buffers. The index must not grow with the keys that have left.
		if grown := liveHeap() - before; s.IndexBytes > grown || s.IndexBytes < grown-2*miB || s.IndexBytes > 170*limit {
			t.Errorf("IndexBytes is %d for %d entries, and the heap has grown by %d", s.IndexBytes, s.NumItems, grown)
		}
		if s.HotBytes < miB/2 || s.HotBytes > 2*miB {
			t.Errorf("HotBytes is %d for a full hot tier of 1 MiB", s.HotBytes)
		}
		wantEqual(t, "IndexBytes after a reset", c.ResetStats().IndexBytes, c.Stats().IndexBytes)

		must(t, c.Empty(bg))
		if left := c.Stats(); left.HotBytes > s.HotBytes/4 || left.IndexBytes > s.IndexBytes/10 {
			t.Errorf("after Empty, HotBytes is %d and IndexBytes is %d", left.HotBytes, left.IndexBytes)
		}
	})
}
