// Package stripe spreads goroutines over the copies of a counter or a buffer, so that cores seldom write to one cache line.
package stripe

import "unsafe"

const (
	bits = 8

	// Count is the number of stripes.
	Count = 1 << bits

	// CacheLine is the size in bytes that a copy should be padded with.
	CacheLine = 64
)

// An ID names one of Count stripes.
type ID uint8

// Current returns the stripe of the calling goroutine. It may differ from call to call, and two goroutines may have the same.
//
// It hashes where the goroutine's stack is, which is the cheapest thing that tells goroutines apart. That is safe,
// since the address is only a number here and is never turned back into a pointer.
func Current() ID {
	const (
		smallestStackBits = 11
		goldenRatio       = 0x9E3779B1 // a multiplier that spreads neighbouring numbers evenly
	)
	var local byte
	stack := uint32(uintptr(unsafe.Pointer(&local)) >> smallestStackBits)
	return ID(stack * goldenRatio >> (32 - bits))
}
