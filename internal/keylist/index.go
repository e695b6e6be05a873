package keylist

import "slices"

// The index is split so that growing it moves a small part at a time: about a millisecond's work at ten million keys.
const indexShards = 64

// A slot holds an entry's number under the low half of its key's hash. Zero is an empty slot.
type slot uint64

func newSlot(tag uint32, id ID) slot { return slot(tag)<<32 | slot(id) }
func (s slot) tag() uint32           { return uint32(s >> 32) }
func (s slot) id() ID                { return ID(s) }

// A shard is a hash table with linear probing, from a half to three quarters full as it grows.
type shard struct {
	slots []slot
	used  int
}

// home returns where the search for a tag starts.
func (s *shard) home(tag uint32) int {
	return int(uint64(tag) * uint64(len(s.slots)) >> 32)
}

func (s *shard) after(i int) int {
	i++
	if i < len(s.slots) {
		return i
	}
	return 0
}

func (s *shard) insert(v slot) {
	s.used++
	if s.used > len(s.slots)/4*3 {
		old := s.slots
		s.slots = slices.Grow([]slot(nil), max(8, len(old)+len(old)*2/5))
		s.slots = s.slots[:cap(s.slots)] // the allocator's rounding is paid for, so use it
		for _, v := range old {
			if v != 0 {
				s.place(v)
			}
		}
	}
	s.place(v)
}

func (s *shard) place(v slot) {
	i := s.home(v.tag())
	for s.slots[i] != 0 {
		i = s.after(i)
	}
	s.slots[i] = v
}

// remove takes out v, which must be there, and closes the gap, so that churn leaves no tombstones.
func (s *shard) remove(v slot) {
	gap := s.home(v.tag())
	for s.slots[gap] != v {
		gap = s.after(gap)
	}
	for i := s.after(gap); s.slots[i] != 0; i = s.after(i) {
		// A slot may move back unless its home lies after the gap. Unsigned differences keep their order around the end.
		if uint(i-s.home(s.slots[i].tag())) >= uint(i-gap) {
			s.slots[gap], gap = s.slots[i], i
		}
	}
	s.slots[gap] = 0
	s.used--
}
