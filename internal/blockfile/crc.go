package blockfile

import (
	"hash/crc32"
	"unsafe"
)

// A CRC is a running CRC-32, which current CPUs compute at over twice the speed of xxhash on large values.
type CRC uint32

// Add takes in b. On a nil CRC it does nothing.
//
// Package crc32 calls through a function variable, so the compiler assumes that it keeps b, and would move every
// caller's buffer to the heap. It keeps nothing, so the pointer is hidden from that analysis. It is a pointer again
// before any call, and so before the stack can move.
func (c *CRC) Add(b []byte) {
	if c != nil {
		hidden := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
		b := unsafe.Slice(*(**byte)(unsafe.Pointer(&hidden)), len(b))
		*c = CRC(crc32.Update(uint32(*c), crc32.IEEETable, b))
	}
}
