package warm

import (
	"sync"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// A place says where a record is. The value's first firstLen bytes are in the entry's block,
// and the rest at the back of the blocks that follow it.
type place struct {
	hash     uint64
	slot     uint32 // in the block table
	valueLen uint32
	entryOff uint16
	entryLen uint16 // 0: no record
	valueOff uint16
	firstLen uint16
}

func (p place) found() bool   { return p.entryLen != 0 }
func (p place) size() int64   { return int64(p.entryLen) + int64(p.valueLen) }
func (p place) charge() int64 { return charge(int(p.entryLen), int(p.valueLen)) }

// spilled returns how many more blocks the value reaches into.
func (p place) spilled() int { return (int(p.valueLen) - int(p.firstLen) + blockRoom - 1) / blockRoom }

const (
	shardBits = 8
	lookAhead = 8 // how far a loop prefetches
)

// An index maps a key's hash to its record's place. Two keys with one hash displace each other.
type index [1 << shardBits]shard

func (x *index) shard(hash uint64) *shard { return &x[hash>>(64-shardBits)] }

// A shard is an open-addressed table, from 64% to 80% full while it grows: 30 to 38 bytes an entry.
// A change needs both Tier.mu and mu, so either is enough to look.
type shard struct {
	mu     sync.Mutex
	places []place
	count  int32

	// pin is held shared over a read of the file, which may wait for the disk, and so is not mu.
	pin     sync.RWMutex
	retired bool // the file is closed; guarded by pin
}

func (s *shard) home(hash uint64) int { return int(uint64(uint32(hash)) * uint64(len(s.places)) >> 32) }

// find returns the position of hash, or else of the gap where it belongs.
func (s *shard) find(hash uint64) int {
	i := s.home(hash)
	for s.places[i].hash != hash && s.places[i].found() {
		if i++; i == len(s.places) {
			i = 0
		}
	}
	return i
}

// prefetch starts loading the run where hash would be.
func (x *index) prefetch(hash uint64) {
	s := x.shard(hash)
	s.mu.Lock()
	if i := s.home(hash); i+3 < len(s.places) {
		prefetch.Line(&s.places[i])
		prefetch.Line(&s.places[i+3])
	}
	s.mu.Unlock()
}

func (s *shard) get(hash uint64) place {
	if s.count == 0 {
		return place{}
	}
	return s.places[s.find(hash)]
}

// set stores p and returns the place that it displaced.
func (s *shard) set(p place) (old place) {
	s.mu.Lock()
	if int(s.count) >= len(s.places)*4/5 {
		s.resize(int(s.count))
	}
	at := &s.places[s.find(p.hash)]
	if old, *at = *at, p; !old.found() {
		s.count++
	}
	s.mu.Unlock()
	return old
}

// remove takes out hash and returns its place.
func (s *shard) remove(hash uint64) (old place) {
	if s.count == 0 {
		return place{}
	}
	gap := s.find(hash)
	if old = s.places[gap]; !old.found() {
		return old
	}
	s.mu.Lock()
	// Close the gap with each later entry of the run whose home is not between the two.
	for i := gap; ; {
		if i++; i == len(s.places) {
			i = 0
		}
		if !s.places[i].found() {
			break
		}
		if s.distance(s.home(s.places[i].hash), i) >= s.distance(gap, i) {
			s.places[gap], gap = s.places[i], i
		}
	}
	s.places[gap] = place{}
	if s.count--; int(s.count)+8 < len(s.places)/4 {
		s.resize(int(s.count))
	}
	s.mu.Unlock()
	return old
}

func (s *shard) distance(from, to int) int {
	if to < from {
		to += len(s.places)
	}
	return to - from
}

// resize makes a table that n entries fill to 64%.
func (s *shard) resize(n int) {
	old := s.places
	s.places = make([]place, n+n*9/16+4)
	for _, p := range old {
		if p.found() {
			s.places[s.find(p.hash)] = p
		}
	}
}

// hashes appends every hash in the shard to dst.
func (s *shard) hashes(dst []uint64) []uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.places {
		if p.found() {
			dst = append(dst, p.hash)
		}
	}
	return dst
}
