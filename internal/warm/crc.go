package warm

import (
	"hash/crc32"
	"unsafe"
)

// A crc is a running CRC-32, which current CPUs compute at over twice the speed of xxhash on large values.
type crc uint32

// add takes in b. On a nil crc it does nothing.
//
// Package crc32 calls through a function variable, so the compiler assumes that it keeps b, and would move every
// caller's buffer to the heap. It keeps nothing, so the pointer is hidden from that analysis. It is a pointer again
// before any call, and so before the stack can move.
func (c *crc) add(b []byte) {
	if c != nil {
		hidden := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
		b := unsafe.Slice(*(**byte)(unsafe.Pointer(&hidden)), len(b))
		*c = crc(crc32.Update(uint32(*c), crc32.IEEETable, b))
	}
}
