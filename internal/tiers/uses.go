package tiers

import (
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	useBufferBytes = 32 << 10

	// A fill passes on this many uses on average, and fills may save up for maxUseCredit. So the Algorithm hears of
	// every hit up to a hit ratio of 98%, and beyond that a flood of hits cannot hold the fills up.
	usesPerFill  = 64
	maxUseCredit = 16384

	// maxUsesAtOnce is a few milliseconds' work for a large Algorithm.
	maxUsesAtOnce = 4096
)

// useBuffers carry hits to the Algorithm in batches, so that a hit needs no lock that all share. They are drained before
// each fill, which is when the order matters, and in the background. A hit that finds its buffer full or busy is not passed on.
//
// Under a flood of hits the buffers are full nearly all the time, and a hit then only reads here.
type useBuffers struct {
	all      []useBuffer     // one for each processor, and a power of two of them
	nonEmpty chan *useBuffer // has each buffer with keys once, so a send never blocks

	// These are guarded by Tiers.mu.
	spare  packedKeys
	credit int // how many uses the next fill may pass on
}

type useBuffer struct {
	full atomic.Bool
	mu   sync.Mutex
	keys packedKeys
	_    [128]byte // keeps the next buffer off these cache lines
}

func (u *useBuffers) init() {
	processors := max(runtime.NumCPU(), runtime.GOMAXPROCS(0))
	n := 1 << bits.Len(uint(processors-1))
	u.all = make([]useBuffer, n)
	for i := range u.all {
		u.all[i].keys = make(packedKeys, 0, useBufferBytes)
	}
	u.nonEmpty = make(chan *useBuffer, n)
	u.spare = make(packedKeys, 0, useBufferBytes)
	u.credit = maxUseCredit
}

// RecordUse tells the Algorithm, a little later, that key has had a hit. id is the caller's processor. It never waits.
func (t *Tiers) RecordUse(id int, key []byte) {
	if b := &t.uses.all[id&(len(t.uses.all)-1)]; !b.full.Load() {
		t.bufferUse(b, key)
	}
}

func (t *Tiers) bufferUse(b *useBuffer, key []byte) {
	if !b.mu.TryLock() {
		return
	}
	wasEmpty := len(b.keys) == 0
	if wasEmpty || len(b.keys)+packedSize(key) <= useBufferBytes {
		b.keys = b.keys.add(key)
	} else {
		b.full.Store(true)
	}
	b.mu.Unlock()
	if wasEmpty {
		t.uses.nonEmpty <- b
		t.background.wake()
	}
}

// drainUses passes buffered hits to the Algorithm, and returns how many. It stops after the buffer in which it
// reaches limit. mu is held, so nobody else takes from nonEmpty.
func (t *Tiers) drainUses(limit int) int {
	if t.listing {
		return 0
	}
	u, count := &t.uses, 0
	for buffers := len(u.nonEmpty); buffers > 0 && count < limit; buffers-- {
		b := <-u.nonEmpty
		b.mu.Lock()
		b.keys, u.spare = u.spare[:0], b.keys
		b.full.Store(false)
		b.mu.Unlock()
		for key := range u.spare.all {
			t.algorithm.Get(key)
			count++
		}
	}
	t.order.uses += int64(count)
	return count
}

// drainUsesForSave passes on the buffered hits before the order is saved, unless there is a flood of them. mu is held.
func (t *Tiers) drainUsesForSave() { t.drainUses(maxUseCredit) }

// drainUsesForFill passes on as many hits as the fills have credit for. mu is held.
func (t *Tiers) drainUsesForFill() {
	u := &t.uses
	u.credit = min(u.credit+usesPerFill, maxUseCredit)
	u.credit -= t.drainUses(min(u.credit, maxUsesAtOnce))
}

// drainUsesInBackground passes on up to maxUsesAtOnce hits, and returns how long that held the lock.
func (t *Tiers) drainUsesInBackground() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	start := time.Now()
	t.drainUses(maxUsesAtOnce)
	if len(t.uses.nonEmpty) > 0 {
		t.background.wake()
	}
	return time.Since(start)
}
