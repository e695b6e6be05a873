package readthrough

import (
	"sync/atomic"
	"time"
)

// A clock tells the time in nanoseconds since 1970, and never goes back. It costs one reading of the monotonic clock.
// About once a second it catches up with the wall clock, which also runs while the machine sleeps.
type clock struct {
	start   time.Time
	wall    func() time.Time
	origin  atomic.Int64 // the time at start
	checkAt atomic.Int64 // since start
}

// clockSlack is how far the wall clock may go back between two runs before it is taken for a jump.
const clockSlack = int64(time.Second)

func (c *clock) init(wall func() time.Time) {
	c.origin.Store(wall().UnixNano())
	c.start, c.wall = time.Now(), wall
}

func (c *clock) now() int64 {
	since := int64(time.Since(c.start))
	if at := c.checkAt.Load(); since >= at && c.checkAt.CompareAndSwap(at, since+int64(time.Second)) {
		// The wall clock is read first, so that a pause between the two readings cannot push this clock ahead.
		if origin := c.wall().UnixNano() - int64(time.Since(c.start)); origin > c.origin.Load() {
			c.origin.Store(origin)
		}
	}
	return c.origin.Load() + since
}
