package hot

import "encoding/binary"

var le = binary.LittleEndian

// A header is the first 8 bytes of a record. From the low end: 8 bits of flags, then the lengths of the key
// (16 bits), the metadata (16) and the value (24).
type header uint64

const (
	flagUsed    header = 1 << iota // read while in the secondary
	flagDead                       // deleted, overwritten or expired
	flagExpires                    // a deadline follows the key
	flagLarge                      // the value is an extent, which names the chunks of the real one
	flagChunk                      // not an entry, but a piece of a large value

	// The two kinds of record have separate keys.
	kindEntry header = 0
	kindChunk        = flagChunk

	keyLenMask header = 0xffff << 8

	headerBytes   = 8
	deadlineBytes = 8
	recordAlign   = 4
)

func newHeader(flags header, keyLen, metaLen, valueLen int) header {
	return flags | header(keyLen)<<8 | header(metaLen)<<24 | header(valueLen)<<40
}

// is reports whether h has any of the flags.
func (h header) is(flags header) bool { return h&flags != 0 }

func (h header) kind() header { return h & flagChunk }

// isLastingEntry reports, in one comparison, whether the record is an entry with no deadline and a key of that length.
func (h header) isLastingEntry(keyLen int) bool {
	return uint64(h&(keyLenMask|flagChunk|flagExpires)) == uint64(keyLen)<<8
}

func (h header) keyLen() int   { return int(uint16(h >> 8)) }
func (h header) metaLen() int  { return int(uint16(h >> 24)) }
func (h header) valueLen() int { return int(h >> 40) }

func (h header) keyEnd() int { return headerBytes + h.keyLen() }

// metaStart skips the deadline if there is one. It multiplies by the flag's bit, to do without a branch.
func (h header) metaStart() int {
	return h.keyEnd() + int(h&flagExpires)*(deadlineBytes/int(flagExpires))
}
func (h header) valueStart() int { return h.metaStart() + h.metaLen() }
func (h header) end() int        { return h.valueStart() + h.valueLen() }

// size is the length of the record with its padding.
func (h header) size() int { return (h.end() + recordAlign - 1) &^ (recordAlign - 1) }

// A record is a view of a segment, valid while its shard is locked: header, key, deadline if any, metadata, value.
// The header is read once, so lengths that were checked cannot change, whatever happens to a mapped file.
type record struct {
	header
	b []byte // from the header to the end of the segment; nil in the zero record, which stands for none
}

func (r record) exists() bool { return r.b != nil }

func (r record) key() []byte   { return r.b[headerBytes:r.keyEnd()] }
func (r record) meta() []byte  { return r.b[r.metaStart():r.valueStart()] }
func (r record) value() []byte { return r.b[r.valueStart():r.end()] }

// deadline is when the record expires, on the Cache's clock, or noDeadline.
func (r record) deadline() int64 {
	if !r.is(flagExpires) {
		return noDeadline
	}
	return int64(le.Uint64(r.b[r.keyEnd():]))
}

// entryBytes is what an entry adds to [Stats.Bytes].
func (r record) entryBytes() int64 {
	n := r.valueLen()
	if r.is(flagLarge) {
		n = r.extent().length
	}
	return int64(r.keyLen() + r.metaLen() + n)
}

// An item is a record that is not in a segment: one to be written, or a copy of one.
type item struct {
	key, meta, value []byte
	deadline         int64
	flags            header // flagLarge or flagChunk
	placement        placement
}

func (it *item) header() header {
	flags := it.flags
	if it.deadline != noDeadline {
		flags |= flagExpires
	}
	return newHeader(flags, len(it.key), len(it.meta), len(it.value))
}

// encode writes the item, whose header is h, at the start of b.
func (it *item) encode(b []byte, h header) record {
	le.PutUint64(b, uint64(h))
	copy(b[headerBytes:], it.key)
	if it.deadline != noDeadline {
		le.PutUint64(b[h.keyEnd():], uint64(it.deadline))
	}
	if len(it.meta) > 0 {
		copy(b[h.metaStart():], it.meta)
	}
	copy(b[h.valueStart():], it.value)
	return record{h, b}
}
