package warm

const (
	maxFillBlocks  = 128 // in one commit: half the queue, so that the other half fills meanwhile
	maxOrderBlocks = 64
	largeBatch     = 32
)

// A batch is a snapshot of a log's changes, for one commit.
//
// It has every death and every drop so far, so a record never reaches the file before the death of the one
// that it replaced. It has every moved record, so that cleaning loses nothing. Fills follow as room allows.
type batch struct {
	blocks []*buffer // to write
	drops  []blockID
	serial blockID // no id with a higher one is in use
	upTo   int64   // all up to this value of Tier.put is in this batch or an earlier one

	taken [kinds]int     // from the front of each queue
	tails [kinds]*buffer // copies of the open blocks
}

// A scope says how much a batch takes. The smaller ones are for a disk that has refused the larger.
type scope int

const (
	everything scope = iota
	withoutFills
	deathsOnly // the moved records are then in memory only, but an invalidation counts for more
)

// snapshot takes the next batch.
func (l *log) snapshot(s scope) *batch {
	b := &batch{drops: l.drops}
	b.take(l, deaths, len(l.streams[deaths].queue)+1)
	if s <= withoutFills {
		b.take(l, moves, len(l.streams[moves].queue)+1)
	}
	if s == everything {
		b.take(l, order, maxOrderBlocks)
		b.take(l, notes, maxOrderBlocks-b.taken[order])
		b.take(l, fills, min(maxFillBlocks, l.queuedFills()-max(0, l.excess())))
	}
	for k := range l.streams {
		b.serial = max(b.serial, l.streams[k].serial)
	}
	return b
}

// queuedFills counts the blocks of fills that are still to be written, with the open one.
func (l *log) queuedFills() int {
	n := 1
	for _, buf := range l.streams[fills].queue {
		if l.buffers[buf.id] != nil {
			n++
		}
	}
	return n
}

// take adds up to limit blocks from the stream k.
func (b *batch) take(l *log, k kind, limit int) {
	s := &l.streams[k]
	for _, buf := range s.queue {
		if l.buffers[buf.id] != nil {
			if limit <= 0 {
				return
			}
			limit--
			b.blocks = append(b.blocks, buf)
		}
		b.taken[k]++
		b.upTo = max(b.upTo, buf.upTo)
	}
	if s.dirty && limit > 0 {
		tail := l.newBuffer()
		tail.copyFrom(s.tail)
		b.blocks, b.tails[k], s.dirty = append(b.blocks, tail), tail, false
		b.upTo = max(b.upTo, tail.upTo)
	}
}

// committed notes that b is in the file, each of its blocks at the offset given.
func (l *log) committed(b *batch, offsets []int64) {
	for i, buf := range b.blocks {
		if l.buffers[buf.id] == buf {
			l.blocks.at(buf.slot).offset.Store(offsets[i])
			delete(l.buffers, buf.id)
		}
	}
	for k := range l.streams {
		s := &l.streams[k]
		for i, buf := range s.queue[:b.taken[k]] {
			l.pool.Put(buf)
			s.queue[i] = nil
		}
		s.queue = s.queue[b.taken[k]:]
		if b.tails[k] != nil {
			l.pool.Put(b.tails[k])
		}
	}
	l.drops = l.drops[len(b.drops):]
}

// failed notes that b is not in the file, so that the next batch has it all again.
func (l *log) failed(b *batch) {
	for k := range l.streams {
		if s := &l.streams[k]; b.tails[k] != nil && s.tail != nil {
			s.dirty = true
		}
	}
}
