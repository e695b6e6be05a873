package readthrough

import (
	"iter"
	"math"
)

// TwoQ is an [Algorithm] that keeps entries used once apart from those used again, so that a scan
// does not flush the cache. It is the default, and follows Johnson and Shasha's 2Q (1994).
//
// A new key enters the list "recent". A further use moves it to "frequent". An evicted key is remembered
// for a while as a ghost, without its value, and goes straight to frequent if it is put again.
//
// An entry larger than the capacity, or of 4 GiB or more, is evicted by its own put and displaces no other.
type TwoQ struct {
	ledger
	target       int64 // the size that an eviction goes down to
	recentTarget int64 // an eviction takes from recent while it is larger than this
	ghostLimit   int64 // in the sizes that the ghosts had

	warmHotRatio, coldRatio float64 // which also divide a number of entries, in limitEntries
}

// TwoQ's lists.
const (
	twoQRecent = iota
	twoQFrequent
	twoQGhost
	twoQLists
)

// NewTwoQ returns a TwoQ of capacity bytes. Once its size passes the capacity, it evicts down to
// (1 - evictRatio) × capacity: from recent while that holds more than warmHotRatio of this, and then from frequent.
// It remembers ghosts whose sizes add up to coldRatio × capacity.
// The first two ratios are clamped between 0 and 1, and coldRatio to at least 0.
func NewTwoQ(capacity int64, evictRatio, warmHotRatio, coldRatio float64) *TwoQ {
	l := newLedger(capacity, twoQLists)
	return &TwoQ{
		ledger:       l,
		target:       lessRatio(l.capacity, evictRatio),
		recentTarget: lessRatio(share(l.capacity, warmHotRatio, l.capacity), evictRatio),
		ghostLimit:   share(l.capacity, coldRatio, math.MaxInt64/2),
		warmHotRatio: warmHotRatio,
		coldRatio:    coldRatio,
	}
}

// DefaultTwoQ returns a TwoQ with an evictRatio of 0.001, a warmHotRatio of 0.25 and a coldRatio of 0.5.
func DefaultTwoQ(capacity int64) *TwoQ {
	return NewTwoQ(capacity, defaultEvictRatio, 0.25, 0.5)
}

// Cap returns the capacity in bytes.
func (q *TwoQ) Cap() int64 { return q.capacity }

// Len returns the number of keys held, without the ghosts.
func (q *TwoQ) Len() int64 { return q.table.Len(twoQRecent) + q.table.Len(twoQFrequent) }

// Size returns the sum of the sizes of the keys held.
func (q *TwoQ) Size() int64 { return q.table.Size(twoQRecent) + q.table.Size(twoQFrequent) }

// Get moves key to the front of frequent and returns its size, or -1 if it is a ghost or unknown.
func (q *TwoQ) Get(key []byte) int64 {
	id, _ := q.table.Find(key)
	if id == 0 || q.table.At(id).List() == twoQGhost {
		return -1
	}
	q.table.Move(id, twoQFrequent)
	return q.table.At(id).Size()
}

// PutAndEvict puts a new key in recent and a known one in frequent, and returns the keys evicted with the sum of their sizes.
func (q *TwoQ) PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64) {
	if !q.canHold(key, size) {
		q.forget(key)
		return q.refuse(key, size)
	}
	id, hash := q.table.Find(key)
	q.lastPutLasts = id != 0
	if id != 0 {
		q.table.Resize(id, size)
		q.table.Move(id, twoQFrequent)
	} else {
		q.table.Add(key, hash, size, twoQRecent)
	}
	if q.Size() <= q.capacity {
		return nil, 0
	}
	for q.Size() > q.target {
		if q.table.Size(twoQRecent) > q.recentTarget {
			q.evictOldest(twoQRecent)
		} else {
			q.evictOldest(twoQFrequent)
		}
	}
	for q.table.Size(twoQGhost) > q.ghostLimit {
		q.table.Delete(q.table.Oldest(twoQGhost))
	}
	return q.victims.Take()
}

// limitEntries applies the rules of PutAndEvict to numbers of entries, in place of their sizes.
func (q *TwoQ) limitEntries(maxEntries int64) (evicted [][]byte, evictedBytes int64) {
	if q.Len() > maxEntries {
		target := entryTarget(maxEntries, defaultEvictRatio)
		recentTarget := max(1, share(target, q.warmHotRatio, target))
		for q.Len() > target {
			if q.table.Len(twoQRecent) > recentTarget {
				q.evictOldest(twoQRecent)
			} else {
				q.evictOldest(twoQFrequent)
			}
		}
	}
	maxGhosts := share(maxEntries, q.coldRatio, math.MaxInt64)
	for q.table.Len(twoQGhost) > maxGhosts {
		q.table.Delete(q.table.Oldest(twoQGhost))
	}
	return q.victims.Take()
}

func (q *TwoQ) evictOldest(list int) {
	id := q.table.Oldest(list)
	q.addVictim(id)
	q.table.Move(id, twoQGhost)
}

// PutOnStartup adds key to recent if there is room, and reports whether there was.
// If not, key becomes a ghost while there is room for those. It replaces what was known of key.
func (q *TwoQ) PutOnStartup(key []byte, size int64) bool {
	hash := q.forget(key)
	if !q.canHold(key, size) {
		return false
	}
	if size <= q.capacity-q.Size() {
		q.table.Add(key, hash, size, twoQRecent)
		return true
	}
	if size <= q.ghostLimit-q.table.Size(twoQGhost) {
		q.table.Add(key, hash, size, twoQGhost)
	}
	return false
}

// Remove forgets key, even as a ghost, and reports whether it was held.
func (q *TwoQ) Remove(key []byte) bool {
	before := q.Len()
	q.forget(key)
	return q.Len() < before
}

// Empty forgets every key and ghost, and frees their memory.
func (q *TwoQ) Empty() { q.empty() }

// All lists recent, with 0 uses each, and then frequent, with 1. Each list starts with its least recently used key.
func (q *TwoQ) All() iter.Seq2[[]byte, int] { return q.list(nil) }

func (q *TwoQ) list(pause func()) iter.Seq2[[]byte, int] { return q.listed(twoQFrequent+1, pause) }
