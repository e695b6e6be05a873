package warm

import (
	"hash/crc32"
	"unsafe"
)

// crc returns the CRC-32 of b, which current CPUs compute at over twice the speed of xxhash on large values.
//
// Package crc32 calls through a function variable, so the compiler assumes that it keeps b, and would move every
// caller's buffer to the heap. It keeps nothing, so the pointer is hidden from that analysis. It is a pointer again
// before any call, and so before the stack can move.
func crc(b []byte) uint32 {
	hidden := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	return crc32.ChecksumIEEE(unsafe.Slice(*(**byte)(unsafe.Pointer(&hidden)), len(b)))
}
