package lifetime

import (
	"bytes"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

func TestPolicyFillsInDefaults(t *testing.T) {
	p := Policy{TTL: 10, StaleWhileRevalidate: 20, NotFoundTTL: 5}
	other := Policy{TTL: 1, StaleWhileRevalidate: 2, StaleIfError: 3}
	for asked, want := range map[Durations]Durations{
		{}:              {10, 20, None},
		{7, 8, 9}:       {7, 8, 9},
		{-5, None, 9}:   {None, None, 9},
		{Forever, 8, 9}: {Forever, None, None},
	} {
		got := p.ForValue(asked)
		if got != want || other.ForValue(got) != want {
			t.Errorf("%v became %v, and then %v under other defaults; want %v", asked, got, other.ForValue(got), want)
		}
	}
	if got := new(Policy).ForValue(Durations{}); got.TTL != Forever {
		t.Errorf("the zero Policy gives a value %v", got)
	}
	if got := p.ForAbsence(0); got != (Durations{5, None, None}) {
		t.Errorf("an absence gets %v", got)
	}
	if got := other.ForAbsence(0); got.TTL != None {
		t.Errorf("with no NotFoundTTL an absence gets %v", got)
	}
}

func TestJitterOnlyShortensAFiniteTTL(t *testing.T) {
	p := Policy{Jitter: 0.5}
	shortest, longest := Forever, None
	for range 1000 {
		ttl := p.ForValue(Durations{TTL: 1000}).TTL
		shortest, longest = min(shortest, ttl), max(longest, ttl)
	}
	if shortest < 500 || shortest > 600 || longest < 900 || longest > 1000 {
		t.Errorf("TTLs from %d to %d, want about 500 to 1000", shortest, longest)
	}
	for _, ttl := range []time.Duration{None, 1, Forever} {
		if got := p.ForAbsence(ttl).TTL; got != ttl {
			t.Errorf("%d became %d", ttl, got)
		}
	}
	for jitter, valid := range map[float64]bool{0: true, 0.99: true, 1: false, -0.1: false, math.NaN(): false} {
		if err := CheckJitter(jitter); (err == nil) != valid {
			t.Errorf("a jitter of %v: error %v", jitter, err)
		}
	}
}

func TestStateChangesExactlyAtEachDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clock := NewClock(time.Now)
		s := NewStamp(clock.Now(), 1, Durations{TTL: 3, StaleWhileRevalidate: 2, StaleIfError: 3})
		var stored [MaxStampBytes]byte
		s.AppendTo(stored[:0])
		for step, want := range []State{Fresh, Fresh, Stale, Stale, Fallback, Expired} {
			if got := s.State(clock); got != want || IsFreshValue(&stored, clock) != (want == Fresh) {
				t.Errorf("after %d ns: state %d, fresh value %v; want state %d", step, got, IsFreshValue(&stored, clock), want)
			}
			if now := clock.Now(); (now < s.FreshUntil()) != (want == Fresh) || (now < s.ExpiresAt()) != (want != Expired) {
				t.Errorf("after %d ns the deadlines disagree with state %d", step, want)
			}
			time.Sleep(time.Nanosecond)
		}
	})
}

func TestClockFollowsTheWallClockForwardOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var offset time.Duration
		wall := func() time.Time { return time.Now().Add(offset) }
		clock := NewClock(wall)
		for _, step := range []struct{ jump, want time.Duration }{{time.Hour, time.Hour + time.Second}, {-5 * time.Hour, time.Second}} {
			before := clock.Now()
			offset += step.jump
			time.Sleep(time.Second)
			if got := time.Duration(clock.Now() - before); got != step.want || !clock.WallTime(clock.Now()).Equal(wall()) {
				t.Errorf("a second with a jump of %v took %v, and ends at %v", step.jump, got, clock.WallTime(clock.Now()))
			}
		}
		saved, next := clock.Save(), NewClock(wall)
		if !next.Resume(saved) || next.Now() != clock.Now() {
			t.Errorf("the next run is at %d, want %d", next.Now(), clock.Now())
		}
		offset -= time.Minute
		if NewClock(wall).Resume(saved) {
			t.Error("a wall clock that went back between runs was not noticed")
		}
	})
}

func FuzzStamp(f *testing.F) {
	f.Add((&Stamp{Born: 1, TTL: Forever}).AppendTo(nil))
	f.Add(append((&Stamp{Born: -1, TTL: Forever - 1, StaleWhileRevalidate: Forever, StaleIfError: time.Hour}).AppendTo(nil), "etag"...))
	f.Add([]byte{flagTTL | flagNotFound, 1, 2, 3, 4, 5, 6, 7, 8, 9})
	f.Fuzz(func(t *testing.T, stored []byte) {
		var s, again Stamp
		metadata := s.Parse(stored)
		rest := again.Parse(append(s.AppendTo(nil), metadata...))
		if again != s || !bytes.Equal(rest, metadata) {
			t.Errorf("%+v came back as %+v", s, again)
		}
		if s.FreshUntil() < s.Born || s.ExpiresAt() < s.FreshUntil() {
			t.Errorf("a deadline of %+v has overflowed", s)
		}
	})
}

func TestNoReadingOvertakesALookAtTheWallClock(t *testing.T) {
	const slept = 2 * time.Hour
	c := NewClock(time.Now)
	before := time.Now().UnixNano()

	// While the first reading is looking at the wall clock, a second is given time to go by.
	var second int64
	secondDone := make(chan struct{})
	c.wall = func() time.Time {
		c.wall = time.Now
		go func() {
			second = c.Now()
			close(secondDone)
		}()
		select {
		case <-secondDone:
		case <-time.After(20 * time.Millisecond):
		}
		return time.Now().Add(slept)
	}
	first := c.Now()
	<-secondDone
	for _, reading := range []int64{first, second} {
		if passed := time.Duration(reading - before); passed < slept-time.Second {
			t.Errorf("a reading shows %v, after the machine slept for %v", passed, slept)
		}
	}
}
