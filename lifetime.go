package readthrough

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/readthrough/readthrough/internal/warm"
)

// A stamp is an entry's lifetime. It holds lengths and not deadlines, so that nothing overflows.
type stamp struct {
	born                     int64 // when the value left its origin, on the cache's clock
	ttl, revalidate, ifError time.Duration
	notFound                 bool
}

// A state is what an entry is still good for.
type state uint8

const (
	fresh    state = iota
	stale          // served, and refreshed in the background
	fallback       // served only if a load fails
	expired
)

// state is the one place that decides what an entry is good for.
func (c *Cache) state(s *stamp) state {
	if s.ttl == Forever {
		return fresh
	}
	switch over := s.age(c.clock.now()) - s.ttl; {
	case over < 0:
		return fresh
	case over < s.revalidate:
		return stale
	case over < s.ifError:
		return fallback
	}
	return expired
}

func (c *Cache) isFreshValue(meta *[maxStampSize]byte) bool {
	var s stamp
	s.parse(meta[:])
	return !s.notFound && c.state(&s) == fresh
}

func (s *stamp) age(now int64) time.Duration { return time.Duration(max(0, now-s.born)) }

// after returns the time at which the entry is d past its TTL.
func (s *stamp) after(d time.Duration) int64 {
	if room := time.Duration(warm.Never - max(0, s.born)); s.ttl >= room || d >= room-s.ttl {
		return warm.Never
	}
	return s.born + int64(s.ttl+d)
}

// expiry returns when the entry with the given meta is past all use. One with metadata, which a Store can
// revalidate, never is.
func (c *Cache) expiry(meta []byte) int64 {
	var s stamp
	if metadata := s.parse(meta); s.ttl == Forever || len(metadata) > 0 && c.revalidates && !s.notFound {
		return warm.Never
	}
	return s.after(max(s.revalidate, s.ifError))
}

const maxAge = 100 * 365 * 24 * time.Hour

// newStamp starts the lifetime of e, or of an absence.
func (c *Cache) newStamp(e *Entry, notFound bool) stamp {
	s := stamp{born: c.clock.now() - int64(max(0, min(e.Age, maxAge))), notFound: notFound}
	if notFound {
		s.ttl = max(0, cmp.Or(e.TTL, c.opts.NotFoundTTL))
	} else if s.ttl = max(0, cmp.Or(e.TTL, c.opts.TTL)); s.ttl != Forever {
		s.revalidate = max(0, cmp.Or(e.StaleWhileRevalidate, c.opts.StaleWhileRevalidate))
		s.ifError = max(0, cmp.Or(e.StaleIfError, c.opts.StaleIfError))
	}
	if c.opts.TTLJitter > 0 && s.ttl != Forever {
		s.ttl -= time.Duration(rand.Float64() * c.opts.TTLJitter * float64(s.ttl))
	}
	return s
}

// describe fills in r's age and lifetimes.
func (c *Cache) describe(r *Result, s *stamp) {
	r.Age = s.age(c.clock.now())
	r.TTL, r.StaleWhileRevalidate, r.StaleIfError = cmp.Or(s.ttl, None), cmp.Or(s.revalidate, None), cmp.Or(s.ifError, None)
}

// Both tiers keep a stamp and then the entry's metadata as its "meta": a byte of flags, the time of birth,
// and those durations that the flags name.
const (
	flagTTL = 1 << iota
	flagRevalidate
	flagIfError
	flagNotFound

	minStampSize = 1 + 8
	maxStampSize = 1 + 4*8
)

func (s *stamp) appendTo(b []byte) []byte {
	flags := len(b)
	b = binary.LittleEndian.AppendUint64(append(b, 0), uint64(s.born))
	add := func(flag byte, d, usual time.Duration) {
		if d != usual {
			b[flags] |= flag
			b = binary.LittleEndian.AppendUint64(b, uint64(d))
		}
	}
	add(flagTTL, s.ttl, Forever)
	add(flagRevalidate, s.revalidate, 0)
	add(flagIfError, s.ifError, 0)
	if s.notFound {
		b[flags] |= flagNotFound
	}
	return b
}

// parse sets s from the front of meta and returns the rest. What is malformed reads as expired.
func (s *stamp) parse(meta []byte) (metadata []byte) {
	if len(meta) < minStampSize {
		*s = stamp{}
		return nil
	}
	flags, rest := meta[0], meta[minStampSize:]
	*s = stamp{born: int64(binary.LittleEndian.Uint64(meta[1:])), ttl: Forever, notFound: flags&flagNotFound != 0}
	if flags&flagTTL != 0 && len(rest) >= 8 {
		s.ttl, rest, flags = durationAt(rest), rest[8:], flags&^flagTTL
	}
	if flags&flagRevalidate != 0 && len(rest) >= 8 {
		s.revalidate, rest, flags = durationAt(rest), rest[8:], flags&^flagRevalidate
	}
	if flags&flagIfError != 0 && len(rest) >= 8 {
		s.ifError, rest, flags = durationAt(rest), rest[8:], flags&^flagIfError
	}
	if flags&^flagNotFound != 0 {
		*s = stamp{}
		return nil
	}
	return rest
}

func durationAt(b []byte) time.Duration { return max(0, time.Duration(binary.LittleEndian.Uint64(b))) }
