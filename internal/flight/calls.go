package flight

import (
	"encoding/binary"
	"strings"

	"golang.org/x/sync/singleflight"
)

// calls is singleflight, which runs a flight once for all who ask for it at the same time, and hands each of them its outcome.
//
// A call is named by its key and a serial number. So a read that comes after an invalidation, and starts a new flight,
// can never share the call of an older one.
type calls[T any] struct {
	group  singleflight.Group
	serial uint64 // guarded by Group.mu
}

// A delivery brings the outcome of a flight to a read that has joined it.
type delivery <-chan singleflight.Result

// newName returns the name of a new call, which starts with key. Group.mu is held.
func (c *calls[T]) newName(key []byte) string {
	c.serial++
	var serial [8]byte
	binary.LittleEndian.PutUint64(serial[:], c.serial)
	var name strings.Builder
	name.Grow(len(key) + len(serial))
	name.Write(key)
	name.Write(serial[:])
	return name.String()
}

// do runs f on the caller's goroutine, or waits for the call that is running it already.
func (c *calls[T]) do(f *Flight[T]) {
	_, _, _ = c.group.Do(f.name, func() (any, error) { return f.run(), nil }) // the outcome is in f too
}

// join returns the delivery of f's outcome. If no call is running f yet, it starts one on a new goroutine.
func (c *calls[T]) join(f *Flight[T]) delivery {
	return c.group.DoChan(f.name, func() (any, error) { return f.run(), nil })
}

// unpack returns what a delivery has brought.
func unpack[T any](r singleflight.Result) *Outcome[T] { return r.Val.(*Outcome[T]) }
