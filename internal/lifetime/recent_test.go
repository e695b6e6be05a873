package lifetime

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// These tests run on the real clock, as the cycle counter is not used in a bubble. They hold however slow the machine is.

// newClockWithShortcut skips the test on a machine that always reads the clock.
func newClockWithShortcut(t *testing.T, wall func() time.Time) *Clock {
	t.Parallel()
	clock := NewClock(wall)
	if !clock.recent.usable {
		t.Skip("the kernel's clock does not run on the cycle counter")
	}
	return clock
}

// checkState fails the test if stamp is judged otherwise than by the clock. It reports whether stamp is fresh.
func checkState(t *testing.T, stamp Stamp, clock *Clock) bool {
	before := clock.Now()
	fresh := stamp.State(clock) == Fresh
	after := clock.Now()
	deadline := stamp.FreshUntil()
	if fresh && before >= deadline || !fresh && after < deadline {
		t.Errorf("fresh is %v from %d to %d ns after the deadline", fresh, before-deadline, after-deadline)
		return false
	}
	return fresh
}

func TestShortcutAgreesWithTheClockOnEveryCore(t *testing.T) {
	clock := newClockWithShortcut(t, time.Now)
	stamp := NewStamp(clock.Now(), 0, Durations{TTL: maxLag * 3 / 2})
	var readers sync.WaitGroup
	for range 2 * runtime.NumCPU() {
		readers.Go(func() {
			for checkState(t, stamp, clock) {
				runtime.Gosched()
			}
		})
	}
	readers.Wait()
}

func TestShortcutNeedsNoTimerToRunInTime(t *testing.T) {
	clock := newClockWithShortcut(t, time.Now)
	stamp := NewStamp(clock.Now(), 0, Durations{TTL: maxLag * 3 / 2})
	checkState(t, stamp, clock)
	clock.recent.expiry.Stop() // as in a process that is starved or stopped
	time.Sleep(stamp.TTL)
	checkState(t, stamp, clock)
}

func TestShortcutIsNotMisledByACounterThatStartsAgain(t *testing.T) {
	clock := newClockWithShortcut(t, time.Now)
	r := &clock.recent
	stamp := NewStamp(clock.Now(), 0, Durations{TTL: maxLag * 3 / 2})
	checkState(t, stamp, clock)
	oldReading := r.latest.Load()
	time.Sleep(stamp.TTL)

	for waited := time.Duration(0); r.latest.Load() != Never; waited += time.Millisecond {
		if waited > 10*time.Second {
			t.Fatal("the reading was never dropped")
		}
		time.Sleep(time.Millisecond)
	}
	r.cycles.Store(cycleCounter()) // the counter has come back to the value that it had at the reading
	checkState(t, stamp, clock)

	r.latest.Store(oldReading)
	r.cycles.Store(cycleCounter() + 1<<50) // the counter has just started again, and the timer has yet to run
	checkState(t, stamp, clock)
}

func TestShortcutJumpsWithTheClock(t *testing.T) {
	var slept atomic.Int64
	clock := newClockWithShortcut(t, func() time.Time { return time.Now().Add(time.Duration(slept.Load())) })
	for range 100 {
		stamp := NewStamp(clock.Now(), 0, Durations{TTL: time.Hour})
		clock.renewRecent()
		slept.Add(int64(2 * time.Hour))
		clock.nextCheck.Store(0)
		clock.Now()
		if checkState(t, stamp, clock) {
			t.Fatal("an entry with an hour to live is fresh after two hours of sleep")
		}
	}
}

func BenchmarkIsFreshValue(b *testing.B) {
	run := func(b *testing.B, clock *Clock) {
		var stored [MaxStampBytes]byte
		stamp := NewStamp(clock.Now(), 0, Durations{TTL: time.Hour})
		stamp.AppendTo(stored[:0])
		for b.Loop() {
			if !IsFreshValue(&stored, clock) {
				b.Fatal("the entry has expired")
			}
		}
	}
	b.Run("shortcut", func(b *testing.B) { run(b, NewClock(time.Now)) })
	b.Run("clock", func(b *testing.B) {
		clock := NewClock(time.Now)
		clock.recent.usable = false
		run(b, clock)
	})
}
