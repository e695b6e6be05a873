package hot

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
	"unsafe"
)

// shardPadding rounds a shard up to whole cache lines, so that no two share one.
const shardPadding = 64 - unsafe.Sizeof(shardState{})%64

// asIndex views mapped memory as buckets. That is safe because a bucket has no pointers and any bits are a valid
// one, and b starts a whole number of buckets into a mapping, so it is aligned.
func asIndex(b []byte) index {
	return unsafe.Slice((*bucket)(unsafe.Pointer(unsafe.SliceData(b))), len(b)/bucketBytes)
}

// address returns where mapped memory is, for system calls. Such memory never moves.
func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

// A hit is the part of a record that a read copies out, valid while the shard is locked. Its lengths were either
// written by this process or checked against the segment, so its slices need no further checks.
type hit struct {
	header
	p unsafe.Pointer // to the metadata, which the value follows; nil for a miss
}

func (r hit) meta() []byte  { return span(r.p, r.metaLen()) }
func (r hit) value() []byte { return span(unsafe.Add(r.p, r.metaLen()), r.valueLen()) }

// span is unsafe.Slice for a length from a header, which the compiler knows to be in range.
func span(p unsafe.Pointer, n int) []byte { return (*[1 << 24]byte)(p)[:n:n] }

// copyMeta copies as much of the metadata as fits. A short one goes in a move of fixed size, with the start of the
// value behind it: a store whose address depends on the record would hold up the loads of the next read.
func (r hit) copyMeta(dst []byte) {
	const short = 32
	if r.metaLen() <= short && r.valueLen() >= short && len(dst) >= short {
		to, from := (*[2][short / 2]byte)(unsafe.Pointer(&dst[0])), (*[2][short / 2]byte)(r.p)
		to[0] = from[0] // the compiler moves 16 bytes without a call
		to[1] = from[1]
	} else {
		copy(dst, r.meta())
	}
}

// lookup begins a read of the key's shard, which the caller ends, and returns the key's record as a use.
//
// A read waits for two cache misses, the bucket and the record. The fewer instructions depend on those, the sooner the
// CPU starts on the misses of the next read. So the usual hit, a record at the first slot that matches, is
// answered here without bounds checks or calls, which in a large cache takes 40% less time than the general search.
//
// That is safe because it is done only in anonymous memory, where every slot points at a whole record that this
// process wrote.
func (c *Cache) lookup(key []byte) (*shard, *readerSlot, hit) {
	if c.inFile {
		s, h := c.locate(key)
		slot, r := s.acquire(h, key, kindEntry, asUse)
		return s, slot, asHit(r)
	}
	h := hash(maphash.Bytes(c.seed, key)) & c.hashMask
	s := &c.table[uint64(h)&uint64(c.keyShards-1)]
	slot := s.beginRead()
	home := h.home(len(s.index))
	if uint(home) < uint(len(s.index)) { // an empty shard has no index
		b := &s.index[home]
		matches := b.match(h.tag())
		if matches == 0 && !b.overflowed() {
			return s, slot, hit{}
		}
		if matches != 0 {
			segmentBit := uint(bits.TrailingZeros64(matches)) & 63 // the top bit of the slot's byte
			f := *(*ref)(unsafe.Add(unsafe.Pointer(&b.refs), segmentBit/8*4))
			if f.matches(h) {
				seg := int(b.ctrl >> segmentBit & 1)
				p := unsafe.Add(unsafe.Pointer(unsafe.SliceData(s.segments[seg].buf)), f.offset())
				touchAt(p, f.stride())
				hdr := header(le.Uint64((*[headerBytes]byte)(p)[:]))
				if hdr.isLastingEntry(len(key)) && !s.needsMark(hdr, seg) &&
					unsafe.String((*byte)(unsafe.Add(p, headerBytes)), len(key)) == string(key) {
					return s, slot, hit{hdr, unsafe.Add(p, headerBytes+len(key))}
				}
			}
		}
	}
	slot, r := s.resolve(slot, h, key, kindEntry, asUse)
	return s, slot, asHit(r)
}

func asHit(r record) hit {
	if r.b == nil {
		return hit{}
	}
	return hit{r.header, unsafe.Add(unsafe.Pointer(unsafe.SliceData(r.b)), r.metaStart())}
}

// touch has the CPU fetch the first few cache lines of the record that f points at, and b starts with, all at once.
// A copy could ask for them only after the header had arrived. A stride never leads outside its record, and is
// aligned. The loads are atomic so that the compiler keeps them.
func touch(b []byte, f ref) { touchAt(unsafe.Pointer(unsafe.SliceData(b)), f.stride()) }

func touchAt(p unsafe.Pointer, stride int) {
	atomic.LoadUint32((*uint32)(unsafe.Add(p, stride)))
	atomic.LoadUint32((*uint32)(unsafe.Add(p, 2*stride)))
	atomic.LoadUint32((*uint32)(unsafe.Add(p, 3*stride)))
}
