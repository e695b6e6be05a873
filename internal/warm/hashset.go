package warm

// A hashSet is a copy of the hashes in an index, from which they can be taken one by one.
// Each shard keeps its hashes at the positions that they had in the index, so the same search finds them.
type hashSet [1 << shardBits]struct {
	hashes []uint64
	marks  []mark
}

type mark uint8

const (
	vacant mark = iota
	present
	taken
)

// hashes copies the hashes, a shard at a time.
func (x *index) hashes() *hashSet {
	set := new(hashSet)
	for i := range x {
		from, to := &x[i], &set[i]
		from.mu.Lock()
		to.hashes = make([]uint64, len(from.places))
		to.marks = make([]mark, len(from.places))
		for at, p := range from.places {
			if p.found() {
				to.hashes[at], to.marks[at] = p.hash, present
			}
		}
		from.mu.Unlock()
	}
	return set
}

// take removes hash, and reports whether it was there.
func (set *hashSet) take(hash uint64) bool {
	s := &set[shardOf(hash)]
	if len(s.hashes) == 0 {
		return false
	}
	for at := home(hash, len(s.hashes)); s.marks[at] != vacant; at = after(at, len(s.hashes)) {
		if s.hashes[at] == hash {
			wasPresent := s.marks[at] == present
			s.marks[at] = taken
			return wasPresent
		}
	}
	return false
}

// all yields the hashes that have not been taken.
func (set *hashSet) all(yield func(uint64) bool) {
	for i := range set {
		for at, m := range set[i].marks {
			if m == present && !yield(set[i].hashes[at]) {
				return
			}
		}
	}
}
