package hot

import "iter"

// Keys yields the keys in no particular order, and copies no values. It yields every key that is present
// throughout, and none twice or after its removal. The body may call the cache, and may keep the key.
// It does not count in [Stats.Gets], and saves no entry from eviction.
func (c *Cache) Keys() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for key := range c.candidates() {
			if c.Has(key) && !yield(key) {
				return
			}
		}
	}
}

// All yields the keys in no particular order, each with a copy of the value that it has at that moment. It yields every
// key that is present throughout, and none twice or after its removal. The body may call the cache, and may keep both
// slices. It does not count in [Stats.Gets], and saves no entry from eviction.
func (c *Cache) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for key := range c.candidates() {
			it := item{key: key, value: []byte{}}
			if c.copyEntry(&it) && !yield(key, it.value) {
				return
			}
		}
	}
}

// items yields the entries whose placement is wanted, in one item that it reuses.
func (c *Cache) items(wanted func(placement) bool) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		var it item
		for key, place := range c.candidates() {
			it.key, it.placement = key, place
			if wanted(place) && c.copyEntry(&it) && !yield(&it) {
				return
			}
		}
	}
}

// A candidate is a key that a shard held at one moment.
type candidate struct {
	keyLen    int
	placement placement // restoreRecent if it is in the primary or due to move there, and else restoreOld
}

// candidates yields copies of the keys that each shard holds when its turn comes, with their placements.
// A key never changes shard, so none is missed.
func (c *Cache) candidates() iter.Seq2[[]byte, placement] {
	return func(yield func([]byte, placement) bool) {
		var list []candidate
		for i := range c.keyShards {
			var keys []byte
			list, keys = c.table[i].appendCandidates(list[:0])
			for _, k := range list {
				if !yield(keys[:k.keyLen:k.keyLen], k.placement) {
					return
				}
				keys = keys[k.keyLen:]
			}
		}
	}
}

// appendCandidates takes the lock to read, and appends the shard's entries to list.
// It also returns their keys, one after the other, in new memory.
func (s *shard) appendCandidates(list []candidate) (_ []candidate, keys []byte) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for seg := range s.segments {
		g := &s.segments[seg]
		for r := range g.live(g.end, g.generation) {
			if !r.exists() || r.is(flagChunk) {
				continue
			}
			if g.inFile && !g.intact(r, g.generation) {
				continue // a damaged key may spell another, which would then come twice
			}
			place := restoreOld
			if seg == s.primary || r.is(flagUsed) {
				place = restoreRecent
			}
			list = append(list, candidate{keyLen: r.keyLen(), placement: place})
			keys = append(keys, r.key()...)
		}
	}
	return list, keys
}

// copyEntry fills in the rest of an item from its key, in the buffers that it has. It reports false if the key is gone.
func (c *Cache) copyEntry(it *item) bool {
	s, h := c.locate(it.key)
	for {
		slot, r := s.acquire(h, it.key, kindEntry, asPeek)
		if !r.exists() {
			s.endPeek(slot)
			return false
		}
		it.meta = append(it.meta[:0], r.meta()...)
		it.deadline = r.deadline()
		if !r.is(flagLarge) {
			it.value = append(it.value[:0], r.value()...)
			s.endPeek(slot)
			return true
		}
		e := r.extent()
		s.endPeek(slot)
		value, ok := c.appendLarge(it.value[:0], it.key, e, asPeek)
		if ok {
			it.value = value
			return true
		}
	}
}
