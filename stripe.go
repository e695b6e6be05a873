package readthrough

import "unsafe"

const (
	stripeBits = 8
	cacheLine  = 64
)

// stripeOf picks one of the stripes that hits write to, so that cores seldom share a cache line.
// It hashes where the goroutine's stack is, which is the cheapest thing that tells goroutines apart.
// The address is only a number here, and is never turned back into a pointer.
func stripeOf() uint8 {
	var local byte
	return uint8(uint32(uintptr(unsafe.Pointer(&local))>>11) * 0x9E3779B1 >> (32 - stripeBits))
}
