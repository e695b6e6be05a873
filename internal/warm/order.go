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

// A packedOrder is an order and its notes in blocks that have no ids yet.
type packedOrder struct{ order, notes []*buffer }

// packOrder does the copying that would take too long under a lock.
func packOrder(o Order, notes []byte) packedOrder {
	const orderRoom = blockRoom / OrderItemSize * OrderItemSize // so that no item is split
	return packedOrder{order: pack(o, orderRoom), notes: pack(notes, blockRoom)}
}

func pack(data []byte, room int) []*buffer {
	var buffers []*buffer
	for part := range slices.Chunk(data, room) {
		b := &buffer{used: headerSize}
		b.append(part)
		buffers = append(buffers, b)
	}
	return buffers
}

// setOrder replaces the saved order and notes.
func (l *log) setOrder(packed packedOrder) {
	for _, slot := range l.order {
		l.drop(slot)
	}
	l.order = nil
	for _, b := range packed.order {
		l.startBlock(order, b)
	}
	l.seal(order)
	for _, b := range packed.notes {
		l.startBlock(notes, b)
	}
	l.seal(notes)
}

// A rank is a record's position in the log, with its count of uses.
type rank struct {
	record uint32
	uses   uint8
}

// arrange ranks the records as the blocks of the order saved them. Those that are not listed came after the save.
// They go behind the last of the leading records with no use, which is where a new key enters any algorithm
// that tells the two apart.
func arrange(records []found, saved [][]byte) []rank {
	table := newOrderTable(records)
	ranks := make([]rank, 0, len(records))
	ranked := make([]bool, len(records))
	leadingUnused := 0
	for _, items := range saved {
		for ; len(items) >= OrderItemSize; items = items[OrderItemSize:] {
			if len(items) >= (lookAhead+1)*OrderItemSize {
				table.prefetch(le.Uint32(items[lookAhead*OrderItemSize:]))
			}
			record, ok := table.find(le.Uint32(items), ranked)
			if !ok {
				continue
			}
			uses := min(items[4], maxUses)
			if uses == 0 && leadingUnused == len(ranks) {
				leadingUnused++
			}
			ranks = append(ranks, rank{record, uses})
			ranked[record] = true
		}
	}
	var newer []rank
	for i := range records {
		if !ranked[i] {
			newer = append(newer, rank{record: uint32(i)})
		}
	}
	return slices.Insert(ranks, leadingUnused, newer...)
}

// An orderTable finds records by their order hash.
type orderTable []orderCell

type orderCell struct {
	hash   uint32
	number uint32 // the record's position plus one; 0 in an empty cell
}

func newOrderTable(records []found) orderTable {
	t := make(orderTable, len(records)*3/2+maxProbes)
	for i, r := range records {
		t.prefetch(records[min(i+lookAhead, len(records)-1)].orderHash)
		run := t.run(r.orderHash)
		if free := slices.Index(run, orderCell{}); free >= 0 {
			run[free] = orderCell{r.orderHash, uint32(i + 1)}
		}
	}
	return t
}

// run returns the cells where hash can be.
func (t orderTable) run(hash uint32) []orderCell {
	return t[home(uint64(hash), len(t)-maxProbes):][:maxProbes]
}

func (t orderTable) prefetch(hash uint32) { prefetch.Line(&t.run(hash)[0]) }

// find returns the position of a record with the given hash that is not ranked yet.
func (t orderTable) find(hash uint32, ranked []bool) (uint32, bool) {
	for _, cell := range t.run(hash) {
		if cell.number == 0 {
			break
		}
		if cell.hash == hash && !ranked[cell.number-1] {
			return cell.number - 1, true
		}
	}
	return 0, false
}
