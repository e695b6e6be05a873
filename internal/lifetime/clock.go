package lifetime

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Clock tells the time in nanoseconds since about 1970, and never goes back. It is safe for concurrent use.
//
// A reading costs one reading of the monotonic clock. That clock stops while the machine sleeps, so about once a second
// a reading also looks at the wall clock. If the wall clock is ahead, the Clock jumps forward to it. If the wall clock
// has been set back, the Clock keeps its lead over it from then on, and in later runs too.
type Clock struct {
	start     time.Time
	wall      func() time.Time
	atStart   atomic.Int64 // the time at start
	lead      atomic.Int64 // how far the Clock is ahead of the wall clock
	nextCheck atomic.Int64 // when to look at the wall clock, in nanoseconds since start
	checkMu   sync.Mutex   // held for that look
	recent    recentReading
}

const (
	checkInterval = int64(time.Second)

	// tolerance is how far the wall clock may seem to go back before it is taken to have been set back.
	tolerance = int64(time.Second)
)

// NewClock returns a Clock that follows wall, which is time.Now except in tests.
func NewClock(wall func() time.Time) *Clock {
	c := &Clock{start: time.Now(), wall: wall}
	c.atStart.Store(c.wallAtStart())
	c.recent.init(c.start)
	return c
}

// wallAtStart works out what the wall clock, as it is set now, showed at start.
// It reads the wall clock first, so that a pause between the two readings cannot push the Clock ahead.
func (c *Clock) wallAtStart() int64 {
	wall := c.wall().UnixNano()
	return wall - int64(time.Since(c.start))
}

// Now returns the time.
func (c *Clock) Now() int64 {
	elapsed := c.sinceStart()
	return c.atStart.Load() + elapsed
}

// sinceStart reads the monotonic clock. When it is time to, it also brings atStart up to date.
func (c *Clock) sinceStart() int64 {
	elapsed := int64(time.Since(c.start))
	if elapsed >= c.nextCheck.Load() {
		c.followWallClock(elapsed)
	}
	return elapsed
}

// followWallClock is for a reading that finds a check due. All such readings wait here until one of them has made it.
// Otherwise the others could still show the time from before the machine slept.
func (c *Clock) followWallClock(elapsed int64) {
	c.checkMu.Lock()
	defer c.checkMu.Unlock()
	if elapsed < c.nextCheck.Load() {
		return
	}
	behind := c.wallAtStart() + c.lead.Load() - c.atStart.Load()
	if behind > 0 {
		c.atStart.Add(behind)
	} else if behind < -tolerance {
		c.lead.Add(-behind)
	}
	c.nextCheck.Store(elapsed + checkInterval)
}

// WallTime returns what the wall clock shows when the Clock shows at.
func (c *Clock) WallTime(at int64) time.Time { return time.Unix(0, at-c.lead.Load()) }

// A Reading is what one run leaves for the next: the time, and the Clock's lead over the wall clock.
type Reading struct{ Now, Lead int64 }

// Save returns a Reading for Resume.
func (c *Clock) Save() Reading { return Reading{Now: c.Now(), Lead: c.lead.Load()} }

// Resume carries on from an earlier run. It reports false if the wall clock has gone back since, so that no age is known.
// It must be called before the Clock is shared.
func (c *Clock) Resume(saved Reading) bool {
	oldLead := c.lead.Swap(saved.Lead)
	c.atStart.Add(saved.Lead - oldLead)
	return c.Now() >= saved.Now-tolerance
}
