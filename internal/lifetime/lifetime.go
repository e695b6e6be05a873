// Package lifetime has the rules for how long an entry may be served: the defaults and the jitter ([Policy]),
// an entry's times and their stored form ([Stamp]), and the time itself ([Clock]).
//
// Nothing here waits for a lock. A Policy and a Stamp are plain values, and a Clock uses atomics.
package lifetime

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"time"
)

const (
	// None is a TTL that is already over, or no stale window. Any negative duration means the same.
	None time.Duration = -1

	// Forever is a duration with no end.
	Forever time.Duration = math.MaxInt64

	// Never is a time that a Clock does not reach.
	Never int64 = math.MaxInt64
)

// Durations are an entry's lifetimes as callers give and see them: 0 asks for the default, and None is none.
type Durations struct {
	TTL, StaleWhileRevalidate, StaleIfError time.Duration
}

// A Policy has a cache's defaults. Its fields mean the same as those of readthrough.Options.
type Policy struct {
	TTL                  time.Duration // 0 is Forever
	StaleWhileRevalidate time.Duration
	StaleIfError         time.Duration
	NotFoundTTL          time.Duration
	Jitter               float64
}

// CheckJitter returns an error for a jitter that is out of range. The caller puts its package's name in front.
func CheckJitter(jitter float64) error {
	if jitter >= 0 && jitter < 1 {
		return nil
	}
	return fmt.Errorf("Options.TTLJitter is %v, and must be from 0 to less than 1", jitter)
}

// ForValue returns the lifetimes of a value, with the defaults filled in and the jitter drawn. Each is positive or None.
// So a Policy with no jitter returns them unchanged, whatever its defaults: every node of a fleet gets the same.
func (p *Policy) ForValue(asked Durations) Durations {
	ttl := cmp.Or(asked.TTL, p.TTL, Forever)
	if ttl == Forever {
		return Durations{TTL: Forever, StaleWhileRevalidate: None, StaleIfError: None}
	}
	return Durations{
		TTL:                  p.withJitter(positiveOrNone(ttl)),
		StaleWhileRevalidate: positiveOrNone(cmp.Or(asked.StaleWhileRevalidate, p.StaleWhileRevalidate)),
		StaleIfError:         positiveOrNone(cmp.Or(asked.StaleIfError, p.StaleIfError)),
	}
}

// ForAbsence returns the lifetimes of a cached absence, with the default filled in and the jitter drawn.
// Each is positive or None. An absence has no stale windows.
func (p *Policy) ForAbsence(askedTTL time.Duration) Durations {
	ttl := positiveOrNone(cmp.Or(askedTTL, p.NotFoundTTL))
	return Durations{TTL: p.withJitter(ttl), StaleWhileRevalidate: None, StaleIfError: None}
}

func (p *Policy) withJitter(ttl time.Duration) time.Duration {
	if p.Jitter == 0 || ttl == None || ttl == Forever {
		return ttl
	}
	cut := time.Duration(rand.Float64() * p.Jitter * float64(ttl))
	return max(ttl-cut, 1)
}

func positiveOrNone(d time.Duration) time.Duration {
	if d > 0 {
		return d
	}
	return None
}
