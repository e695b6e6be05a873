package warm

import (
	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/crc"
)

const (
	// MaxValueBytes is the largest value that a record can hold.
	MaxValueBytes = 1 << 30

	entryHeaderSize = 12 // checksum, value length, key length, meta length

	// bookkeeping is charged for a record's share of the saved order and notes, and of the journal.
	bookkeeping = 11

	// An entry does not span blocks, so it may leave unused up to its own length of the block before.
	// One longer than longEntry is charged for that too.
	longEntry = 2048
)

// Charge returns how much of the capacity a record takes.
func Charge(keyLen, metaLen, valueLen int) int64 {
	return charge(entryHeaderSize+keyLen+metaLen, valueLen)
}

func charge(entryLen, valueLen int) int64 {
	return int64(entryCharge(entryLen)) + int64(valueLen) + bookkeeping
}

func entryCharge(entryLen int) int {
	if entryLen > longEntry {
		return 2 * entryLen
	}
	return entryLen
}

// A Record is a key with its value and the caller's meta, ready to be put.
// Key and meta together must fit in 60 KiB.
type Record struct {
	Key, Meta, Value []byte
	LongLived        bool   // a hint that it will outlast the records that are put around the same time
	sum              uint32 // with no salt
}

// NewRecord checksums a record, which is work best done before any lock is taken. It copies nothing.
func NewRecord(key, meta, value []byte) Record {
	var sum crc.Sum
	sum.Add(value)
	return Record{Key: key, Meta: meta, Value: value, sum: checksum(key, meta, sum)}
}

// Charge returns how much of the capacity r takes.
func (r *Record) Charge() int64 { return Charge(len(r.Key), len(r.Meta), len(r.Value)) }

func (r *Record) entryLen() int { return entryHeaderSize + len(r.Key) + len(r.Meta) }

// appendEntry appends r's entry to b, which has room for it, and returns it.
func (b *buffer) appendEntry(r *Record) entry {
	e := b.data[b.used:][:r.entryLen()]
	le.PutUint32(e, r.sum^currentLayout.salt(b.id))
	le.PutUint32(e[4:], uint32(len(r.Value)))
	le.PutUint16(e[8:], uint16(len(r.Key)))
	le.PutUint16(e[10:], uint16(len(r.Meta)))
	copy(e[entryHeaderSize:], r.Key)
	copy(e[entryHeaderSize+len(r.Key):], r.Meta)
	b.used += len(e)
	return e
}

func checksum(key, meta []byte, value crc.Sum) uint32 {
	return uint32(xxhash.Sum64(key)) ^ uint32(xxhash.Sum64(meta)>>32) ^ uint32(value)
}

// An entry is the stored form of a record, less its value.
type entry []byte

// parseEntry returns the entry at the start of b.
func parseEntry(b []byte) (entry, bool) {
	if len(b) < entryHeaderSize {
		return nil, false
	}
	e := entry(b)
	n := entryHeaderSize + e.keyLen() + int(le.Uint16(e[10:]))
	if n > len(b) || e.keyLen() == 0 || le.Uint32(e[4:]) > MaxValueBytes {
		return nil, false
	}
	return e[:n], true
}

func (e entry) sum() uint32   { return le.Uint32(e) }
func (e entry) valueLen() int { return int(le.Uint32(e[4:])) }
func (e entry) keyLen() int   { return int(le.Uint16(e[8:])) }
func (e entry) key() []byte   { return e[entryHeaderSize:][:e.keyLen():e.keyLen()] }
func (e entry) meta() []byte  { return e[entryHeaderSize+e.keyLen():] }

// metaPrefix returns as much of the meta as a listing has.
func (e entry) metaPrefix() []byte {
	meta := e.meta()
	return meta[:min(len(meta), MetaPrefixBytes)]
}

// record joins e and its value, for copying elsewhere. The checksum is carried over, so that damage still shows.
func (e entry) record(value []byte, salt uint32) Record {
	return Record{Key: e.key(), Meta: e.meta(), Value: value, sum: e.sum() ^ salt}
}
