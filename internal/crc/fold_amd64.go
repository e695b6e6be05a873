package crc

import (
	"encoding/binary"

	"golang.org/x/sys/cpu"
)

// A CRC is the remainder of a division of polynomials. So a run of bytes can be folded into a window of 128 that leaves
// the same remainder: move the window up by its own length, with a multiplication, and add the next 128 bytes.
// Package crc32 then works out the CRC of the window.
type window [128]byte

// minFoldBytes is the length from which folding is worth that last step.
const minFoldBytes = 2048

var (
	canFold = cpu.X86.HasAVX2 && cpu.X86.HasVPCLMULQDQ

	// With AVX-512, package crc32 folds twice as much at a time as we do. Without it, half as much.
	foldsFaster = canFold && !cpu.X86.HasAVX512VPCLMULQDQ
)

// fold folds b into w. Its length is a multiple of the window's, and not 0.
//
//go:noescape
func fold(w *window, b []byte)

// foldAndCopy is fold of src, which it also copies to dst. It reads each byte once.
//
//go:noescape
func foldAndCopy(w *window, src, dst []byte)

// addFast is Add for as much of the start of b as suits this processor. It returns that length.
func (s *Sum) addFast(b []byte) int {
	if !foldsFaster || len(b) < minFoldBytes {
		return 0
	}
	n := len(b) - len(b)%len(window{})
	w := window(b)
	s.begin(&w)
	fold(&w, b[len(w):n])
	s.end(&w)
	return n
}

// copyFast is Copy for as much of the start of src as suits this processor. It returns that length.
func (s *Sum) copyFast(dst, src []byte) int {
	if !canFold || len(src) < minFoldBytes {
		return 0
	}
	n := len(src) - len(src)%len(window{})
	w := window(src)
	copy(dst, w[:])
	s.begin(&w)
	foldAndCopy(&w, src[len(w):n], dst[len(w):n])
	s.end(&w)
	return n
}

// begin adds the remainder so far to w, which holds the next bytes. A Sum is the complement of its remainder.
func (s *Sum) begin(w *window) {
	first := binary.LittleEndian.Uint32(w[:])
	binary.LittleEndian.PutUint32(w[:], first^^uint32(*s))
}

// end makes s the Sum of all that has been folded into w.
func (s *Sum) end(w *window) {
	*s = ^Sum(0)
	s.update(w[:])
}
