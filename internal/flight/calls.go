package flight

import "golang.org/x/sync/singleflight"

// calls is singleflight, which runs one function for all who ask for a key at once, and hands each of them its result.
type calls[T any] struct {
	group singleflight.Group
}

// A delivery brings the outcome of a flight to one of its waiters.
type delivery <-chan singleflight.Result

// join returns the delivery of f's outcome. The first call for a key, or the first since forget, runs f on a new goroutine.
func (c *calls[T]) join(f *Flight[T]) delivery {
	return c.group.DoChan(f.key, func() (any, error) {
		if !f.load.batch {
			growStack()
		}
		return f.run(), nil
	})
}

// growStack makes the runtime give the calling goroutine a stack of 8 KiB, which is what a load needs with a simple Store.
//
// A new goroutine has 2 KiB. The runtime doubles that by moving the stack, at a cost for each call that is under way.
// Two such moves deep inside a load took a third of a miss. One move here, under four calls, takes far less.
//
//go:noinline
func growStack() {
	var frame [5 << 10]byte
	keep(frame[:])
}

// keep stops the compiler from leaving out a variable.
//
//go:noinline
func keep([]byte) {}

// forget makes the next join for key the first. Those who have joined still get their outcome.
func (c *calls[T]) forget(key string) { c.group.Forget(key) }

// runAlone runs f on a new goroutine for a single waiter, whatever other flight its key has.
func runAlone[T any](f *Flight[T]) delivery {
	result := make(chan singleflight.Result, 1)
	go func() { result <- singleflight.Result{Val: f.run()} }()
	return result
}

// unpack returns what a delivery has brought, and whether others got it too.
func unpack[T any](r singleflight.Result) (outcome *Outcome[T], shared bool) {
	return r.Val.(*Outcome[T]), r.Shared
}
