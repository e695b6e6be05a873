package hot

import (
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/readthrough/readthrough/internal/processor"
)

// A shardLock is a reader-writer lock whose readers, while writes are rare, write to no memory that they share.
// With a sync.RWMutex alone, all readers of a popular key would take turns at one cache line.
// The design is that of Dice and Kogan's BRAVO (USENIX ATC 2019).
//
// While the lock is biased towards readers, a reader leaves mu alone. It writes the lock's id into a slot that
// belongs to its processor, and then checks that the lock is still biased. A writer takes mu, ends the bias, and then
// waits until no slot has the id. Each side writes before it looks, so at least one of them sees the other.
//
// A long or rare read may also take mu to read directly.
//
// Looking at every slot makes that write slower. So readers go on using mu until there has been a run of reads with
// no write, which is long enough to pay for the next look. A shard that is written often stays a plain RWMutex.
type shardLock struct {
	// Writers, and readers that have no slot, write to these fields. They fill one cache line.
	mu                  sync.RWMutex
	hits, misses, peeks atomic.Int64 // the reads that used mu; a peek is one that Stats leaves out
	biasAt              int64        // the sum of those three at which the lock becomes biased
	_                   [8]byte

	// A reader that has a slot only reads these.
	biased  atomic.Bool // set with mu held to read, and cleared with mu held to write
	id      uint32      // the shard's number plus 1
	readers readerTable
}

// A readerTable has the slots for all locks of a Cache, by processor. Its length is a power of two.
type readerTable []processorSlots

// processorSlots belong to one processor. It has several slots, because a goroutine can be preempted while it has one.
type processorSlots struct {
	slots      [8]readerSlot
	collisions atomic.Int64
	_          [56]byte // to 256 bytes, as CPUs fetch cache lines in pairs
}

// A readerSlot shows which lock one reader holds.
type readerSlot struct {
	owner        atomic.Uint32 // a lock's id, slotFree or slotInStats
	_            [4]byte       // the same size on 32 bits
	hits, misses int64         // only the goroutine that has set owner may use these
}

const (
	slotFree    = 0
	slotInStats = 1<<32 - 1

	// The run of reads that makes a lock biased grows with the number of slots that the next writer must look at.
	minReadsToBias          = 32
	readsToBiasPerProcessor = 2

	// spinsBeforeYield is how often to look at a slot before letting other goroutines run. Most reads end sooner.
	spinsBeforeYield = 200
)

// newReaderTable makes slots for GOMAXPROCS processors. If that grows later, some processors share theirs.
func newReaderTable() readerTable {
	processors := uint(runtime.GOMAXPROCS(0))
	return make(readerTable, 1<<bits.Len(processors-1))
}

// local returns the slots of the caller's processor.
func (t readerTable) local() *processorSlots { return &t[processor.ID()&(len(t)-1)] }

// beginRead takes the lock to read. The caller passes the result, which is nil if it holds mu,
// to one of endHit, endMiss and endPeek.
func (l *shardLock) beginRead() *readerSlot {
	if l.biased.Load() {
		slots := &l.readers.local().slots
		for i := range slots {
			slot := &slots[i]
			if !slot.owner.CompareAndSwap(slotFree, l.id) {
				continue
			}
			if l.biased.Load() {
				return slot
			}
			slot.owner.Store(slotFree) // a writer has come, and may have looked at this slot already
			break
		}
	}
	l.mu.RLock()
	return nil
}

// endHit ends a read, and counts it as a hit.
func (l *shardLock) endHit(slot *readerSlot) {
	if slot == nil {
		l.endReadOfMutex(&l.hits)
		return
	}
	slot.hits++
	slot.owner.Store(slotFree)
}

// endMiss ends a read, and counts it as a miss.
func (l *shardLock) endMiss(slot *readerSlot) {
	if slot == nil {
		l.endReadOfMutex(&l.misses)
		return
	}
	slot.misses++
	slot.owner.Store(slotFree)
}

// endPeek ends a read that is neither a hit nor a miss.
func (l *shardLock) endPeek(slot *readerSlot) {
	if slot == nil {
		l.endReadOfMutex(&l.peeks)
		return
	}
	slot.owner.Store(slotFree)
}

func (l *shardLock) endReadOfMutex(count *atomic.Int64) {
	count.Add(1)
	if l.readsOfMutex() >= l.biasAt && !l.biased.Load() {
		l.biased.Store(true)
	}
	l.mu.RUnlock()
}

func (l *shardLock) readsOfMutex() int64 { return l.hits.Load() + l.misses.Load() + l.peeks.Load() }

// lock takes the lock to write. The caller releases mu.
func (l *shardLock) lock() {
	l.mu.Lock()
	l.biasAt = l.readsOfMutex() + int64(minReadsToBias+readsToBiasPerProcessor*len(l.readers))
	if l.biased.Load() {
		l.biased.Store(false)
		l.readers.waitForReadersOf(l.id)
	}
}

func (t readerTable) waitForReadersOf(id uint32) {
	for p := range t {
		for i := range t[p].slots {
			for spins := 0; t[p].slots[i].owner.Load() == id; spins++ {
				yieldAfter(spins)
			}
		}
	}
}

// addTo adds the counts in the table to st. It takes each slot in turn, as a reader would.
func (t readerTable) addTo(st *Stats) {
	for p := range t {
		st.Collisions += t[p].collisions.Load()
		for i := range t[p].slots {
			slot := &t[p].slots[i]
			for spins := 0; !slot.owner.CompareAndSwap(slotFree, slotInStats); spins++ {
				yieldAfter(spins)
			}
			st.Gets += slot.hits + slot.misses
			st.Misses += slot.misses
			slot.owner.Store(slotFree)
		}
	}
}

func yieldAfter(spins int) {
	if spins >= spinsBeforeYield {
		runtime.Gosched()
	}
}
