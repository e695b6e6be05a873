package hot

import "iter"

// Keys yields the keys in no particular order, and copies no values. It yields every key that is present
// throughout, and none twice or after its removal. The body may call the cache, and may keep the key.
// It is neither a get nor a use.
func (c *Cache) Keys() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for key := range c.candidates() {
			if c.Has(key) && !yield(key) {
				return
			}
		}
	}
}

// All is like [Cache.Keys], and yields with each key a copy of the value that it has at that moment.
func (c *Cache) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for key := range c.candidates() {
			it := item{key: key, value: []byte{}}
			if c.peek(&it) && !yield(key, it.value) {
				return
			}
		}
	}
}

// items yields the entries whose placement is wanted, in one item that it reuses.
func (c *Cache) items(wanted func(placement) bool) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		var it item
		for it.key, it.placement = range c.candidates() {
			if wanted(it.placement) && c.peek(&it) && !yield(&it) {
				return
			}
		}
	}
}

// candidates yields copies of the keys that each shard holds when its turn comes, with restoreRecent for those
// that are in the primary or due to move there. A key never changes shard, so none is missed.
func (c *Cache) candidates() iter.Seq2[[]byte, placement] {
	type candidate struct {
		end       int
		placement placement
	}
	return func(yield func([]byte, placement) bool) {
		var list []candidate
		for i := range c.keyShards {
			var keys []byte
			list = list[:0]
			s := &c.table[i]
			s.mu.RLock()
			for seg := range s.segments {
				g := &s.segments[seg]
				for r := range g.live(g.end, g.stamp) {
					// A damaged key may spell another, which would then come twice.
					if r.b != nil && !r.is(flagChunk) && (!g.sealed || g.intact(r, g.stamp)) {
						keys = append(keys, r.key()...)
						place := restoreOld
						if seg == s.primary || r.is(flagUsed) {
							place = restoreRecent
						}
						list = append(list, candidate{len(keys), place})
					}
				}
			}
			s.mu.RUnlock()
			start := 0
			for _, k := range list {
				if !yield(keys[start:k.end:k.end], k.placement) {
					return
				}
				start = k.end
			}
		}
	}
}

// peek fills in the rest of an item from its key, in the buffers that it has.
func (c *Cache) peek(it *item) bool {
	s, h := c.locate(it.key)
	for {
		slot, r := s.acquire(h, it.key, kindEntry, asPeek)
		if !r.exists() {
			s.endPeek(slot)
			return false
		}
		it.meta, it.deadline = append(it.meta[:0], r.meta()...), r.deadline()
		if !r.is(flagLarge) {
			it.value = append(it.value[:0], r.value()...)
			s.endPeek(slot)
			return true
		}
		e := r.extent()
		s.endPeek(slot)
		var ok bool
		it.value, ok = c.appendLarge(it.value[:0], it.key, e, asPeek)
		if ok {
			return true
		}
	}
}
