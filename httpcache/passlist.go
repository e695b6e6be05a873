package httpcache

import (
	"hash/maphash"
	"sync/atomic"
	"time"
)

// A passList remembers the URLs whose last response could not be shared.
//
// Without it, each request for such a URL would wait for the load in flight, only to learn that it must ask
// for itself. With it, one request at a time reads through the cache, in case the URL has become cacheable,
// and the others go straight to the origin.
//
// It is a hint, with a fixed size and no lock. A URL that is forgotten costs one such wait, and one that is
// remembered wrongly costs a request to the origin.
type passList struct {
	seed  maphash.Seed
	slots [4096]atomic.Uint64 // 0, or a mark
}

// busy is set in a mark while a request for its URL reads through the cache.
const busy = 1

func newPassList() *passList { return &passList{seed: maphash.MakeSeed()} }

func (l *passList) slot(key string) (slot *atomic.Uint64, hash uint64) {
	hash = maphash.String(l.seed, key)
	return &l.slots[hash%uint64(len(l.slots))], hash
}

// markOf changes each minute, so that a URL which is only asked for with conditions is tried again.
func markOf(hash uint64) uint64 { return (hash + uint64(time.Now().Unix()/60)) << 1 }

// enter reports whether a request should read through the cache. If so, it then calls leave with claim.
// A conditional request for a remembered URL never should, since a load leaves the conditions out.
func (l *passList) enter(key string, conditional bool) (claim uint64, ok bool) {
	slot, hash := l.slot(key)
	mark := slot.Load() &^ busy
	if mark == 0 || mark != markOf(hash) {
		return 0, true
	}
	return mark | busy, !conditional && slot.CompareAndSwap(mark, mark|busy)
}

// leave records what a read found.
func (l *passList) leave(key string, claim uint64, unshared bool) {
	if claim == 0 && !unshared {
		return
	}
	if slot, hash := l.slot(key); unshared {
		slot.Store(markOf(hash))
	} else {
		slot.CompareAndSwap(claim, 0)
	}
}
