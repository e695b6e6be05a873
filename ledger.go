package readthrough

import (
	"iter"

	"github.com/readthrough/readthrough/internal/keylist"
)

// ledger is what the built-in algorithms have in common.
type ledger struct {
	capacity int64
	table    *keylist.Table
	victims  keylist.Victims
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

// condemn adds an entry to the victims. The caller then deletes it or makes it a ghost.
func (l *ledger) condemn(id keylist.ID) {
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
func (l *ledger) listed(lists int) iter.Seq2[[]byte, int] {
	return func(yield func([]byte, int) bool) {
		for list, ids := range l.table.Order(lists) {
			for i, id := range ids {
				if l.table.Ahead(ids[i:]); !yield(l.table.Key(id), list) {
					return
				}
			}
		}
	}
}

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
