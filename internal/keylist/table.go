// Package keylist is the memory of the eviction algorithms: a table of keys with sizes, each on one of a few ordered lists.
//
// Entries refer to each other by number, so the collector has nothing to follow. One with a key of up to 16 bytes
// takes 32 bytes, and 11 to 17 more in the index. Freed memory is reused, and Reset gives it back.
// The index is seeded at random, and nothing that a caller can see depends on the seed.
package keylist

import (
	"hash/maphash"
	"math"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// The limits of an entry.
const (
	MaxKeyLen = math.MaxUint16
	MaxSize   = math.MaxUint32
)

// An ID names an entry until it is deleted. Zero is no entry.
type ID uint32

// An Entry is a key with its size and its place on a list.
type Entry struct {
	older, newer ID
	size         uint32
	key          storedKey
	list         uint16
}

// Size returns the size that the entry was last given.
func (e *Entry) Size() int64 { return int64(e.size) }

// List returns the number of the list that the entry is on.
func (e *Entry) List() int { return int(e.list) }

// A Table holds entries. It is not safe for concurrent use.
type Table struct {
	seed      maphash.Seed
	index     [indexShards]shard
	entries   pool[Entry]
	free      ID // a chain of deleted entries, through newer
	keys      keyStore
	lists     []list
	len, size int64  // of all lists
	scratch   []byte // the long key last put together
	paused    *Order // the Order that has to hear of changes, if any

	deleted []deletion // still in the index, until there is a batch of them or the next Find
	touched uint64     // the sum of loads that are made only to fetch memory
}

type deletion struct {
	shard *shard
	slot  slot
}

// noList is the list of a deleted entry.
const noList = math.MaxUint16

// New returns a table with lists numbered from 0 to lists-1, at most 65,535.
func New(lists int) *Table {
	return &Table{seed: maphash.MakeSeed(), lists: make([]list, lists)}
}

// Reset deletes every entry and lets go of the memory.
func (t *Table) Reset() {
	*t = *New(len(t.lists))
}

// MemoryBytes returns the memory that the entries, their keys and the index take.
func (t *Table) MemoryBytes() int64 {
	const slotBytes = 8
	bytes := t.entries.memoryBytes() + t.keys.cells.memoryBytes()
	for i := range t.index {
		bytes += int64(len(t.index[i].slots)) * slotBytes
	}
	return bytes
}

// A Hash carries the work of a Find that failed over to Add.
type Hash uint64

func (t *Table) hash(key []byte) Hash { return Hash(maphash.Bytes(t.seed, key)) }
func (t *Table) shard(h Hash) *shard  { return &t.index[h>>32%indexShards] }

// At returns an entry. The pointer is valid as long as the ID.
func (t *Table) At(id ID) *Entry {
	return t.entries.at(uint32(id))
}

// Find returns key's entry, or zero.
func (t *Table) Find(key []byte) (ID, Hash) {
	if len(t.deleted) > 0 {
		t.unindex()
	}
	h := t.hash(key)
	s := t.shard(h)
	if s.used == 0 {
		return 0, h
	}
	for i := s.home(uint32(h)); s.slots[i] != 0; i = s.after(i) {
		if v := s.slots[i]; v.tag() == uint32(h) && t.keys.equal(&t.At(v.id()).key, key) {
			return v.id(), h
		}
	}
	return 0, h
}

// Prefetch starts loading the part of the index where Find will look for key.
func (t *Table) Prefetch(key []byte) {
	h := t.hash(key)
	s := t.shard(h)
	if s.used > 0 {
		prefetch.Line(&s.slots[s.home(uint32(h))])
	}
}

// Accepts reports whether an entry is within the limits, and the table has numbers left for it: there are 2³² - 1.
func (t *Table) Accepts(key []byte, size int64) bool {
	return len(key) <= MaxKeyLen && size >= 0 && size <= MaxSize &&
		(t.free != 0 || t.entries.canGrow(1)) && t.keys.cells.canGrow(len(key))
}

// Add makes a copy of key the newest entry of a list. The table must accept it, and must not hold it. h is from Find.
func (t *Table) Add(key []byte, h Hash, size int64, list int) ID {
	id := t.free
	if id != 0 {
		t.free = t.At(id).newer
	} else {
		id = ID(t.entries.grow())
	}
	e := t.At(id)
	e.size = uint32(size)
	t.keys.store(&e.key, key)
	t.link(id, e, list)
	t.len++
	t.size += size
	t.shard(h).insert(newSlot(uint32(h), id))
	return id
}

// Delete removes an entry.
func (t *Table) Delete(id ID) {
	h := t.hash(t.Key(id))
	t.deleted = append(t.deleted, deletion{t.shard(h), newSlot(uint32(h), id)})
	if len(t.deleted) == batchLen {
		t.unindex()
	}
	e := t.At(id)
	t.unlink(id, e)
	t.len--
	t.size -= e.Size()
	t.keys.release(&e.key)
	e.list, e.newer = noList, t.free
	t.free = id
}

func (t *Table) unindex() {
	for _, d := range t.deleted {
		t.touched += uint64(d.shard.slots[d.shard.home(d.slot.tag())])
	}
	for _, d := range t.deleted {
		d.shard.remove(d.slot)
	}
	t.deleted = t.deleted[:0]
}

// Key returns an entry's key, valid until the next call of Key or the next change.
func (t *Table) Key(id ID) []byte {
	k := &t.At(id).key
	if k.len <= inlineLen {
		return k.data[:k.len:k.len]
	}
	t.scratch = t.keys.appendTo(t.scratch[:0], k)
	return t.scratch
}
