package lifetime

import (
	"sync"
	"sync/atomic"
	"time"
)

// A recentReading lets most hits with a TTL do without a reading of the clock, which is the dearest step of a hot hit.
//
// A goroutine that stored the time now and then would not do: nothing bounds how late it runs, so an entry could be
// served after its deadline. Here each hit proves for itself that the stored reading is recent, with the processor's
// cycle counter. If fewer than maxCycles have passed since the reading, then less than maxLag has. Only an entry that
// is still fresh maxLag after the reading is judged by it. Every other entry is judged by the clock.
//
// The shortcut is used only where the kernel works out the monotonic clock from the same counter. So it gives
// the answer that the clock would give:
//   - A thread may move to another core. The kernel has checked that the counter is the same on all of them.
//   - A virtual machine may be paused or moved. Its counter and its monotonic clock stop, or jump, together.
//   - A machine that has slept may start the counter again from 0. The reading then looks very old, and is not used.
//     Long before the counter could come back to its old value, a timer has dropped the reading.
//   - The Clock may jump forward to the wall clock. The reading is kept as a time since the Clock's start, so it jumps too.
type recentReading struct {
	usable bool
	cycles atomic.Uint64 // the counter, just before the clock was read
	latest atomic.Int64  // that reading + maxLag, since the Clock's start; or Never, if there is no reading

	mu     sync.Mutex  // held to renew the reading, so that an older one cannot replace a newer
	expiry *time.Timer // drops a reading that is not renewed within maxLag
}

const (
	maxCycles = 1 << 21                // about a millisecond
	maxLag    = 100 * time.Millisecond // more than maxCycles for any counter of over 21 MHz
)

// init is given a reading of time.Now. In a testing/synctest bubble that has no monotonic part, and time passes
// without cycles.
func (r *recentReading) init(now time.Time) {
	inBubble := now == now.Round(0) //nolint:staticcheck // Equal ignores the monotonic part
	r.usable = !inBubble && clockRunsOnCycleCounter()
	r.drop()
	if r.usable {
		r.expiry = time.AfterFunc(maxLag, r.drop)
	}
}

func (r *recentReading) drop() { r.latest.Store(Never) }

// isYoungerThan reports whether what was born at the given time is less than age old now.
func (c *Clock) isYoungerThan(born int64, age time.Duration) bool {
	r := &c.recent
	if r.usable {
		// renewRecent stores latest before cycles, and they are loaded the other way round. So latest is never the older.
		isRecent := cycleCounter()-r.cycles.Load() < maxCycles
		latest := r.latest.Load()
		if !isRecent {
			c.renewRecent()
		} else if latest != Never && max(0, c.atStart.Load()+latest-born) < int64(age) {
			return true
		}
	}
	return max(0, c.Now()-born) < int64(age)
}

// renewRecent takes a new reading, unless another goroutine is doing so.
func (c *Clock) renewRecent() {
	r := &c.recent
	if !r.mu.TryLock() {
		return
	}
	defer r.mu.Unlock()
	cycles := cycleCounter()
	r.latest.Store(c.sinceStart() + int64(maxLag))
	r.cycles.Store(cycles)
	r.expiry.Reset(maxLag)
}
