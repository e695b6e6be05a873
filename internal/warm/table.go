package warm

import "sync/atomic"

// A block is what memory holds about one block, whether it is queued or on disk.
// Readers use the three atomic fields; the others are guarded by Tier.mu.
type block struct {
	id     atomic.Uint64 // 0 once the block is dropped: a reader checks it after each copy
	offset atomic.Int64  // in the file; 0 while the block is in memory
	next   atomic.Uint32 // the slot of the block with the next id

	live    int32  // the bytes here that belong to live records
	dead    int32  // how many deaths name this block
	open    bool   // still being appended to
	cost    int64  // the whole size of the live records that touch this block: what cleaning it would copy
	carried uint64 // the hash of the record whose value continues here
	expires int64  // no entry here is due to be swept before this
}

func (b *block) blockID() blockID { return blockID(b.id.Load()) }

const tablePage = 512

// A table holds blocks in slots that never move and are used again. It has no pointer per block.
type table struct {
	pages atomic.Pointer[[]*[tablePage]block]
	len   uint32
	free  []uint32
	slots map[blockID]uint32
}

func (t *table) at(slot uint32) *block { return &(*t.pages.Load())[slot/tablePage][slot%tablePage] }

// add gives id a slot.
func (t *table) add(id blockID, offset int64) uint32 {
	slot := t.len
	if n := len(t.free); n > 0 {
		slot, t.free = t.free[n-1], t.free[:n-1]
	} else if t.len++; slot%tablePage == 0 {
		var pages []*[tablePage]block
		if old := t.pages.Load(); old != nil {
			pages = *old
		}
		pages = append(pages, new([tablePage]block))
		t.pages.Store(&pages)
	}
	b := t.at(slot)
	b.live, b.dead, b.open, b.cost, b.carried, b.expires = 0, 0, false, 0, 0, Never
	b.offset.Store(offset)
	b.id.Store(uint64(id))
	t.slots[id] = slot
	if before, ok := t.slots[id-1]; ok {
		t.at(before).next.Store(slot)
	}
	return slot
}

func (t *table) remove(slot uint32) {
	delete(t.slots, blockID(t.at(slot).id.Swap(0)))
	t.free = append(t.free, slot)
}
