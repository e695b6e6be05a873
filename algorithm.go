package readthrough

import (
	"bytes"
	"iter"

	"github.com/readthrough/readthrough/internal/keylist"
	"github.com/readthrough/readthrough/internal/tiers"
)

// An Algorithm decides which entries the cache keeps. It holds keys and sizes, never values.
//
// An Algorithm is called under a lock, so it needs none of its own, and it must not block or call the cache.
// It copies the keys that it keeps. Keys that it returns are valid until the next call.
// One Algorithm serves one open Cache at a time.
//
// One that knows more than All can say may also be an [encoding.BinaryMarshaler] and [encoding.BinaryUnmarshaler].
// Close then saves up to 4 bytes for each key, a 64th of Size and 64 KiB besides, and Open offers them back after the keys.
// They may be another Algorithm's, or for other keys: it should then return an error, which is ignored.
type Algorithm interface {
	// Cap returns the capacity in bytes. It never changes.
	Cap() int64

	// Len returns the number of keys held.
	Len() int64

	// Size returns the sum of their sizes. Between calls it is at most Cap.
	Size() int64

	// Get records a use of key and returns its size, or -1 if it is not held.
	Get(key []byte) int64

	// PutAndEvict adds key or changes its size, and returns the keys that must leave to make room,
	// with the sum of their sizes. They may include key itself.
	PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64)

	// PutOnStartup adds key without evicting another, and reports whether there was room.
	PutOnStartup(key []byte, size int64) bool

	// Remove forgets key and reports whether it was held.
	Remove(key []byte) bool

	// Empty forgets every key.
	Empty()

	// All lists the keys held, the least useful first, each with a count of its uses from 0 to 15.
	// A key is valid until the next is yielded, and no other method is called meanwhile.
	//
	// The cache saves this list. The next Open calls Empty and then, for each key in the same order,
	// PutOnStartup once and Get once for each use. A smaller cache leaves out the front of the list.
	//
	// To keep to [Options.MaxEntries], the cache reads the front of the list and calls Remove for those keys.
	// No entry is stored while All runs, unless the Algorithm is one of this package's.
	All() iter.Seq2[[]byte, int]
}

// A builtin is one of this package's algorithms, which can do more than the interface asks.
type builtin interface {
	limitEntries(maxEntries int64) (evicted [][]byte, evictedBytes int64)
	list(pause func()) iter.Seq2[[]byte, int]
	memoryBytes() int64
	expectsLongLife() bool
	prefetch(key []byte)
}

// extrasOf returns what the tiers need of a beyond its interface.
func extrasOf(a Algorithm) tiers.Extras {
	// A user's type that embeds one of these has its methods too, but may override others that they would bypass.
	switch a.(type) {
	case *BasicLRU, *TwoQ, *SizeAware:
		b := a.(builtin)
		return tiers.Extras{
			LimitEntries:    b.limitEntries,
			List:            b.list,
			MemoryBytes:     b.memoryBytes,
			ExpectsLongLife: b.expectsLongLife,
			Prefetch:        b.prefetch,
		}
	}
	return tiers.Extras{
		LimitEntries:    func(maxEntries int64) ([][]byte, int64) { return removeFront(a, maxEntries) },
		List:            func(func()) iter.Seq2[[]byte, int] { return a.All() },
		MemoryBytes:     func() int64 { return 0 },
		ExpectsLongLife: func() bool { return false },
		Prefetch:        func([]byte) {},
	}
}

// removeFront keeps any Algorithm to maxEntries, by removing its least useful keys.
// It removes 1% at a time, since each call of All may have to sort the keys.
func removeFront(a Algorithm, maxEntries int64) (removed [][]byte, removedBytes int64) {
	if a.Len() <= maxEntries {
		return nil, 0
	}
	count := a.Len() - entryTarget(maxEntries, 0.01)
	for key := range a.All() {
		removed = append(removed, bytes.Clone(key))
		if int64(len(removed)) == count {
			break
		}
	}
	sizeBefore := a.Size()
	for _, key := range removed {
		a.Remove(key)
	}
	return removed, sizeBefore - a.Size()
}

// maxSpareVictims bounds what an eviction takes beyond those that must leave. It is a few milliseconds' work.
const maxSpareVictims = 4096

// entryTarget returns the number of entries that an eviction for maxEntries goes down to.
func entryTarget(maxEntries int64, evictRatio float64) int64 {
	return maxEntries - share(maxEntries, evictRatio, maxSpareVictims)
}

// A ledger is what the built-in algorithms have in common: a capacity, a table of keys, and the victims of the current put.
type ledger struct {
	capacity int64
	table    *keylist.Table
	victims  keylist.Victims

	lastPutLasts bool // the last put has gone where keys stay longer than new ones do
}

func newLedger(capacity int64, lists int) ledger {
	return ledger{capacity: max(capacity, 0), table: keylist.New(lists)}
}

// canHold reports whether an entry could be held if all others left.
func (l *ledger) canHold(key []byte, size int64) bool {
	return size <= l.capacity && l.table.Accepts(key, size)
}

// refuse returns an entry that cannot be held as the only victim of its own put.
func (l *ledger) refuse(key []byte, size int64) ([][]byte, int64) {
	l.victims.Add(key, size)
	return l.victims.Take()
}

// addVictim adds an entry to the victims. The caller then deletes it or makes it a ghost.
func (l *ledger) addVictim(id keylist.ID) {
	l.victims.Add(l.table.Key(id), l.table.At(id).Size())
}

// forget deletes key's entry, if it has one, and returns the hash with which to add it.
func (l *ledger) forget(key []byte) keylist.Hash {
	id, hash := l.table.Find(key)
	if id != 0 {
		l.table.Delete(id)
	}
	return hash
}

// listed yields the keys of the first so many lists, each with the oldest first. A list's number is its keys' count of uses.
func (l *ledger) listed(lists int, pause func()) iter.Seq2[[]byte, int] {
	return func(yield func([]byte, int) bool) {
		order := l.table.Order(lists, pause)
		defer order.Close()
		for list := range lists {
			for id, _ := order.Advance(list); id != 0; id, _ = order.Advance(list) {
				if !yield(l.table.Key(id), list) {
					return
				}
			}
		}
	}
}

func (l *ledger) memoryBytes() int64 { return l.table.MemoryBytes() }

func (l *ledger) expectsLongLife() bool { return l.lastPutLasts }

func (l *ledger) prefetch(key []byte) { l.table.Prefetch(key) }

func (l *ledger) empty() {
	l.table.Reset()
	l.victims = keylist.Victims{}
}

// share returns ratio × n, held between 0 and limit. A ratio that is not a number counts as 0.
func share(n int64, ratio float64, limit int64) int64 {
	switch part := ratio * float64(n); {
	case part >= float64(limit):
		return limit
	case part > 0:
		return int64(part)
	}
	return 0
}

// lessRatio returns (1 - ratio) × n, held between 0 and n. A ratio that is not a number counts as 0.
func lessRatio(n int64, ratio float64) int64 {
	if ratio > 0 {
		return share(n, 1-ratio, n)
	}
	return n
}
