// Package crc computes the CRC-32 of package hash/crc32, and can copy the bytes in the same pass.
//
// Every value that is read from the file is copied and verified. The copy waits for memory and the checksum for the
// processor, so one loop that does both takes little longer than the copy alone.
package crc

import (
	"hash/crc32"
	"unsafe"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// stepBytes is how much Copy copies before it adds that up, where it cannot do both at once.
const stepBytes = 4096

// A Sum is a running CRC-32 with the IEEE polynomial. The zero value is that of no bytes.
type Sum uint32

// Add takes in b. On a nil Sum it does nothing.
func (s *Sum) Add(b []byte) {
	if s != nil {
		n := s.addFast(b)
		s.update(b[n:])
	}
}

// Copy copies src to dst, which is at least as long, and takes in the bytes that dst gets.
// Those are what count if src changes meanwhile. On a nil Sum it only copies.
func (s *Sum) Copy(dst, src []byte) {
	dst = dst[:len(src)]
	if s == nil {
		copy(dst, src)
		return
	}
	n := s.copyFast(dst, src)
	s.copyInSteps(dst[n:], src[n:])
}

// copyInSteps is Copy for every processor.
func (s *Sum) copyInSteps(dst, src []byte) {
	for len(src) > 0 {
		n := min(len(src), stepBytes)
		if n < len(src) { // the next step comes from memory while this one is added
			prefetch.Bytes(src[n:min(len(src), 2*n)])
		}
		copy(dst, src[:n])
		s.update(dst[:n])
		src, dst = src[n:], dst[n:]
	}
}

// update is Add by package crc32.
//
// That package calls through a function variable, so the compiler assumes that it keeps b, and would move every
// caller's buffer to the heap. It keeps nothing, so the pointer is hidden from that analysis. It is a pointer again
// before any call, and so before the stack can move.
func (s *Sum) update(b []byte) {
	hidden := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	same := unsafe.Slice(*(**byte)(unsafe.Pointer(&hidden)), len(b))
	*s = Sum(crc32.Update(uint32(*s), crc32.IEEETable, same))
}
