package sim

// A Model says what is stored for a key, and what that costs.
type Model int

const (
	// Values charges an entry for its value alone, and keeps any that fits the capacity.
	Values Model = iota

	// Cache charges entries, and leaves out large values, as a Cache with the default options does.
	Cache

	// Serve stores a response as the command's proxy does: with its HTTP header, and in chunks if it is large.
	// The origin is taken to serve ranges, so that a chunk which has gone is fetched alone.
	Serve
)

// What a Cache with the default options does.
const (
	recordBytes   = 32
	maxValueBytes = 64 << 20
	maxValueShare = 4
)

// What serve does with the default flags.
const (
	headBytes     = 200     // a usual length for a response's header, which a log does not tell
	maxWholeBytes = 1 << 20 // of a body that stays in one entry with its header
	maxChunkBytes = 256 << 10
	chunkKeyBytes = 34
	chunksPerUse  = 16 // Reading so many chunks counts as one more use of their head.

	// minChunkBytes is no limit of serve's. It keeps the replay at a tiny capacity from taking a step for each byte.
	minChunkBytes = 4 << 10
)

// LargestValue returns the most bytes that one entry may hold in a cache of the given capacity.
func (m Model) LargestValue(capacity int64) int64 {
	if m == Values {
		return capacity
	}
	return min(capacity/maxValueShare, maxValueBytes)
}

// A storage is a Model at one capacity.
type storage struct {
	model   Model
	largest int64 // see LargestValue
}

func (m Model) at(capacity int64) storage { return storage{m, m.LargestValue(capacity)} }

// unlimited returns the storage of a cache that is too large to affect how values are stored.
func (m Model) unlimited() storage { return m.at(maxBytes) }

// An entry is what an eviction algorithm sees: a whole value, the head of a chunked one, or a chunk.
type entry struct {
	bytes  int64 // of the value
	charge int64
}

func (s storage) chunkBytes() int64 { return max(min(s.largest, maxChunkBytes), minChunkBytes) }

// chunks returns the number of chunks that k's value is cut into; 0 if it is stored whole.
func (s storage) chunks(k key) int64 {
	if s.model != Serve || k.size <= min(s.largest, maxWholeBytes) {
		return 0
	}
	return (k.size + s.chunkBytes() - 1) / s.chunkBytes()
}

// head returns the entry under k itself. It holds the value, unless that is in chunks.
func (s storage) head(k key) entry {
	overhead := int64(k.length) + recordBytes
	switch {
	case s.model == Values:
		return entry{k.size, k.size}
	case s.model == Cache:
		return entry{k.size, k.size + overhead}
	case s.chunks(k) == 0:
		return entry{k.size, k.size + overhead + headBytes}
	}
	return entry{0, overhead + headBytes}
}

// chunk returns the entry for chunk i of k's value.
func (s storage) chunk(k key, i int64) entry {
	bytes := min(s.chunkBytes(), k.size-i*s.chunkBytes())
	return entry{bytes, bytes + chunkKeyBytes + recordBytes}
}

// total returns the charge for all of k's entries.
func (s storage) total(k key) int64 {
	head := s.head(k)
	return head.charge + k.size - head.bytes + s.chunks(k)*(chunkKeyBytes+recordBytes)
}

// BytesUnder returns the capacity that holds every key under a model.
func (t *Trace) BytesUnder(m Model) (bytes int64) {
	for _, k := range t.keys {
		bytes += m.unlimited().total(k)
	}
	return bytes
}

// KeysBetween counts the keys whose size is over low and at most high.
func (t *Trace) KeysBetween(low, high int64) (keys int64) {
	for _, k := range t.keys {
		if low < k.size && k.size <= high {
			keys++
		}
	}
	return keys
}
