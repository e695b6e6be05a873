package reuse

import "github.com/cespare/xxhash/v2"

const (
	ghostsPerEntry = 3  // the most that leaves SizeAware's memory near TwoQ's
	historyShards  = 64 // so that a resize moves a small part at a time
	batchLen       = 32
	tagBits        = 28

	// largeShard is the number of sets from which resizes are spaced. The shards fill evenly, so they would otherwise
	// all be resized within one eviction.
	largeShard = 2048
)

// A ghost is the tag of an evicted key's hash, its class and the time of its last use. Zero is none.
type ghost uint64

func (g ghost) tag() uint64   { return uint64(g >> (64 - tagBits)) }
func (g ghost) class() Class  { return Class(g >> 32 % Classes) }
func (g ghost) lastUse() Time { return Time(g) }

// A ghostSet fills one cache line. Its ghosts are in order of arrival, the latest first.
type ghostSet [8]ghost

type historyShard struct {
	sets []ghostSet
	used int
}

// A History remembers evicted keys in 8 bytes each. The zero value is empty.
//
// It may forget a key early, or take one for another (1 in 600 at ten million entries), which only blurs an estimate.
// So its hash needs no secret seed, and with a fixed one the same requests always give the same result.
type History struct {
	shards [historyShards]historyShard
	rest   int // the ghosts to come before the next resize

	// Ghosts wait here for a batch to fill or the next Take, so that their sets are fetched from memory together.
	arrivals []arrival
	touched  ghost // the sum of loads that are made only for that
}

type arrival struct {
	shard *historyShard
	ghost ghost
}

func (h *History) locate(key []byte) (s *historyShard, tag uint64) {
	hash := xxhash.Sum64(key)
	return &h.shards[hash%historyShards], max(hash>>(64-tagBits), 1)
}

// setsFor returns the size that a shard grows to.
func setsFor(entries int64) int {
	return int(entries*ghostsPerEntry/int64(historyShards*len(ghostSet{}))) + 1
}

// Add remembers a key that leaves a cache of the given number of entries.
func (h *History) Add(key []byte, c Class, lastUse Time, entries int64) {
	s, tag := h.locate(key)
	limit := setsFor(entries)
	switch n := len(s.sets); {
	case h.rest > 0:
		h.rest--
	case n > limit+limit/8+8: // with slack, since the number of entries wavers
		h.resize(s, limit)
	case n < limit-limit/8 && s.used >= n*len(ghostSet{})/2:
		h.resize(s, min(2*n+1, limit))
	}
	h.arrivals = append(h.arrivals, arrival{s, ghost(tag<<(64-tagBits)) | ghost(c)<<32 | ghost(lastUse)})
	if len(h.arrivals) == batchLen {
		h.addArrivals()
	}
}

func (h *History) resize(s *historyShard, sets int) {
	if len(s.sets) >= largeShard {
		h.rest = len(s.sets) / 2
	}
	s.resize(sets)
}

func (h *History) addArrivals() {
	for _, a := range h.arrivals {
		h.touched += a.shard.set(a.ghost.tag())[0]
	}
	for _, a := range h.arrivals {
		a.shard.add(a.ghost)
	}
	h.arrivals = h.arrivals[:0]
}

// MemoryBytes returns the memory that the ghosts take.
func (h *History) MemoryBytes() int64 {
	const setBytes = 8 * int64(len(ghostSet{}))
	var bytes int64
	for i := range h.shards {
		bytes += int64(len(h.shards[i].sets)) * setBytes
	}
	return bytes
}

// Take returns what is remembered of key, and forgets it.
func (h *History) Take(key []byte) (c Class, lastUse Time, ok bool) {
	h.addArrivals()
	s, tag := h.locate(key)
	if s.used == 0 {
		return 0, 0, false
	}
	set := s.set(tag)
	for i, g := range set {
		if g.tag() == tag {
			copy(set[i:], set[i+1:])
			set[len(set)-1] = 0
			s.used--
			return g.class(), g.lastUse(), true
		}
	}
	return 0, 0, false
}

func (s *historyShard) set(tag uint64) *ghostSet {
	return &s.sets[tag*uint64(len(s.sets))>>tagBits]
}

func (s *historyShard) add(g ghost) {
	set := s.set(g.tag())
	if set[len(set)-1] == 0 {
		s.used++
	}
	*set = ghostSet{g, set[0], set[1], set[2], set[3], set[4], set[5], set[6]}
}

func (s *historyShard) resize(sets int) {
	old := s.sets
	*s = historyShard{sets: make([]ghostSet, sets)}
	for i := range old {
		for j := len(old[i]) - 1; j >= 0; j-- {
			if g := old[i][j]; g != 0 {
				s.add(g)
			}
		}
	}
}
