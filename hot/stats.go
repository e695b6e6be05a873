package hot

// Stats are a Cache's figures. The counts run from New, and Reset does not clear them.
type Stats struct {
	Gets        int64 `json:"gets"`        // calls of Get and Read
	Misses      int64 `json:"misses"`      // those that found nothing
	Sets        int64 `json:"sets"`        // calls of Set and SetEntry that succeeded
	Deletes     int64 `json:"deletes"`     // entries removed as [Deleted]
	Evictions   int64 `json:"evictions"`   // entries removed as [Evicted]
	Expirations int64 `json:"expirations"` // entries removed as [Expired]
	Rotations   int64 `json:"rotations"`   // swaps of one shard's segments
	Collisions  int64 `json:"collisions"`  // times that the index led to another key; they cost only time
	Corruptions int64 `json:"corruptions"` // times that damage was met in the file

	Entries    int64 `json:"entries"`     // as [Cache.Len]
	Bytes      int64 `json:"bytes"`       // of those entries' keys, metadata and values
	IndexBytes int64 `json:"index_bytes"` // memory in use beyond MaxBytes
	MaxBytes   int64 `json:"max_bytes"`   // as in the Config

	// SegmentBytes is the part of MaxBytes that has been written to since New or the last Reset, and so takes memory.
	// The system rounds it up to its pages. SegmentBytes + IndexBytes is the memory that the Cache uses.
	SegmentBytes int64 `json:"segment_bytes"`
}

// Stats adds up the figures of the shards, one at a time.
func (c *Cache) Stats() Stats {
	st := Stats{MaxBytes: c.cfg.MaxBytes}
	for i := range c.table {
		s := &c.table[i]
		s.mu.RLock()
		misses := s.misses.Load()
		st.Gets += s.hits.Load() + misses
		st.Misses += misses
		st.Sets += s.sets
		st.Deletes += s.deletes
		st.Evictions += s.evictions
		st.Expirations += s.expirations
		st.Rotations += s.rotations
		st.Corruptions += s.corruptions
		st.Entries += int64(s.entries())
		st.Bytes += s.segments[0].bytes + s.segments[1].bytes
		st.IndexBytes += int64(len(s.index)) * bucketBytes
		st.SegmentBytes += s.segments[0].writtenBytes() + s.segments[1].writtenBytes()
		s.mu.RUnlock()
	}
	c.readers.addTo(&st)
	return st
}

// Len returns the number of entries. One that has expired, or has lost a chunk of its value, counts until a
// read, an iteration or a rotation comes upon it.
func (c *Cache) Len() int {
	n := 0
	for i := range c.table {
		s := &c.table[i]
		s.mu.RLock()
		n += s.entries()
		s.mu.RUnlock()
	}
	return n
}
