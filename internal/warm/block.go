package warm

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// The layout of a block. docs/format.md draws it.
const (
	pageSize   = 4096
	blockPages = 16
	blockSpan  = blockPages * pageSize // what a block takes of the file
	blockLead  = 48                    // bbolt's page header, element and key, before a block's first byte
	blockSize  = blockSpan - blockLead // a block, with its header
	blockHead  = 20                    // the header: sum, id, front, carry
	blockRoom  = blockSize - blockHead // what is left for records
	kindShift  = 46                    // so that the id of a block of records and an offset fit in 64 bits together
	serialMask = blockID(1)<<kindShift - 1
)

var le = binary.LittleEndian

// A kind says what a block holds. Each kind is a stream of its own, with rising ids.
type kind int

const (
	fills  kind = iota // records, as they were put
	moves              // records that the cleaner moved
	deaths             // the places of records that are dead
	order              // the saved eviction order
	notes              // what else the eviction algorithm has saved
	kinds
)

// A blockID is a kind and a serial number from 1. No id is used twice, so the zero id means "no block".
type blockID uint64

func makeID(k kind, serial blockID) blockID { return blockID(k)<<kindShift | serial }

func (id blockID) kind() kind         { return kind(id >> kindShift) }
func (id blockID) holdsRecords() bool { return id.kind() <= moves }

// A buffer is a block in memory. Entries grow from the front and values from the back.
type buffer struct {
	data  [blockSize]byte
	id    blockID
	upTo  int64 // Tier.put after the last record that ends here
	slot  uint32
	front uint16 // where the entries end
	back  uint16 // where the values begin
	carry uint16 // the bytes at the very back that continue a value from the block before
}

func (b *buffer) room() int { return int(b.back - b.front) }

// copyFrom makes b a copy of src.
func (b *buffer) copyFrom(src *buffer) {
	b.id, b.upTo, b.slot, b.front, b.back, b.carry = src.id, src.upTo, src.slot, src.front, src.back, src.carry
	copy(b.data[:b.front], src.data[:])
	copy(b.data[b.back:], src.data[b.back:])
}

// finish writes the header, and wipes what an earlier use of the buffer left in the gap.
func (b *buffer) finish() {
	clear(b.data[b.front:b.back])
	le.PutUint64(b.data[8:], uint64(b.id))
	le.PutUint16(b.data[16:], b.front)
	le.PutUint16(b.data[18:], b.carry)
	le.PutUint64(b.data[:], xxhash.Sum64(b.data[8:b.front]))
}

// A head is the front of a stored block: its header and its entries, without the values.
type head []byte

func (h head) sum() uint64 { return le.Uint64(h) }
func (h head) front() int  { return int(le.Uint16(h[16:])) }
func (h head) carry() int  { return int(le.Uint16(h[18:])) }

// check reports whether h, cut at its front, is the sound head of block id.
func (h head) check(id blockID) error {
	if len(h) < blockHead || len(h) != h.front() || h.front()+h.carry() > blockSize ||
		blockID(le.Uint64(h[8:])) != id || h.sum() != xxhash.Sum64(h[8:]) {
		return fmt.Errorf("%w: the head of block %#x fails its checksum", ErrDamaged, id)
	}
	return nil
}

// walk calls visit for each entry of a block of records, with its place but for hash and slot.
func (h head) walk(visit func(e entry, p place)) error {
	back := blockSize - h.carry()
	for off := blockHead; off < len(h); {
		e, ok := parseEntry(h[off:])
		if !ok || off+len(e) > back {
			return fmt.Errorf("%w: a block has a bad entry at offset %d", ErrDamaged, off)
		}
		first := min(e.valueLen(), back-off-len(e))
		back -= first
		visit(e, place{
			entryOff: uint16(off), entryLen: uint16(len(e)),
			valueOff: uint16(back), firstLen: uint16(first), valueLen: uint32(e.valueLen()),
		})
		off += len(e)
	}
	return nil
}
