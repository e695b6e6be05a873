package warm

import (
	"sync/atomic"
	"unsafe"

	"github.com/readthrough/readthrough/internal/blockfile"
)

// A block is what memory holds about one block, whether it is queued or on disk.
// Readers use the first four fields without a lock. The others are guarded by Tier.mu.
type block struct {
	liveID    atomic.Uint64 // the id, or 0 once the block is dropped: a reader checks it after each copy
	offset    atomic.Int64  // in the file; 0 while the block is read from memory
	next      atomic.Uint32 // the slot of the block with the next id
	residency blockfile.Residency

	name    blockfile.Name // Seq is 0 until the block is in the file
	open    bool           // still being appended to
	listing uint16         // the length of its listing in the summary
	summary blockID        // the summary block that lists it, if any
	live    int32          // the bytes here that are charged to live records, or in a summary those of live listings
	deaths  int32          // how many deaths in the journal are needed for this block
	cost    int64          // the whole size of the live records that touch this block: what cleaning it would copy
	carried uint64         // the hash of the record whose value continues here
	expires int64          // no entry here is due to be swept before this
}

// id returns the block's id, or 0 if it has been dropped.
func (b *block) id() blockID { return blockID(b.liveID.Load()) }

// A blockRef names one block for good: a slot is used again, but an id is not.
type blockRef struct {
	slot uint32
	id   blockID
}

const (
	tablePage = 512

	// tableWindow is how many slots are looked at under one hold of the lock.
	tableWindow = 8192

	// mapBytes is roughly what a block takes in table.slots and in a map that bbolt keeps of what it has allocated.
	mapBytes = 60
)

// A table holds blocks in slots that never move and are used again. It has no pointer per block.
//
// A block is live from add to drop. It keeps its slot until forget, which is when it has left the file.
type table struct {
	pages atomic.Pointer[[]*[tablePage]block]
	len   uint32
	free  []uint32
	slots map[blockID]uint32 // of dropped blocks too
	live  int
}

func (t *table) at(slot uint32) *block { return &(*t.pages.Load())[slot/tablePage][slot%tablePage] }

// isLive reports whether r has not been dropped. It needs no lock.
func (t *table) isLive(r blockRef) bool { return t.at(r.slot).id() == r.id }

// find returns the block id, if it is live.
func (t *table) find(id blockID) (blockRef, bool) {
	slot, ok := t.slots[id]
	r := blockRef{slot, id}
	return r, ok && t.isLive(r)
}

// add gives id a slot.
func (t *table) add(id blockID) uint32 {
	slot := t.addUnlinked(id)
	t.slots[id] = slot
	if before, ok := t.slots[id-1]; ok {
		t.at(before).next.Store(slot)
	}
	return slot
}

// addUnlinked gives id a slot, and leaves it to the caller to enter that in slots and in the block before.
func (t *table) addUnlinked(id blockID) uint32 {
	slot := t.newSlot()
	b := t.at(slot)
	b.name = blockfile.Name{ID: uint64(id)}
	b.open, b.listing, b.summary = false, 0, 0
	b.live, b.deaths, b.cost, b.carried = 0, 0, 0, 0
	b.expires = Never
	b.residency.Forget()
	b.offset.Store(0)
	b.liveID.Store(uint64(id))
	t.live++
	return slot
}

func (t *table) newSlot() uint32 {
	if last := len(t.free) - 1; last >= 0 {
		slot := t.free[last]
		t.free = t.free[:last]
		return slot
	}
	if t.len%tablePage == 0 {
		var pages []*[tablePage]block
		if old := t.pages.Load(); old != nil {
			pages = *old
		}
		pages = append(pages, new([tablePage]block))
		t.pages.Store(&pages)
	}
	t.len++
	return t.len - 1
}

func (t *table) drop(slot uint32) {
	t.at(slot).liveID.Store(0)
	t.live--
}

func (t *table) forget(slot uint32) {
	delete(t.slots, blockID(t.at(slot).name.ID))
	t.free = append(t.free, slot)
}

func (t *table) heapBytes() int64 { return int64(t.len) * int64(unsafe.Sizeof(block{})+mapBytes) }
