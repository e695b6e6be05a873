package warm

import (
	"sync"
	"unsafe"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// A place says where a record is. The value's first firstLen bytes are in the entry's block,
// and the blocks with the next ids carry the rest.
type place struct {
	hash     uint64
	slot     uint32 // in the block table
	valueLen uint32
	entryOff uint16
	entryLen uint16 // 0: no record
	valueOff uint16
	firstLen uint16
}

func (p place) found() bool     { return p.entryLen != 0 }
func (p place) size() int64     { return int64(p.entryLen) + int64(p.valueLen) }
func (p place) charge() int64   { return charge(int(p.entryLen), int(p.valueLen)) }
func (p place) carriedLen() int { return int(p.valueLen) - int(p.firstLen) }

// firstCharge returns what the record is charged for in its entry's block.
func (p place) firstCharge() int { return entryCharge(int(p.entryLen)) + int(p.firstLen) }

const (
	shardBits = 8
	lookAhead = 8 // how far a loop prefetches
)

// An index maps a key's hash to its record's place. Two keys with one hash displace each other.
type index [1 << shardBits]shard

func shardOf(hash uint64) int { return int(hash >> (64 - shardBits)) }

func (x *index) shard(hash uint64) *shard { return &x[shardOf(hash)] }

// len and heapBytes are called with Tier.mu held.
func (x *index) len() int64 {
	var n int64
	for i := range x {
		n += int64(x[i].count)
	}
	return n
}

func (x *index) heapBytes() int64 {
	var places int64
	for i := range x {
		places += int64(cap(x[i].places))
	}
	return places * int64(unsafe.Sizeof(place{}))
}

// prefetch is shard.prefetch for a caller that holds no lock.
func (x *index) prefetch(hash uint64) {
	s := x.shard(hash)
	s.mu.Lock()
	s.prefetch(hash)
	s.mu.Unlock()
}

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

// home returns where the search for hash begins in a table of the given size.
func home(hash uint64, size int) int { return int(uint64(uint32(hash)) * uint64(size) >> 32) }

// after returns the position that follows i in a table of the given size.
func after(i, size int) int {
	if i+1 == size {
		return 0
	}
	return i + 1
}

// find returns the position of hash, or else of the gap where it belongs.
func (s *shard) find(hash uint64) int {
	i := home(hash, len(s.places))
	for s.places[i].hash != hash && s.places[i].found() {
		i = after(i, len(s.places))
	}
	return i
}

// prefetch starts loading the run where hash would be.
func (s *shard) prefetch(hash uint64) {
	i := home(hash, len(s.places))
	if i+3 < len(s.places) {
		prefetch.Line(&s.places[i])
		prefetch.Line(&s.places[i+3])
	}
}

// get sets p to the place of hash, or to the zero place.
func (s *shard) get(hash uint64, p *place) {
	if s.count == 0 {
		*p = place{}
		return
	}
	*p = s.places[s.find(hash)]
}

// set stores p and returns the place that it displaced.
func (s *shard) set(p place) place {
	s.mu.Lock()
	if int(s.count) >= len(s.places)*4/5 {
		s.resize(int(s.count))
	}
	i := s.find(p.hash)
	old := s.places[i]
	s.places[i] = p
	if !old.found() {
		s.count++
	}
	s.mu.Unlock()
	return old
}

// remove takes out hash and returns its place.
func (s *shard) remove(hash uint64) place {
	if s.count == 0 {
		return place{}
	}
	gap := s.find(hash)
	old := s.places[gap]
	if !old.found() {
		return old
	}
	s.mu.Lock()
	// Close the gap with each later entry of the run whose home is not between the two.
	size := len(s.places)
	for i := after(gap, size); s.places[i].found(); i = after(i, size) {
		if s.distance(home(s.places[i].hash, size), i) >= s.distance(gap, i) {
			s.places[gap] = s.places[i]
			gap = i
		}
	}
	s.places[gap] = place{}
	s.count--
	if int(s.count)+8 < size/4 {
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
