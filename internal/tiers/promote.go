package tiers

import (
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/readthrough/readthrough/hot"
)

// promote copies an entry to the hot tier, unless key may have changed since its guard had the given version.
// Without that check, a reader could take v1 from the warm tier, a Delete could run from start to end,
// and the reader would then put v1 in the hot tier for all to see.
func (t *Tiers) promote(g *guard, version uint32, key, value, meta []byte) {
	if t.promotions.beforePromote != nil {
		t.promotions.beforePromote()
	}
	if !g.mu.TryLock() {
		return
	}
	if g.version.Load() == version {
		t.setHot(key, value, meta)
	}
	g.mu.Unlock()
}

// setHot puts an entry in the hot tier, which has none for key or the same one. One that is too large is left to the warm tier.
func (t *Tiers) setHot(key, value, meta []byte) {
	if t.fitsHot(value) {
		_ = t.hot.SetEntry(key, hot.Entry{Value: value, Metadata: meta}) // it fails only after Close
	}
}

func (t *Tiers) fitsHot(value []byte) bool { return int64(len(value)) <= t.hot.MaxValueBytes() }

// A guard keeps the promotions of some keys apart from the changes to them. Each change ends with a new version.
type guard struct {
	mu      sync.Mutex
	version atomic.Uint32
}

func (g *guard) beginChange() { g.mu.Lock() }

func (g *guard) endChange() {
	g.version.Add(1)
	g.mu.Unlock()
}

type guards struct {
	seed maphash.Seed
	all  [1024]guard
}

func (gs *guards) init() { gs.seed = maphash.MakeSeed() }

func (gs *guards) of(key []byte) *guard {
	return &gs.all[maphash.Bytes(gs.seed, key)%uint64(len(gs.all))]
}

// changeAll runs change as a change to every key.
func (gs *guards) changeAll(change func()) {
	for i := range gs.all {
		gs.all[i].beginChange()
	}
	change()
	for i := range gs.all {
		gs.all[i].endChange()
	}
}

// cancelPromotions makes sure that nothing which has been read from the warm tier so far is promoted from now on.
func (gs *guards) cancelPromotions() { gs.changeAll(func() {}) }

// ReadCounts are the reads that a cache has had, and the bytes that they returned.
type ReadCounts struct{ HotHits, WarmHits, Misses, Bytes int64 }

// promotions decides whether warm hits are worth copying to the hot tier. When nearly all hits come from the warm tier,
// as in a scan, the copies only push each other out, and readers queue for the hot tier's locks. Only a sample
// is then promoted, which a key that is read often soon falls into.
type promotions struct {
	sampling      atomic.Bool
	atLastReview  ReadCounts // used only by the background goroutine
	beforePromote func()     // a test's hook
}

const promoteOneIn = 16

func (p *promotions) wanted() bool { return !p.sampling.Load() || rand.IntN(promoteOneIn) == 0 }

// review decides anew each time that reads have added up to twice the hot tier, so that an empty one fills at full speed.
func (p *promotions) review(total ReadCounts, hotBytes int64) {
	const entryOverhead = 64 // about what the hot tier needs beside a value
	hotHits := total.HotHits - p.atLastReview.HotHits
	warmHits := total.WarmHits - p.atLastReview.WarmHits
	misses := total.Misses - p.atLastReview.Misses
	bytes := total.Bytes - p.atLastReview.Bytes + entryOverhead*(hotHits+warmHits)
	if bytes >= 2*hotBytes {
		p.sampling.Store(warmHits > 8*hotHits && warmHits > misses)
		p.atLastReview = total
	}
}
