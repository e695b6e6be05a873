package flight

import (
	"hash/maphash"
	"math/rand/v2"
	"time"
)

const (
	maxBackoffs = 65536

	shortestBackoff = 100 * time.Millisecond
	longestBackoff  = 30 * time.Second
)

// backoffs spaces the loads of keys that have an old value to serve, while those loads fail. Group.mu guards it.
// It knows a key by its hash. Two keys with one hash, which is very rare, only delay each other's retries.
type backoffs struct {
	seed   maphash.Seed
	byHash map[uint64]backoff
}

type backoff struct {
	delay time.Duration
	until time.Time
}

func (b *backoffs) init() {
	b.seed = maphash.MakeSeed()
	b.byHash = map[uint64]backoff{}
}

// extend starts key's back-off, or doubles it.
func (b *backoffs) extend(key string) {
	hash := maphash.String(b.seed, key)
	last, known := b.byHash[hash]
	if !known && len(b.byHash) >= maxBackoffs {
		for other := range b.byHash {
			delete(b.byHash, other)
			break
		}
	}
	delay := min(max(shortestBackoff, 2*last.delay), longestBackoff)
	b.byHash[hash] = backoff{delay: delay, until: time.Now().Add(delay + rand.N(delay/4))}
}

func (b *backoffs) isEmpty() bool { return len(b.byHash) == 0 }

func (b *backoffs) clear(key string) {
	if !b.isEmpty() {
		delete(b.byHash, maphash.String(b.seed, key))
	}
}

// sinceEnd returns how long ago key's back-off ended, which is negative while it lasts. It reports false if there is none.
func (b *backoffs) sinceEnd(key []byte) (time.Duration, bool) {
	last, known := b.byHash[maphash.Bytes(b.seed, key)]
	if !known {
		return 0, false
	}
	return time.Since(last.until), true
}

func (b *backoffs) isWaiting(key []byte) bool {
	since, known := b.sinceEnd(key)
	return known && since < 0
}

// IsBackingOff reports whether a read should make do with key's old value: the key's last load has failed, and
// the time for a retry has not come, or another read is making that retry.
func (g *Group[T]) IsBackingOff(key []byte) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	since, known := g.backoffs.sinceEnd(key)
	if !known {
		return false
	}
	isRecent := since-longestBackoff < g.cfg.Timeout // a failure long ago says nothing of the load under way
	return since < 0 || isRecent && g.current[string(key)] != nil
}
