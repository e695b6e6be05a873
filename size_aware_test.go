package readthrough_test

import (
	"maps"
	"math/rand/v2"
	"testing"

	rt "github.com/readthrough/readthrough"
)

// hitPercent makes so many requests, the ith for key(i), and returns the hit ratio.
func (r *requester) hitPercent(requests int, size func(key int) int64, key func(i int) int) float64 {
	hits := 0
	for i := range requests {
		if k := key(i); r.read(k, size(k)) {
			hits++
		}
	}
	return 100 * float64(hits) / float64(requests)
}

func sizeOne(int) int64 { return 1 }

func wantAtLeast(t *testing.T, what string, got, want float64) {
	t.Helper()
	if got < want {
		t.Errorf("%s: got %.2f, want at least %.2f", what, got, want)
	}
}

func TestSizeAwarePrefersSmallEntries(t *testing.T) {
	// All keys are as popular, and the small half fits. An algorithm that is blind to size hits 2%.
	r, rng := &requester{Algorithm: rt.NewSizeAware(10_000)}, rand.New(rand.NewPCG(1, 1))
	size := func(key int) int64 { return 10 + int64(key%2)*990 }
	wantAtLeast(t, "hit ratio", r.hitPercent(40_000, size, func(int) int { return rng.IntN(1000) }), 45)
}

func TestSizeAwareKeepsPartOfALoop(t *testing.T) {
	// Two thirds is the most possible. BasicLRU hits nothing.
	r := &requester{Algorithm: rt.NewSizeAware(1000)}
	wantAtLeast(t, "hit ratio", r.hitPercent(60_000, sizeOne, func(i int) int { return i % 1500 }), 45)
}

func TestSizeAwareOutlastsAScan(t *testing.T) {
	r := &requester{Algorithm: rt.NewSizeAware(1000)}
	popular := func(i int) int { return i % 400 }
	r.hitPercent(2000, sizeOne, popular)
	r.hitPercent(100_000, sizeOne, func(i int) int { return 1000 + i })
	wantAtLeast(t, "popular keys left", r.hitPercent(400, sizeOne, popular), 100)
}

func TestSizeAwareRecoversWhenThePopularSetChanges(t *testing.T) {
	r, rng := &requester{Algorithm: rt.NewSizeAware(1000)}, rand.New(rand.NewPCG(2, 2))
	for phase := range 3 {
		// One request in ten is for a key that never comes back, so 90% is the most possible.
		key := func(i int) int {
			if i%10 == 0 {
				return rng.Int()
			}
			return phase*1000 + rng.IntN(800)
		}
		r.hitPercent(8000, sizeOne, key)
		wantAtLeast(t, "hit ratio after ten requests for each new key", r.hitPercent(5000, sizeOne, key), 85)
		r.hitPercent(100_000, sizeOne, key)
	}
}

func TestSizeAwareListsTheLeastUsefulFirst(t *testing.T) {
	s := rt.NewSizeAware(10_000)
	putAll(s, "ab", 10)
	putAll(s, "L", 1000)
	s.Get([]byte("a"))
	wantEqual(t, "order", listing(s), "L:0 b:0 a:1")
}

func TestSizeAwareRestoresCountsOfUses(t *testing.T) {
	r, rng := &requester{Algorithm: rt.NewSizeAware(500)}, rand.New(rand.NewPCG(3, 3))
	popularity := rand.NewZipf(rng, 1.1, 1, 10_000)
	r.hitPercent(200_000, sizeOne, func(int) int { return int(popularity.Uint64()) })

	restored := rt.NewSizeAware(500)
	before, after, distinct := map[string]int{}, map[string]int{}, map[int]bool{}
	for key, uses := range r.All() {
		before[string(key)], distinct[uses] = uses, true
		restored.PutOnStartup(key, 1)
		for range uses {
			restored.Get(key)
		}
	}
	for key, uses := range restored.All() {
		after[string(key)] = uses
	}
	wantAtLeast(t, "distinct counts", float64(len(distinct)), 10)
	wantEqual(t, "the same counts", maps.Equal(before, after), true)
}

func TestSizeAwareKeepsItsEvictionsShort(t *testing.T) {
	const entries = 20_000
	s := rt.NewSizeAware(entries)
	s.SetTarget(entries / 2)
	for i := range entries {
		s.PutAndEvict(keyOf(i), 1)
	}
	evicted, _ := s.PutAndEvict(keyOf(entries), 1)
	wantEqual(t, "victims", len(evicted), 1+4096)
}
