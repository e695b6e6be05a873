package hot

import "math/bits"

// A hash has a field for each use, so that they are independent. From the low end: 14 bits choose the shard,
// 7 are the tag, and the top 32 choose the bucket. The 9 below those are the check.
type hash uint64

const shardBits = 14

func (h hash) tag() uint64          { return max(uint64(h>>shardBits)&0x7f, 1) }
func (h hash) home(buckets int) int { return int(uint64(h>>32) * uint64(buckets) >> 32) }

// A ref is where a record is in its segment. From the low end: 19 bits of offset in units of recordAlign, 4 bits
// of stride in units of 8, and the hash's check.
type ref uint32

const (
	offsetBits  = 21
	strideShift = 19
	checkShift  = 23
)

func newRef(h hash, offset, size int) ref {
	stride := min((size-recordAlign)/3/8, 15)
	return ref(h)>>checkShift<<checkShift | ref(stride)<<strideShift | ref(offset/recordAlign)
}

func (f ref) matches(h hash) bool { return f^ref(h) < 1<<checkShift }
func (f ref) offset() int         { return int(f&(1<<strideShift-1)) * recordAlign }

// stride is at most a third of the record's size, so that a reader can fetch the record before it has the header.
func (f ref) stride() int { return int(f>>strideShift&15) * 8 }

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

	slotOnes   = 0x0101_0101_0101
	slotTags   = 0x7f * slotOnes
	slotTops   = 0x80 * slotOnes
	passedBits = 8 * bucketSlots
)

// match returns the top bit of each slot's byte whose tag is the one given.
func (b *bucket) match(tag uint64) uint64 {
	return ^((b.ctrl^tag*slotOnes)&slotTags + slotTags) & slotTops
}

func firstSlot(matches uint64) int { return bits.TrailingZeros64(matches) / 8 }

func (b *bucket) segment(slot int) int { return int(b.ctrl>>(8*slot+7)) & 1 }

// passed reports whether a search must go on to the next bucket.
func (b *bucket) passed() bool { return b.ctrl>>passedBits != 0 }

// countPassed adds 1 or -1 to a segment's count. A count that reaches 255 stays there until the sweep.
func (b *bucket) countPassed(seg int, delta int64) {
	if shift := passedBits + 8*seg; uint8(b.ctrl>>shift) != 0xff {
		b.ctrl += uint64(delta << shift)
	}
}

// An index is an open-addressed table of one shard's live records. It holds no pointers.
type index []bucket

// A position is a slot's number, counted in eights to a bucket.
type position int

// indexCapacity is how many records an index of so many buckets takes: three quarters of its slots.
func indexCapacity(buckets int) int { return buckets * bucketSlots * 3 / 4 }

func (x index) next(i int) int {
	if i++; i == len(x) {
		return 0
	}
	return i
}

func (x index) segment(p position) int { return x[p/8].segment(int(p % 8)) }

// insert adds a record whose key is not in x. There must be a free slot.
func (x index) insert(h hash, seg int, f ref) {
	for i := h.home(len(x)); ; i = x.next(i) {
		b := &x[i]
		if free := b.match(0); free != 0 {
			slot := firstSlot(free)
			b.ctrl |= (h.tag() | uint64(seg)<<7) << (8 * slot)
			b.refs[slot] = f
			return
		}
		b.countPassed(seg, 1)
	}
}

// remove frees the slot at p, which was filled under h, and returns the segment that it pointed into.
func (x index) remove(h hash, p position) int {
	at, slot, seg := int(p/8), int(p%8), x.segment(p)
	x[at].ctrl &^= 0xff << (8 * slot)
	for i := h.home(len(x)); i != at; i = x.next(i) {
		x[i].countPassed(seg, -1)
	}
	return seg
}

// sweep frees every slot that points into seg.
func (x index) sweep(seg int) {
	flip, count := uint64(1-seg)*slotTops, uint64(0xff)<<(passedBits+8*seg)
	for i := range x {
		ctrl := x[i].ctrl
		x[i].ctrl = ctrl &^ ((ctrl^flip)&slotTops>>7*0xff | count)
	}
}
