package readthrough

import "iter"

// defaultEvictRatio makes evictions come in small batches.
const defaultEvictRatio = 0.001

// BasicLRU is an [Algorithm] that evicts the least recently used entries.
//
// An entry larger than the capacity, or of 4 GiB or more, is evicted by its own put and displaces no other.
type BasicLRU struct {
	ledger
	target int64 // the size that an eviction goes down to
}

// lruList is BasicLRU's only list.
const lruList = 0

// NewBasicLRU returns a BasicLRU of capacity bytes. Once its size passes the capacity,
// it evicts down to (1 - evictRatio) × capacity. The ratio is clamped between 0 and 1.
func NewBasicLRU(capacity int64, evictRatio float64) *BasicLRU {
	l := newLedger(capacity, 1)
	return &BasicLRU{ledger: l, target: lessRatio(l.capacity, evictRatio)}
}

// DefaultBasicLRU returns a BasicLRU with an evictRatio of 0.001.
func DefaultBasicLRU(capacity int64) *BasicLRU {
	return NewBasicLRU(capacity, defaultEvictRatio)
}

// Cap returns the capacity in bytes.
func (l *BasicLRU) Cap() int64 { return l.capacity }

// Len returns the number of keys held.
func (l *BasicLRU) Len() int64 { return l.table.Len(lruList) }

// Size returns the sum of the sizes of the keys held.
func (l *BasicLRU) Size() int64 { return l.table.Size(lruList) }

// Get makes key the most recently used and returns its size, or -1 if it is not held.
func (l *BasicLRU) Get(key []byte) int64 {
	id, _ := l.table.Find(key)
	if id == 0 {
		return -1
	}
	l.table.Move(id, lruList)
	return l.table.At(id).Size()
}

// PutAndEvict makes key the most recently used, and returns the keys evicted with the sum of their sizes.
func (l *BasicLRU) PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64) {
	if !l.canHold(key, size) {
		l.Remove(key)
		return l.refuse(key, size)
	}
	if id, hash := l.table.Find(key); id != 0 {
		l.table.Resize(id, size)
		l.table.Move(id, lruList)
	} else {
		l.table.Add(key, hash, size, lruList)
	}
	if l.Size() <= l.capacity {
		return nil, 0
	}
	for l.Size() > l.target {
		l.evictOldest()
	}
	return l.victims.Take()
}

func (l *BasicLRU) limitEntries(maxEntries int64) (evicted [][]byte, evictedBytes int64) {
	if l.Len() <= maxEntries {
		return nil, 0
	}
	target := entryTarget(maxEntries, defaultEvictRatio)
	for l.Len() > target {
		l.evictOldest()
	}
	return l.victims.Take()
}

func (l *BasicLRU) evictOldest() {
	id := l.table.Oldest(lruList)
	l.addVictim(id)
	l.table.Delete(id)
}

// PutOnStartup adds key as the most recently used if there is room, and reports whether there was.
// It replaces what was known of key.
func (l *BasicLRU) PutOnStartup(key []byte, size int64) bool {
	hash := l.forget(key)
	if !l.canHold(key, size) || size > l.capacity-l.Size() {
		return false
	}
	l.table.Add(key, hash, size, lruList)
	return true
}

// Remove forgets key and reports whether it was held.
func (l *BasicLRU) Remove(key []byte) bool {
	before := l.Len()
	l.forget(key)
	return l.Len() < before
}

// Empty forgets every key and frees their memory.
func (l *BasicLRU) Empty() { l.empty() }

// All lists the keys, the least recently used first. The order says all, so each has 0 uses.
func (l *BasicLRU) All() iter.Seq2[[]byte, int] { return l.list(nil) }

func (l *BasicLRU) list(pause func()) iter.Seq2[[]byte, int] { return l.listed(1, pause) }
