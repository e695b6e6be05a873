// Package prefetch asks the CPU for memory ahead of its use, so that several cache misses are waited for at once.
// With millions of entries, those waits are most of what an index costs.
package prefetch

import "unsafe"

// Line starts loading the cache line at p. It is only a hint: it reads nothing and cannot fault, whatever p is.
func Line[T any](p *T) { line(unsafe.Pointer(p)) }

// Bytes is Line for all of b.
func Bytes(b []byte) { lines(unsafe.SliceData(b), len(b)) }
