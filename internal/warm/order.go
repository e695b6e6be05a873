package warm

import (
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

// setOrder replaces the saved order and notes.
func (l *log) setOrder(o Order, extra []byte) {
	for _, slot := range l.order {
		l.drop(slot)
	}
	l.order = nil
	l.appendAll(order, o, OrderItemSize)
	l.appendAll(notes, extra, 1)
}

// appendAll queues data in blocks of their own, which split no item.
func (l *log) appendAll(k kind, data []byte, itemSize int) {
	for len(data) > 0 {
		b := l.tail(k, itemSize)
		n := copy(b.data[b.front:][:b.room()/itemSize*itemSize], data)
		b.front += uint16(n)
		data = data[n:]
	}
	l.seal(k)
}

// A rank is a record's position in the log, with its count of uses.
type rank struct {
	record uint32
	uses   uint8
}

// arrange ranks the records as the blocks of the order saved them. Those that are not listed came after the save.
// They go behind the last of the leading records with no use, which is where a new key enters any algorithm
// that tells the two apart.
func arrange(records []found, saved []head) []rank {
	// Each cell has a record's order hash above its position plus one.
	cells := make([]uint64, len(records)*3/2+maxProbes)
	run := func(hash uint32) []uint64 { return cells[uint64(hash)*uint64(len(records)*3/2)>>32:][:maxProbes] }
	for i, r := range records {
		prefetch.Line(&run(records[min(i+lookAhead, len(records)-1)].orderHash)[0])
		if free := slices.Index(run(r.orderHash), 0); free >= 0 {
			run(r.orderHash)[free] = uint64(r.orderHash)<<32 | uint64(i+1)
		}
	}

	ranks, listed, unused := make([]rank, 0, len(records)), make([]bool, len(records)), 0
	for _, h := range saved {
		for b := h[blockHead:]; len(b) >= OrderItemSize; b = b[OrderItemSize:] {
			if len(b) >= (lookAhead+1)*OrderItemSize {
				prefetch.Line(&run(le.Uint32(b[lookAhead*OrderItemSize:]))[0])
			}
			hash, uses := le.Uint32(b), min(b[4], maxUses)
			for _, cell := range run(hash) {
				if cell == 0 {
					break
				}
				if i := uint32(cell) - 1; uint32(cell>>32) == hash && !listed[i] {
					if uses == 0 && unused == len(ranks) {
						unused++
					}
					ranks, listed[i] = append(ranks, rank{i, uses}), true
					break
				}
			}
		}
	}
	var newer []rank
	for i := range records {
		if !listed[i] {
			newer = append(newer, rank{record: uint32(i)})
		}
	}
	return slices.Insert(ranks, unused, newer...)
}
