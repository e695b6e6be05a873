package hot

import "slices"

// An extent names the chunks of a large value: one that is longer than layout.maxInline.
//
// The chunks go to consecutive shards under consecutive ids. The key's own record is written last, and holds only
// the extent. Chunks never change and ids are not reused, so a reader needs no lock across them: it gets the whole of
// one value, or finds a chunk missing. Nothing deletes a chunk. One that no extent names is never read again,
// so a rotation drops it.
//
// No value has more chunks than there are shards, so writing one never evicts a part of itself.
type extent struct {
	firstID uint64
	length  int
}

const (
	extentBytes  = 12
	chunkIDBytes = 8
)

func parseExtent(b []byte) extent { return extent{le.Uint64(b), int(le.Uint32(b[8:]))} }

func (r record) extent() extent { return parseExtent(r.value()) }

// plausible reports whether an extent from a file has a length that this Cache could have written.
func (c *Cache) plausible(e extent) bool { return e.length > 0 && e.length <= c.maxValue }

// locateChunk writes a chunk's key to key, and returns its shard and hash.
func (c *Cache) locateChunk(key *[chunkIDBytes]byte, id uint64) (*shard, hash) {
	le.PutUint64(key[:], id)
	return &c.table[id&uint64(c.shards-1)], c.indexHash(key[:])
}

// storeLarge stores the chunks of an item's value, and then its extent.
func (c *Cache) storeLarge(it *item) error {
	s, h := c.locate(it.key)
	if c.maxEntries == 1 && it.placement == evicting {
		s.evictOthers(h, it.key)
	}
	chunks := uint64((len(it.value) + c.chunkBytes - 1) / c.chunkBytes)
	firstID := c.chunkIDs.Add(chunks) - chunks
	for id, rest := firstID, it.value; len(rest) > 0; id++ {
		n := min(len(rest), c.chunkBytes)
		if err := c.storeChunk(id, rest[:n], it.placement); err != nil {
			return err
		}
		rest = rest[n:]
	}
	var e [extentBytes]byte
	le.PutUint64(e[:], firstID)
	le.PutUint32(e[8:], uint32(len(it.value)))
	head := *it
	head.value = e[:]
	head.flags = flagLarge
	return s.store(h, &head)
}

func (c *Cache) storeChunk(id uint64, part []byte, place placement) error {
	var key [chunkIDBytes]byte
	s, h := c.locateChunk(&key, id)
	return s.store(h, &item{key: key[:], value: part, flags: flagChunk, placement: place})
}

// evictOthers makes room for key in a shard that takes one entry. That needs two rotations, which would drop
// a chunk that had been written before them.
func (s *shard) evictOthers(h hash, key []byte) {
	s.lock()
	r, _ := s.findToWrite(h, key, kindEntry)
	if !r.exists() {
		for s.entries() > 0 {
			s.rotate(0)
		}
	}
	s.unlock()
}

// appendLarge appends the value that e names to dst. If a chunk is gone, it returns dst and false, as gather explains.
func (c *Cache) appendLarge(dst, key []byte, e extent, how access) ([]byte, bool) {
	grown := slices.Grow(dst, e.length)[:len(dst)+e.length]
	if !c.gather(grown[len(dst):], key, e, how) {
		return dst, false
	}
	return grown, true
}

// readLarge copies the value that e names to dst, if it fits. It reports false if a chunk is gone, as gather explains.
func (c *Cache) readLarge(dst, key []byte, e extent, how access) bool {
	if e.length > len(dst) {
		dst = nil
	}
	return c.gather(dst, key, e, how)
}

// gather reports whether all chunks of key's extent are there, and copies them to dst unless that is nil.
// If one is gone, it evicts the entry unless that has been replaced, and the caller looks the key up again.
func (c *Cache) gather(dst, key []byte, e extent, how access) bool {
	var chunkKey [chunkIDBytes]byte
	for id, done := e.firstID, 0; done < e.length; id++ {
		n := min(e.length-done, c.chunkBytes)
		s, h := c.locateChunk(&chunkKey, id)
		slot, r := s.acquire(h, chunkKey[:], kindChunk, how)
		whole := r.exists() && r.valueLen() == n
		if whole && dst != nil {
			copy(dst[done:], r.value())
		}
		s.endPeek(slot)
		if !whole {
			c.evictLarge(key, e)
			return false
		}
		done += n
	}
	return true
}

// evictLarge removes the key's entry if it still has the extent e.
func (c *Cache) evictLarge(key []byte, e extent) {
	s, h := c.locate(key)
	s.lock()
	r, p := s.findToWrite(h, key, kindEntry)
	if r.is(flagLarge) && r.extent() == e {
		s.remove(h, r, p)
		s.evictions++
		s.noteRemoval(r, Evicted)
	}
	s.unlock()
}
