package hot

// Get appends the key's value to dst, or returns dst and false. It allocates only if dst lacks the room.
// That room must not overlap key, and may be written to even by a miss.
func (c *Cache) Get(dst, key []byte) ([]byte, bool) {
	for {
		s, slot, r := c.lookup(key)
		if r.p == nil {
			s.endMiss(slot)
			return dst, false
		}
		if !r.is(flagLarge) {
			dst = append(dst, r.value()...)
			s.endHit(slot)
			return dst, true
		}
		e := parseExtent(r.value())
		s.endPeek(slot)
		out, ok := c.appendLarge(dst, key, e, asUse)
		if ok {
			s.countHit()
			return out, true
		}
	}
}

// Read copies the key's value and metadata into buffers of a fixed size, and returns the full length of each.
// It copies the value only if all of it fits, and as much of the metadata as fits. It reports false for a miss.
//
// Read may overwrite the buffers past those lengths, and also after a miss. No two arguments may overlap.
// It never allocates, and lets no argument escape to the heap.
func (c *Cache) Read(key, value, meta []byte) (valueLen, metaLen int, ok bool) {
	for {
		s, slot, r := c.lookup(key)
		if r.p == nil {
			s.endMiss(slot)
			return 0, 0, false
		}
		if !r.is(flagLarge) {
			if r.valueLen() <= len(value) {
				copy(value[:r.valueLen()], r.value())
			}
			r.copyMeta(meta)
			s.endHit(slot)
			return r.valueLen(), r.metaLen(), true
		}
		copy(meta, r.meta())
		e := parseExtent(r.value())
		s.endPeek(slot)
		if c.readLarge(value, key, e, asUse) {
			s.countHit()
			return e.length, r.metaLen(), true
		}
	}
}

// Has reports whether the key has an entry that has not expired. It does not count in [Stats.Gets],
// and does not save the entry from eviction.
func (c *Cache) Has(key []byte) bool {
	s, h := c.locate(key)
	for {
		slot, r := s.acquire(h, key, kindEntry, asPeek)
		if !r.is(flagLarge) {
			s.endPeek(slot)
			return r.exists()
		}
		e := r.extent()
		s.endPeek(slot)
		if c.readLarge(nil, key, e, asPeek) {
			return true
		}
	}
}

// An access says whether a read saves the record from the next rotation.
type access bool

const (
	asUse  access = true
	asPeek access = false
)

// acquire begins a read of the shard, which the caller ends. It returns the key's record if that is intact and
// has not expired, and otherwise the zero record.
func (s *shard) acquire(h hash, key []byte, kind header, how access) (*readerSlot, record) {
	return s.resolve(s.beginRead(), h, key, kind, how)
}

// resolve does the work of acquire for a read that has begun. If the record has expired or is damaged, it ends
// that read, removes the record and begins another. So the caller must go on with the slot that it returns.
func (s *shard) resolve(slot *readerSlot, h hash, key []byte, kind header, how access) (*readerSlot, record) {
	for {
		r, p := s.find(h, key, kind)
		if p == absent {
			return slot, record{}
		}
		if p != damaged && !s.cache.expired(r) {
			if how == asUse {
				s.markUsed(r, s.index.segment(p))
			}
			return slot, r
		}
		s.endPeek(slot)
		s.removeIfUnusable(h, key, kind)
		slot = s.beginRead()
	}
}

// removeIfUnusable removes the key's record if it has expired or is damaged.
func (s *shard) removeIfUnusable(h hash, key []byte, kind header) {
	s.lock()
	r, p := s.findToWrite(h, key, kind)
	if s.cache.expired(r) {
		s.remove(h, r, p)
		s.expirations++
		s.noteRemoval(r, Expired)
	}
	s.unlock()
}

// countHit counts a hit on a large value, which is known to be one only after the read of its extent has ended.
func (s *shard) countHit() { s.endHit(s.beginRead()) }
