package hot

import "math/bits"

// A hash has a field for each use, so that the uses are independent. From the low end: 14 bits choose the shard,
// and 7 are the tag. Bits 23 to 31 are the check, and the top 32 choose the bucket.
type hash uint64

const (
	shardBits = 14
	tagMask   = 0x7f
)

// tag is never 0, which marks a free slot.
func (h hash) tag() uint64 { return max(uint64(h>>shardBits)&tagMask, 1) }

// home returns the bucket at which a search starts. It scales the hash, so the number of buckets can be any.
func (h hash) home(buckets int) int { return int(uint64(h>>32) * uint64(buckets) >> 32) }

// A ref is where a record is in its segment. From the low end: 19 bits of offset in units of recordAlign, 4 bits
// of stride in units of strideUnit, and the hash's check.
type ref uint32

const (
	offsetBits  = 21 // of an offset in bytes
	strideShift = 19
	checkShift  = 23

	offsetMask ref = 1<<strideShift - 1
	checkMask  ref = 1<<32 - 1<<checkShift

	strideUnit = 8
	maxStride  = 15
)

func newRef(h hash, offset, size int) ref {
	stride := min((size-recordAlign)/3/strideUnit, maxStride)
	return ref(h)&checkMask | ref(stride)<<strideShift | ref(offset/recordAlign)
}

// matches reports whether f has h's check.
func (f ref) matches(h hash) bool { return f^ref(h) < 1<<checkShift }

func (f ref) offset() int { return int(f&offsetMask) * recordAlign }

// stride is at most a third of the record's size, so that a reader can fetch the record before it has the header.
func (f ref) stride() int { return int(f>>strideShift&maxStride) * strideUnit }

// A bucket is half a cache line of slots, each of which points at a live record.
//
// Bytes 0 to 5 of ctrl belong to the slots: the tag in the low 7 bits, 0 if the slot is free, and the record's
// segment in the top bit. Bytes 6 and 7 count, for each segment, the records that found this bucket full and
// went on to a later one. A search ends where both are 0, so a removal needs no tombstone, and a whole segment
// is forgotten by changing one word a bucket.
type bucket struct {
	ctrl uint64
	refs [bucketSlots]ref
}

const (
	bucketSlots = 6
	bucketBytes = 32

	// These repeat a byte for each slot, so that one operation on ctrl works on all six.
	slotOnes = 0x0101_0101_0101
	slotTags = tagMask * slotOnes
	slotTops = 0x80 * slotOnes

	overflowShift = 8 * bucketSlots
	maxOverflow   = 0xff
)

// match returns a set of slots: the top bit of each slot's byte whose tag is the one given.
func (b *bucket) match(tag uint64) uint64 {
	differences := (b.ctrl ^ tag*slotOnes) & slotTags
	return ^(differences + slotTags) & slotTops // the sum carries into the top bit unless the difference is 0
}

func (b *bucket) free() uint64   { return b.match(0) }
func (b *bucket) filled() uint64 { return b.free() ^ slotTops }

func firstSlot(slots uint64) int        { return bits.TrailingZeros64(slots) / 8 }
func dropFirstSlot(slots uint64) uint64 { return slots & (slots - 1) }

func (b *bucket) segment(slot int) int { return int(b.ctrl>>(8*slot+7)) & 1 }

// overflowed reports whether a search must go on to the next bucket.
func (b *bucket) overflowed() bool { return b.ctrl>>overflowShift != 0 }

// countOverflow adds 1 or -1 to a segment's count. A count that reaches maxOverflow stays there until the sweep.
func (b *bucket) countOverflow(seg int, delta int64) {
	shift := overflowShift + 8*seg
	if uint8(b.ctrl>>shift) != maxOverflow {
		b.ctrl += uint64(delta << shift)
	}
}

// An index is an open-addressed table of one shard's live records. It holds no pointers, so it can lie outside
// the Go heap. It holds no keys either: a search compares the key in the record.
type index []bucket

// A position is a slot's number, counted in eights to a bucket.
type position int

func newPosition(bucket, slot int) position { return position(8*bucket + slot) }

func (p position) bucket() int { return int(p / 8) }
func (p position) slot() int   { return int(p % 8) }

// indexCapacity is how many records an index of so many buckets takes: three quarters of its slots.
func indexCapacity(buckets int) int { return buckets * bucketSlots * 3 / 4 }

func (x index) next(i int) int {
	if i+1 == len(x) {
		return 0
	}
	return i + 1
}

func (x index) segment(p position) int { return x[p.bucket()].segment(p.slot()) }

// insert adds a record whose key is not in x. There must be a free slot.
func (x index) insert(h hash, seg int, f ref) {
	for i := h.home(len(x)); ; i = x.next(i) {
		b := &x[i]
		if free := b.free(); free != 0 {
			slot := firstSlot(free)
			b.ctrl |= (h.tag() | uint64(seg)<<7) << (8 * slot)
			b.refs[slot] = f
			return
		}
		b.countOverflow(seg, 1)
	}
}

// remove frees the slot at p, which was filled under h.
func (x index) remove(h hash, p position) {
	seg := x.segment(p)
	x[p.bucket()].ctrl &^= 0xff << (8 * p.slot())
	for i := h.home(len(x)); i != p.bucket(); i = x.next(i) {
		x[i].countOverflow(seg, -1)
	}
}

// sweep frees every slot that points into seg, and clears seg's counts.
func (x index) sweep(seg int) {
	flip := uint64(1-seg) * slotTops // turns the top bits on for the slots of seg
	count := uint64(maxOverflow) << (overflowShift + 8*seg)
	for i := range x {
		tops := (x[i].ctrl ^ flip) & slotTops
		wholeBytes := (tops >> 7) * 0xff
		x[i].ctrl &^= wholeBytes | count
	}
}
