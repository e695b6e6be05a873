package sim

// A Model says what is stored for a key, and what that costs.
type Model int

const (
	// Values charges an entry for its value alone, and keeps any that fits the capacity.
	Values Model = iota

	// Cache charges entries, and leaves out large values, as a Cache with the default options does.
	Cache

	// Serve stores a response as the command's proxy does: with its HTTP header, and in chunks if it is large.
	Serve
)

// What a Cache with the default options does.
const (
	recordBytes   = 32
	maxValueBytes = 64 << 20
	maxValueShare = 4
)

// What serve adds. A log does not tell the length of a response's header, so headBytes is a usual one.
const (
	headBytes     = 200
	chunkBytes    = 256 << 10
	chunkKeyBytes = 40 // on top of the URL's key
)

// LargestValue returns the most bytes that one entry may hold in a cache of the given capacity.
func (m Model) LargestValue(capacity int64) int64 {
	if m == Values {
		return capacity
	}
	return min(capacity/maxValueShare, maxValueBytes)
}

// An entry is what an eviction algorithm sees: a whole value, the head of a chunked one, or a chunk.
type entry struct {
	bytes  int64 // of the value
	charge int64
}

// chunks returns the number of chunks that k's value is cut into; 0 if it is stored whole.
func (m Model) chunks(k key) int64 {
	if m != Serve || k.size <= chunkBytes {
		return 0
	}
	return (k.size + chunkBytes - 1) / chunkBytes
}

// head returns the entry under k itself. It holds the value, unless that is in chunks.
func (m Model) head(k key) entry {
	overhead := int64(k.length) + recordBytes
	switch {
	case m == Values:
		return entry{k.size, k.size}
	case m == Cache:
		return entry{k.size, k.size + overhead}
	case m.chunks(k) == 0:
		return entry{k.size, k.size + overhead + headBytes}
	}
	return entry{0, overhead + headBytes}
}

// chunk returns the entry for chunk i of k's value.
func chunk(k key, i int64) entry {
	bytes := min(chunkBytes, k.size-i*chunkBytes)
	return entry{bytes, bytes + chunkOverhead(k)}
}

func chunkOverhead(k key) int64 { return int64(k.length) + chunkKeyBytes + recordBytes }

// total returns the charge for all of k's entries.
func (m Model) total(k key) int64 {
	head := m.head(k)
	return head.charge + k.size - head.bytes + m.chunks(k)*chunkOverhead(k)
}

// BytesUnder returns the capacity that holds every key under a model.
func (t *Trace) BytesUnder(m Model) (bytes int64) {
	for _, k := range t.keys {
		bytes += m.total(k)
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
