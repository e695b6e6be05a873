package readthrough

import (
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough/internal/warm"
)

// A clock tells the time in nanoseconds since about 1970, and never goes back. It costs one reading of the monotonic clock.
// About once a second it looks at the wall clock, which also runs while the machine sleeps. It follows that forward,
// and when that is set back, it stays ahead from then on, in later runs too.
type clock struct {
	start   time.Time
	wall    func() time.Time
	origin  atomic.Int64 // the time at start
	lead    atomic.Int64 // over the wall clock
	checkAt atomic.Int64 // since start
}

// clockSlack is how far the wall clock may seem to go back before that is taken for a jump.
const clockSlack = int64(time.Second)

func (c *clock) init(wall func() time.Time) {
	c.start, c.wall = time.Now(), wall
	c.origin.Store(c.wallOrigin())
}

// wallOrigin reads the wall clock first, so that a pause between the two readings cannot push this clock ahead.
func (c *clock) wallOrigin() int64 { return c.wall().UnixNano() - int64(time.Since(c.start)) }

func (c *clock) now() int64 {
	since := int64(time.Since(c.start))
	if at := c.checkAt.Load(); since >= at && c.checkAt.CompareAndSwap(at, since+int64(time.Second)) {
		if behind := c.wallOrigin() + c.lead.Load() - c.origin.Load(); behind > 0 {
			c.origin.Add(behind)
		} else if behind < -clockSlack {
			c.lead.Add(-behind)
		}
	}
	return c.origin.Load() + since
}

func (c *clock) wallTime(at int64) time.Time { return time.Unix(0, at-c.lead.Load()) }

func (c *clock) save() warm.Clock { return warm.Clock{Now: c.now(), Lead: c.lead.Load()} }

// resume carries on from an earlier run, and reports false if the wall clock has gone back since.
func (c *clock) resume(saved warm.Clock) bool {
	c.origin.Add(saved.Lead - c.lead.Swap(saved.Lead))
	return c.now() >= saved.Now-clockSlack
}
