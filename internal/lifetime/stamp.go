package lifetime

import (
	"encoding/binary"
	"time"
)

// A Stamp holds an entry's times. It has durations and not deadlines, so that nothing overflows.
// No duration is negative, and 0 means none. So the zero Stamp has expired.
type Stamp struct {
	Born                                    int64 // when the value left its origin, on the cache's Clock
	TTL, StaleWhileRevalidate, StaleIfError time.Duration
	NotFound                                bool // the entry is a cached absence
}

// maxAge keeps Born far from overflow.
const maxAge = 100 * 365 * 24 * time.Hour

// NewStamp returns the Stamp of an entry that has the given age at the time now. d comes from a Policy.
func NewStamp(now int64, age time.Duration, d Durations) Stamp {
	return Stamp{
		Born:                 now - int64(max(0, min(age, maxAge))),
		TTL:                  max(0, d.TTL),
		StaleWhileRevalidate: max(0, d.StaleWhileRevalidate),
		StaleIfError:         max(0, d.StaleIfError),
	}
}

// Durations returns the lifetimes as callers see them, with None in place of 0.
func (s *Stamp) Durations() Durations {
	return Durations{positiveOrNone(s.TTL), positiveOrNone(s.StaleWhileRevalidate), positiveOrNone(s.StaleIfError)}
}

// A State is what an entry is still good for.
type State uint8

// The states, in the order in which an entry goes through them.
const (
	Fresh    State = iota
	Stale          // served at once, and refreshed in the background
	Fallback       // served only if a load fails
	Expired
)

// State returns what the entry is good for now. It reads the clock only for an entry that has a TTL.
func (s *Stamp) State(clock *Clock) State {
	if s.TTL == Forever || clock.isYoungerThan(s.Born, s.TTL) {
		return Fresh
	}
	pastTTL := s.Age(clock.Now()) - s.TTL
	switch {
	case pastTTL < s.StaleWhileRevalidate:
		return Stale
	case pastTTL < s.StaleIfError:
		return Fallback
	}
	return Expired
}

// Age returns the entry's age at the time now.
func (s *Stamp) Age(now int64) time.Duration { return time.Duration(max(0, now-s.Born)) }

// FreshUntil returns when the TTL ends, or Never.
func (s *Stamp) FreshUntil() int64 { return s.afterTTL(0) }

// ExpiresAt returns when the TTL and both stale windows have ended, or Never.
func (s *Stamp) ExpiresAt() int64 { return s.afterTTL(max(s.StaleWhileRevalidate, s.StaleIfError)) }

func (s *Stamp) afterTTL(d time.Duration) int64 {
	untilNever := time.Duration(Never - max(0, s.Born))
	if s.TTL >= untilNever || d >= untilNever-s.TTL {
		return Never
	}
	return s.Born + int64(s.TTL+d)
}

// The stored form of a Stamp is a byte of flags, the time of birth, and those durations that the flags name.
const (
	flagTTL = 1 << iota
	flagStaleWhileRevalidate
	flagStaleIfError
	flagNotFound

	minStampBytes = 1 + 8

	// MaxStampBytes is the length of the longest stored Stamp.
	MaxStampBytes = minStampBytes + 3*8
)

// AppendTo appends the stored form of s to b.
func (s *Stamp) AppendTo(b []byte) []byte {
	flagsAt := len(b)
	b = append(b, 0)
	b = binary.LittleEndian.AppendUint64(b, uint64(s.Born))
	add := func(flag byte, d time.Duration) {
		b[flagsAt] |= flag
		b = binary.LittleEndian.AppendUint64(b, uint64(d))
	}
	if s.TTL != Forever {
		add(flagTTL, s.TTL)
	}
	if s.StaleWhileRevalidate != 0 {
		add(flagStaleWhileRevalidate, s.StaleWhileRevalidate)
	}
	if s.StaleIfError != 0 {
		add(flagStaleIfError, s.StaleIfError)
	}
	if s.NotFound {
		b[flagsAt] |= flagNotFound
	}
	return b
}

// Parse sets s from the front of b, and returns the rest of b. What is malformed reads as expired, with no rest.
func (s *Stamp) Parse(b []byte) (rest []byte) {
	*s = Stamp{}
	if len(b) < minStampBytes {
		return nil
	}
	unread := b[0] &^ flagNotFound
	rest = b[minStampBytes:]
	take := func(flag byte, otherwise time.Duration) time.Duration {
		if unread&flag == 0 || len(rest) < 8 {
			return otherwise
		}
		d := time.Duration(binary.LittleEndian.Uint64(rest))
		unread &^= flag
		rest = rest[8:]
		return max(0, d)
	}
	s.Born = int64(binary.LittleEndian.Uint64(b[1:]))
	s.NotFound = b[0]&flagNotFound != 0
	s.TTL = take(flagTTL, Forever)
	s.StaleWhileRevalidate = take(flagStaleWhileRevalidate, 0)
	s.StaleIfError = take(flagStaleIfError, 0)
	if unread != 0 {
		*s = Stamp{}
		return nil
	}
	return rest
}

// IsFreshValue reports whether a stored Stamp is that of a fresh value, and not of an absence.
// It is a shortcut for Parse and State, for a Stamp that this process has written or parsed before.
func IsFreshValue(stored *[MaxStampBytes]byte, clock *Clock) bool {
	return stored[0] == 0 || isWithinTTL(stored, clock)
}

func isWithinTTL(stored *[MaxStampBytes]byte, clock *Clock) bool {
	const windows = flagStaleWhileRevalidate | flagStaleIfError
	if stored[0]&^windows != flagTTL {
		return false
	}
	born := int64(binary.LittleEndian.Uint64(stored[1:]))
	ttl := time.Duration(binary.LittleEndian.Uint64(stored[minStampBytes:]))
	return clock.isYoungerThan(born, ttl)
}
