package warm

import (
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// An Order is a list of keys, the least useful first, in its stored form. A key is named by a short hash that is
// the same in every process, and not by its place, which the cleaner changes. A collision only misplaces a key.
type Order []byte

const (
	// OrderItemSize is what one key takes in an Order.
	OrderItemSize = 5

	maxUses   = 15
	maxProbes = 64 // xxhash can be flooded
)

// Append adds key, with a count of its uses, as the most useful so far.
func (o Order) Append(key []byte, uses int) Order {
	return append(le.AppendUint32(o, orderHash(key)), byte(max(0, min(uses, maxUses))))
}

func orderHash(key []byte) uint32 { return uint32(xxhash.Sum64(key)) }

// setOrder replaces the saved order.
func (l *log) setOrder(o Order) {
	for _, slot := range l.order {
		l.drop(slot)
	}
	l.order = nil
	for len(o) > 0 {
		b := l.tail(order, OrderItemSize)
		n := copy(b.data[b.front:][:b.room()/OrderItemSize*OrderItemSize], o)
		b.front += uint16(n)
		o = o[n:]
	}
	l.seal(order)
}

// arrange puts the records, which come in the order of the log, in the order that the blocks saved.
// Those that are not listed came after the save. They go behind the last of the leading records with no use,
// which is where a new key enters any algorithm that tells the two apart.
func arrange(records []found, saved []head) []found {
	if len(saved) == 0 {
		return records
	}
	// Each cell has a record's order hash above its position plus one.
	cells := make([]uint64, 1<<bits.Len(uint(len(records)*3/2)))
	mask := uint32(len(cells) - 1)
	for i, r := range records {
		prefetch.Line(&cells[records[min(i+lookAhead, len(records)-1)].orderHash&mask])
		for at := r.orderHash; at != r.orderHash+maxProbes; at++ {
			if cells[at&mask] == 0 {
				cells[at&mask] = uint64(r.orderHash)<<32 | uint64(i+1)
				break
			}
		}
	}

	arranged := make([]found, 0, len(records))
	listed := make([]bool, len(records))
	unused := 0
	for _, h := range saved {
		for b := h[blockHead:]; len(b) >= OrderItemSize; b = b[OrderItemSize:] {
			if len(b) >= (2*lookAhead+1)*OrderItemSize { // a cell, and later the record that it most likely names
				prefetch.Line(&cells[le.Uint32(b[2*lookAhead*OrderItemSize:])&mask])
				if i := uint32(cells[le.Uint32(b[lookAhead*OrderItemSize:])&mask]); i > 0 {
					prefetch.Line(&records[i-1])
				}
			}
			hash, uses := le.Uint32(b), min(b[4], maxUses)
			for at := hash; at != hash+maxProbes && cells[at&mask] != 0; at++ {
				if i := uint32(cells[at&mask]) - 1; uint32(cells[at&mask]>>32) == hash && !listed[i] {
					if uses == 0 && unused == len(arranged) {
						unused++
					}
					listed[i], records[i].uses = true, uses
					arranged = append(arranged, records[i])
					break
				}
			}
		}
	}
	newer := records[:0]
	for i, r := range records {
		if !listed[i] {
			newer = append(newer, r)
		}
	}
	return slices.Insert(arranged, unused, newer...)
}
