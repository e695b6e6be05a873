package hot

import "unsafe"

// shardPadding rounds a shard up to whole cache lines, so that no two share one.
const shardPadding = 64 - unsafe.Sizeof(shardState{})%64

// asIndex views mapped memory as buckets. That is safe because a bucket has no pointers and any bits are a valid
// one, and b starts a whole number of buckets into a mapping, so it is aligned.
func asIndex(b []byte) index {
	return unsafe.Slice((*bucket)(unsafe.Pointer(unsafe.SliceData(b))), len(b)/bucketBytes)
}

// address returns where mapped memory is, for system calls. Such memory never moves.
func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }
