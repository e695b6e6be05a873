package readthrough

import (
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	useBufferBytes = 16 << 10

	// A fill pays for this many uses to be passed on, and may save up for maxUseCredit. So the Algorithm hears of
	// every hit up to a hit ratio of 98%, and beyond that a flood of hits cannot hold the fills up.
	usesPerFill  = 64
	maxUseCredit = 16384
)

// useBuffers carry hits to the Algorithm in batches, so that a hit needs no lock that all share. They are drained before
// each fill, which is when the order matters, and in the background. A hit that finds its buffer full or busy is not passed on.
type useBuffers struct {
	all [16]struct {
		full atomic.Bool
		mu   sync.Mutex
		keys packedKeys
		_    [cacheLine]byte
	}
	filled atomic.Uint32 // a bit for each buffer that has keys

	// These are guarded by Cache.mu.
	spare  packedKeys
	credit int
}

func (u *useBuffers) init() {
	for i := range u.all {
		u.all[i].keys = make([]byte, 0, useBufferBytes)
	}
	u.spare, u.credit = make([]byte, 0, useBufferBytes), maxUseCredit
}

// wants saves a call of recordUse when the buffer is full, as it is under a flood of hits.
func (u *useBuffers) wants(stripe uint8) bool { return !u.all[int(stripe)%len(u.all)].full.Load() }

func (c *Cache) recordUse(stripe uint8, key []byte) {
	i := int(stripe) % len(c.uses.all)
	b := &c.uses.all[i]
	if b.full.Load() || !b.mu.TryLock() {
		return
	}
	first := len(b.keys) == 0
	if first || len(b.keys)+2+len(key) <= useBufferBytes {
		b.keys = b.keys.add(key)
	} else {
		b.full.Store(true)
	}
	b.mu.Unlock()
	if first {
		c.uses.filled.Or(1 << i)
		c.chores.wake()
	}
}

// drainUses passes the buffered hits to the Algorithm, and returns how many there were. mu is held.
func (c *Cache) drainUses() (n int) {
	u := &c.uses
	if u.filled.Load() == 0 {
		return 0
	}
	for filled := u.filled.Swap(0); filled != 0; filled &= filled - 1 {
		b := &u.all[bits.TrailingZeros32(filled)]
		b.mu.Lock()
		b.keys, u.spare = u.spare[:0], b.keys
		b.full.Store(false)
		b.mu.Unlock()
		for key := range u.spare.all {
			c.algorithm.Get(key)
			n++
		}
	}
	c.changes.uses += int64(n)
	return n
}

func (c *Cache) drainUsesForFill() {
	if c.uses.credit = min(c.uses.credit+usesPerFill, maxUseCredit); c.uses.credit > 0 {
		c.uses.credit -= c.drainUses()
	}
}
