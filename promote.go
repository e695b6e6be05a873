package readthrough

import (
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"sync/atomic"
)

// promote copies an entry to the hot tier, unless key may have changed since its guard had the given version.
// Without that check, a reader could take v1 from the warm tier, a Delete could run from start to end,
// and the reader would then put v1 in the hot tier for all to see.
func (c *Cache) promote(g *guard, version uint32, key, value, meta []byte) {
	if c.guards.beforePromote != nil {
		c.guards.beforePromote()
	}
	if g.mu.TryLock() {
		if g.version.Load() == version {
			c.setHot(key, value, meta)
		}
		g.mu.Unlock()
	}
}

// A guard is held while its keys change in the tiers, and gets a new version afterwards.
type guard struct {
	mu      sync.Mutex
	version atomic.Uint32
}

func (g *guard) lock() { g.mu.Lock() }

func (g *guard) unlock() {
	g.version.Add(1)
	g.mu.Unlock()
}

type guards struct {
	seed          maphash.Seed
	beforePromote func()
	all           [1024]guard
}

func (gs *guards) of(key []byte) *guard {
	return &gs.all[maphash.Bytes(gs.seed, key)%uint64(len(gs.all))]
}

// withAll runs f as a change to every key.
func (gs *guards) withAll(f func()) {
	for i := range gs.all {
		gs.all[i].lock()
	}
	f()
	for i := range gs.all {
		gs.all[i].unlock()
	}
}

// promotions decides whether warm hits are worth copying to the hot tier. When nearly all hits come from the warm tier,
// as in a scan, the copies only push each other out, and readers queue for the hot tier's locks. Only a sample
// is then promoted, which a key that is read often soon falls into.
type promotions struct {
	sampled atomic.Bool

	hotHits, warmHits, misses, bytes int64 // when it was last decided; the chores' own
}

const promoteOneIn = 16

func (p *promotions) wanted() bool { return !p.sampled.Load() || rand.IntN(promoteOneIn) == 0 }

// review decides anew each time that reads have added up to twice the hot tier, so that an empty one fills at full speed.
func (p *promotions) review(s *Stats, hotBytes int64) {
	const perEntry = 64 // about what the hot tier needs beside a value
	hot, warm := s.HotHits-p.hotHits, s.WarmHits-p.warmHits
	if s.GetBytes-p.bytes+perEntry*(hot+warm) >= 2*hotBytes {
		p.sampled.Store(warm > 8*hot && warm > s.Misses-p.misses)
		p.hotHits, p.warmHits, p.misses, p.bytes = s.HotHits, s.WarmHits, s.Misses, s.GetBytes
	}
}
