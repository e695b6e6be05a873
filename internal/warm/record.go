package warm

import "github.com/cespare/xxhash/v2"

const (
	// MaxValueBytes is the largest value that a record can hold.
	MaxValueBytes = 1 << 30

	entryHead = 12 // sum, value length, key length, meta length

	// bookkeeping is charged for a record's share of the saved order and notes, and the deaths.
	bookkeeping = 11

	// An entry does not span blocks, so it may leave unused up to its own length of the block before.
	// One longer than longEntry is charged for that too.
	longEntry = 2048
)

// Charge returns how much of the capacity a record takes.
func Charge(keyLen, metaLen, valueLen int) int64 {
	return charge(entryHead+keyLen+metaLen, valueLen)
}

func charge(entryLen, valueLen int) int64 {
	if entryLen > longEntry {
		entryLen *= 2
	}
	return int64(entryLen) + int64(valueLen) + bookkeeping
}

// A Record is a key with its value and the caller's meta, ready to be put.
// Key and meta together must fit in 60 KiB.
type Record struct {
	Key, Meta, Value []byte
	sum              uint32
}

// NewRecord checksums a record, which is work best done before any lock is taken. It copies nothing.
func NewRecord(key, meta, value []byte) Record {
	var sum crc
	sum.add(value)
	return Record{key, meta, value, checksum(key, meta, sum)}
}

// Charge returns how much of the capacity r takes.
func (r *Record) Charge() int64 { return Charge(len(r.Key), len(r.Meta), len(r.Value)) }

func (r *Record) entryLen() int { return entryHead + len(r.Key) + len(r.Meta) }

// putEntry writes r's entry to dst.
func (r *Record) putEntry(dst []byte) {
	le.PutUint32(dst, r.sum)
	le.PutUint32(dst[4:], uint32(len(r.Value)))
	le.PutUint16(dst[8:], uint16(len(r.Key)))
	le.PutUint16(dst[10:], uint16(len(r.Meta)))
	n := copy(dst[entryHead:], r.Key)
	copy(dst[entryHead+n:], r.Meta)
}

func checksum(key, meta []byte, value crc) uint32 {
	return uint32(xxhash.Sum64(key)) ^ uint32(xxhash.Sum64(meta)>>32) ^ uint32(value)
}

// An entry is the stored form of a record, less its value.
type entry []byte

// parseEntry returns the entry at the start of b.
func parseEntry(b []byte) (entry, bool) {
	if len(b) < entryHead {
		return nil, false
	}
	e := entry(b)
	n := entryHead + e.keyLen() + int(le.Uint16(e[10:]))
	if n > len(b) || e.keyLen() == 0 || le.Uint32(e[4:]) > MaxValueBytes {
		return nil, false
	}
	return e[:n], true
}

func (e entry) sum() uint32   { return le.Uint32(e) }
func (e entry) valueLen() int { return int(le.Uint32(e[4:])) }
func (e entry) keyLen() int   { return int(le.Uint16(e[8:])) }
func (e entry) key() []byte   { return e[entryHead : entryHead+e.keyLen() : entryHead+e.keyLen()] }
func (e entry) meta() []byte  { return e[entryHead+e.keyLen():] }

// record joins e and its value. The checksum is carried over, so that damage to the value still shows.
func (e entry) record(value []byte) Record { return Record{e.key(), e.meta(), value, e.sum()} }
