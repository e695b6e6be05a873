// Package processor tells a goroutine which of the scheduler's processors it is running on. Memory that is chosen
// by that number stays in one core's cache, however many goroutines use it.
package processor

import _ "unsafe" // for go:linkname

// ID returns the number of the processor that runs the caller, from 0 to less than GOMAXPROCS.
// The goroutine can move to another processor at any moment, so the number is only a hint:
// what it selects must still be safe for concurrent use.
func ID() int {
	id := procPin()
	procUnpin()
	return id
}

// These are the calls with which sync.Pool finds its own processor, and going through a Pool costs several times as much.
// The runtime keeps both for outside packages, with these signatures: see https://go.dev/issue/67401.

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()
