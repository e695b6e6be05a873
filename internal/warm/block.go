package warm

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/blockfile"
	"github.com/readthrough/readthrough/internal/prefetch"
)

// The layout of a block. docs/format.md draws it.
const (
	pageSize   = blockfile.PageSize
	blockSpan  = blockfile.BlockSpan
	blockSize  = blockfile.BlockSize
	headerSize = 20 // checksum, id, used bytes, carried bytes
	blockRoom  = blockSize - headerSize
	kindShift  = 46 // so that the id of a block of records and an offset fit in 63 bits together
	serialMask = 1<<kindShift - 1
)

var le = binary.LittleEndian

// A kind says what a block holds. Each kind is a stream of its own, with rising ids.
type kind int

const (
	fills     kind = iota // records, as they were put
	moves                 // records that the cleaner moved, and others that are likely to live long
	deaths                // the journal of records and blocks that are dead
	order                 // the saved eviction order
	notes                 // what else the eviction algorithm has saved
	summaries             // the listings of blocks of records
	kinds
)

// A blockID is a kind and a serial number from 1. No id is used twice, so the zero id means "no block".
type blockID uint64

func makeID(k kind, serial uint64) blockID { return blockID(k)<<kindShift | blockID(serial) }

func (id blockID) kind() kind         { return kind(id >> kindShift) }
func (id blockID) serial() uint64     { return uint64(id) & serialMask }
func (id blockID) holdsRecords() bool { return id.kind() <= moves }

// A layout says how a block of records is arranged.
type layout uint8

const (
	// currentLayout has the carried bytes first, and then each entry with its value right behind it.
	currentLayout layout = iota

	// v1Layout has the entries at the front, and the values and the carried bytes from the back. It is only read.
	v1Layout
)

func (y layout) size() int {
	if y == v1Layout {
		return blockfile.V1BlockSize
	}
	return blockSize
}

func (y layout) room() int { return y.size() - headerSize }

// carryOffset returns where a block has the n bytes that continue a value from the block before.
func (y layout) carryOffset(n int) int {
	if y == v1Layout {
		return y.size() - n
	}
	return headerSize
}

// salt returns what is mixed into the checksum of each record that begins in block id.
// With it, an old record fails its check where the disk has lost the write of a newer block.
func (y layout) salt(id blockID) uint32 {
	if y == v1Layout {
		return 0
	}
	return uint32(uint64(id) * 0x9E3779B97F4A7C15 >> 32)
}

// A placer works out where each record of a block is, from the lengths of those before it.
type placer struct {
	layout      layout
	front, back int // the bounds of what is still free
}

func newPlacer(y layout, carry int) placer {
	if y == v1Layout {
		return placer{layout: y, front: headerSize, back: y.size() - carry}
	}
	return placer{layout: y, front: headerSize + carry, back: y.size()}
}

// next returns the place of the next record, without hash and slot. It reports false if the entry does not fit.
func (c *placer) next(entryLen, valueLen int) (place, bool) {
	p := place{entryOff: uint16(c.front), entryLen: uint16(entryLen), valueLen: uint32(valueLen)}
	c.front += entryLen
	if c.front > c.back {
		return place{}, false
	}
	firstLen := min(valueLen, c.back-c.front)
	p.firstLen = uint16(firstLen)
	if c.layout == v1Layout {
		c.back -= firstLen
		p.valueOff = uint16(c.back)
	} else {
		p.valueOff = uint16(c.front)
		c.front += firstLen
	}
	return p, true
}

// A buffer is a block that is still to be committed. What has been appended to it does not change.
type buffer struct {
	data    [blockSize]byte
	id      blockID
	slot    uint32
	used    int     // with the header
	carry   int     // the bytes that continue a value from the block before
	upTo    int64   // Tier.queuedBytes after the last record that ends here
	listing listing // of a block of records, after finish
}

func (b *buffer) room() int { return blockSize - b.used }

// append copies as much of data as fits, and returns how much that is.
func (b *buffer) append(data []byte) int {
	n := copy(b.data[b.used:], data)
	b.used += n
	return n
}

// prefetchRoom starts loading the memory that the next record will be copied to.
func (b *buffer) prefetchRoom() {
	const smallRecord = 384
	prefetch.Bytes(b.data[b.used:min(b.used+smallRecord, blockSize)])
}

func (b *buffer) copyFrom(src *buffer) {
	b.id, b.slot, b.used, b.carry, b.upTo = src.id, src.slot, src.used, src.carry, src.upTo
	copy(b.data[headerSize:], src.data[headerSize:src.used])
}

// finish writes the header, and wipes what an earlier use of the buffer left behind the content.
func (b *buffer) finish() error {
	clear(b.data[b.used:])
	le.PutUint64(b.data[8:], uint64(b.id))
	le.PutUint16(b.data[16:], uint16(b.used))
	le.PutUint16(b.data[18:], uint16(b.carry))
	summed := b.data[8:b.used]
	if b.id.holdsRecords() {
		var err error
		b.listing, err = image{id: b.id, carry: b.carry, data: b.data[:b.used]}.appendListing(b.listing[:0])
		if err != nil {
			return err
		}
		summed = b.listing
	}
	le.PutUint64(b.data[:], xxhash.Sum64(summed))
	return nil
}

// An image is a copy of the used part of a block. For records in v1Layout that is only the entries.
type image struct {
	id     blockID
	layout layout
	carry  int
	data   []byte
	stored bool // it comes from the file, so data begins with a header, and may be damaged
}

// parseImage takes the front of a stored block, which must have all the bytes that its header says are used.
func parseImage(id blockID, y layout, data []byte) (image, error) {
	used, carry := usedBytes(data), int(le.Uint16(data[18:]))
	if blockID(le.Uint64(data[8:])) != id || used < headerSize || used > len(data) || carry > y.room() {
		return image{}, fmt.Errorf("%w: block %#x has a bad header", ErrDamaged, id)
	}
	return image{id: id, layout: y, carry: carry, data: data[:used], stored: true}, nil
}

func usedBytes(header []byte) int { return int(le.Uint16(header[16:])) }

// sum returns the checksum in the header of a stored block.
func (m image) sum() uint64 { return le.Uint64(m.data) }

// content returns a checked copy of what the block holds: its listing if that is records, or else all its bytes.
func (m image) content() ([]byte, error) {
	if !m.id.holdsRecords() {
		return append([]byte{}, m.data[headerSize:]...), m.checkSum(m.data[8:])
	}
	listed, err := m.appendListing(nil)
	if err != nil {
		return nil, err
	}
	if m.layout == v1Layout {
		return listed, m.checkSum(m.data[8:])
	}
	return listed, m.checkSum(listed)
}

func (m image) checkSum(summed []byte) error {
	if m.stored && xxhash.Sum64(summed) != m.sum() {
		return fmt.Errorf("%w: block %#x fails its checksum", ErrDamaged, m.id)
	}
	return nil
}

// eachEntry calls visit for each entry of a block of records, with its place but for hash and slot.
func (m image) eachEntry(visit func(e entry, p place)) error {
	placer := newPlacer(m.layout, m.carry)
	for placer.front < len(m.data) {
		offset := placer.front
		e, ok := parseEntry(m.data[offset:])
		var p place
		if ok {
			p, ok = placer.next(len(e), e.valueLen())
		}
		if !ok {
			return fmt.Errorf("%w: block %#x has a bad entry at offset %d", ErrDamaged, m.id, offset)
		}
		visit(e, p)
	}
	return nil
}
