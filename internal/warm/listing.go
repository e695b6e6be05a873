package warm

import (
	"encoding/binary"
	"fmt"
)

// A listing is what Open and the scans need to know of a block of records: each record's key, its lengths, and the
// start of its meta. Neighbours mostly have the same lengths and nearly the same meta, so each item has only what
// differs from the one before. An item is never longer than its entry.
type listing []byte

const (
	listingHeaderSize = 14 // the block's id, its carried bytes, the number of items, the listing's own length

	// An item's first byte has two flags, and the number of bytes of meta that follow.
	// The rest of the meta's prefix is as in the item before.
	newValueLen  = 0x80 // the value's length follows
	newEntryLens = 0x40 // the key's and the meta's lengths follow
	newMetaMask  = 0x3F
)

func (s listing) id() blockID { return blockID(le.Uint64(s)) }
func (s listing) carry() int  { return int(le.Uint16(s[8:])) }
func (s listing) count() int  { return int(le.Uint16(s[10:])) }

// appendListing appends the listing of a block of records to dst, which is empty.
func (m image) appendListing(dst listing) (listing, error) {
	dst = append(dst, make([]byte, listingHeaderSize)...)
	var last entry
	count := 0
	err := m.eachEntry(func(e entry, _ place) {
		dst = appendItem(dst, e, last)
		last = e
		count++
	})
	le.PutUint64(dst, uint64(m.id))
	le.PutUint16(dst[8:], uint16(m.carry))
	le.PutUint16(dst[10:], uint16(count))
	le.PutUint16(dst[12:], uint16(len(dst)))
	return dst, err
}

// appendItem appends the item of e, which follows the entry last, or is the first if that is nil.
func appendItem(dst []byte, e, last entry) []byte {
	flagsAt := len(dst)
	dst = append(dst, 0)
	if last == nil || e.valueLen() != last.valueLen() {
		dst[flagsAt] |= newValueLen
		dst = binary.AppendUvarint(dst, uint64(e.valueLen()))
	}
	meta := e.metaPrefix()
	if last == nil || len(e) != len(last) || e.keyLen() != last.keyLen() {
		dst[flagsAt] |= newEntryLens
		dst = binary.AppendUvarint(dst, uint64(e.keyLen()))
		dst = binary.AppendUvarint(dst, uint64(len(e.meta())))
	} else {
		lastMeta := last.metaPrefix()
		for len(meta) > 0 && meta[len(meta)-1] == lastMeta[len(meta)-1] {
			meta = meta[:len(meta)-1]
		}
	}
	dst[flagsAt] |= byte(len(meta))
	dst = append(dst, meta...)
	return append(dst, e.key()...)
}

// An item is one record of a listing.
type item struct {
	place         // but for hash and slot
	key    []byte // in the listing
	keyOff int
	meta   []byte // its prefix; valid until the next item
}

// eachItem calls visit for each record in the listing of a block with the given layout.
func (s listing) eachItem(y layout, visit func(*item)) error {
	if len(s) == listingHeaderSize {
		return nil // as in the middle of a large value; this spares two allocations
	}
	var (
		it                        item
		meta                      [MetaPrefixBytes]byte
		valueLen, keyLen, metaLen int
	)
	placer := newPlacer(y, s.carry())
	r := itemReader{rest: s[listingHeaderSize:]}
	for len(r.rest) > 0 {
		flags := r.bytes(1)[0]
		if flags&newValueLen != 0 {
			valueLen = r.number(MaxValueBytes)
		}
		if flags&newEntryLens != 0 {
			keyLen = r.number(blockSpan)
			metaLen = r.number(blockSpan)
		}
		copy(meta[:], r.bytes(int(flags&newMetaMask)))
		it.meta = meta[:min(metaLen, len(meta))]
		it.keyOff = len(s) - len(r.rest)
		it.key = r.bytes(keyLen)
		var fits bool
		it.place, fits = placer.next(entryHeaderSize+keyLen+metaLen, valueLen)
		if r.failed || keyLen == 0 || !fits {
			return fmt.Errorf("%w: the listing of block %#x is malformed", ErrDamaged, s.id())
		}
		visit(&it)
	}
	return nil
}

// An itemReader takes fields off the front of a listing. After a bad one it has failed.
type itemReader struct {
	rest   []byte
	failed bool
}

func (r *itemReader) bytes(n int) []byte {
	if n > len(r.rest) {
		r.failed = true
		return nil
	}
	field := r.rest[:n:n]
	r.rest = r.rest[n:]
	return field
}

func (r *itemReader) number(limit uint64) int {
	number, size := binary.Uvarint(r.rest)
	if size <= 0 || number > limit {
		r.failed = true
		return 0
	}
	r.rest = r.rest[size:]
	return int(number)
}

// splitListings returns the listings in the content of a summary block, up to the first that is malformed.
func splitListings(content []byte) []listing {
	var listings []listing
	for len(content) >= listingHeaderSize {
		size := int(le.Uint16(content[12:]))
		if size < listingHeaderSize || size > len(content) || !listing(content).id().holdsRecords() {
			break
		}
		listings = append(listings, content[:size])
		content = content[size:]
	}
	return listings
}
