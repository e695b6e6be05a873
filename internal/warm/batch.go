package warm

import (
	"slices"

	"github.com/readthrough/readthrough/internal/blockfile"
)

// These limits are in blocks, for one commit.
const (
	maxBatchBlocks   = 256 // only the journal and the moved records can make it more
	maxFillBlocks    = 128 // half the queue, so that the other half fills meanwhile
	maxOrderBlocks   = 48
	maxSummaryBlocks = 48

	// freeMargin is kept free beyond the largest batch, for bbolt's own pages.
	freeMargin = 64
)

// A batch is a snapshot of a log's changes, for one commit.
//
// It has every death so far, so a record never reaches the file before the death of the one that it replaced.
// It has every moved record, so that cleaning loses nothing. Other blocks follow as room allows.
type batch struct {
	blocks   []*buffer        // to write
	removals []blockfile.Name // the earlier copies of those that were open, and some dropped blocks
	state    state            // the parts that describe the log
	upTo     int64            // all up to this value of Tier.queuedBytes is in this batch or an earlier one

	taken   [kinds]int     // from the front of each queue
	tails   [kinds]*buffer // copies of the open blocks
	removed int            // from the front of log.dropped
}

// A scope says how much a batch takes. The smaller ones are for a disk that has refused the larger.
type scope int

const (
	everything scope = iota
	withoutFills
	deathsOnly // the moved records are then in memory only, but an invalidation counts for more
)

// snapshot takes the next batch, for a file that has room for freeBlocks.
func (l *log) snapshot(s scope, freeBlocks int) *batch {
	b := &batch{}
	b.take(l, deaths, len(l.streams[deaths].queue)+1)
	if s <= withoutFills {
		b.take(l, moves, len(l.streams[moves].queue)+1)
	}
	if s == everything {
		limit := func(blocks int) int { return min(blocks, maxBatchBlocks-len(b.blocks)) }
		b.take(l, summaries, limit(maxSummaryBlocks))
		b.take(l, order, limit(maxOrderBlocks))
		b.take(l, notes, limit(maxOrderBlocks-b.taken[order]))
		b.take(l, fills, limit(min(maxFillBlocks, l.fillsThatFit())))
	}
	b.removeDropped(l, freeBlocks)

	b.state = state{v1Serial: l.v1Serial, journalDigest: l.journal.digest, journalStart: l.journal.first()}
	for k := range l.streams {
		b.state.serial = max(b.state.serial, l.streams[k].serial)
		l.streams[k].committing = b.taken[k]
	}
	return b
}

// fillsThatFit returns how many of the blocks of fills the next commit can write without passing the file's limit.
func (l *log) fillsThatFit() int {
	queued := 1 // the open one
	for _, buf := range l.streams[fills].waiting() {
		if l.buffers[buf.id] != nil {
			queued++
		}
	}
	return queued - max(0, l.excess())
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
			b.add(l, buf)
		}
		b.taken[k]++
		b.upTo = max(b.upTo, buf.upTo)
	}
	if !s.dirty || limit <= 0 || k == summaries && !l.summaryIsDue() {
		return
	}
	tail := l.pool.Get().(*buffer)
	tail.copyFrom(s.tail)
	b.add(l, tail)
	b.tails[k] = tail
	b.upTo = max(b.upTo, tail.upTo)
	s.dirty = false
	if k == summaries {
		l.summaries.unsaved = 0
	}
}

func (b *batch) add(l *log, buf *buffer) {
	b.blocks = append(b.blocks, buf)
	if earlier := l.blocks.at(buf.slot).name; earlier.Seq != 0 {
		b.removals = append(b.removals, earlier)
	}
}

// removeDropped takes dropped blocks out of the file until it has room for any next batch, and no more.
// So the file grows only when it has no dropped block, and bbolt's freelist stays short.
func (b *batch) removeDropped(l *log, freeBlocks int) {
	for _, slot := range l.newlyDropped {
		if l.blocks.at(slot).name.Seq != 0 {
			l.dropped = append(l.dropped, slot)
		} else {
			l.forget(slot)
		}
	}
	l.newlyDropped = nil

	l.largestBatch = max(l.largestBatch, len(b.blocks), maxBatchBlocks)
	freeAfter := max(0, freeBlocks-len(b.blocks)) + len(b.removals)
	lacking := l.largestBatch + freeMargin - freeAfter
	b.removed = max(0, min(lacking, len(l.dropped)))
	for _, slot := range l.dropped[:b.removed] {
		b.removals = append(b.removals, l.blocks.at(slot).name)
	}
}

// change finishes b's blocks and returns what the file is to do. It needs no lock.
func (b *batch) change() (blockfile.Change, error) {
	c := blockfile.Change{State: b.state.encode(), Remove: b.removals}
	for _, buf := range b.blocks {
		if err := buf.finish(); err != nil {
			return c, err
		}
		c.Add = append(c.Add, blockfile.NewBlock{ID: uint64(buf.id), Data: buf.data[:]})
	}
	return c, nil
}

// committed notes that b is in the file, with its blocks stored as given.
func (l *log) committed(b *batch, stored []blockfile.Block) {
	for i, buf := range b.blocks {
		block := l.blocks.at(buf.slot)
		block.name = stored[i].Name
		if l.buffers[buf.id] != buf { // it is the copy of an open block, or has been dropped meanwhile
			continue
		}
		block.offset.Store(stored[i].Offset)
		delete(l.buffers, buf.id)
		if buf.id.holdsRecords() {
			l.addListing(buf.slot, buf.listing)
		}
	}
	for k := range l.streams {
		s := &l.streams[k]
		for _, buf := range s.queue[:b.taken[k]] {
			l.pool.Put(buf)
		}
		s.queue = slices.Delete(s.queue, 0, b.taken[k])
		s.committing = 0
		if b.tails[k] != nil {
			l.pool.Put(b.tails[k])
		}
	}
	for _, slot := range l.dropped[:b.removed] {
		l.forget(slot)
	}
	l.dropped = l.dropped[b.removed:]
}

// failed notes that b is not in the file, so that the next batch has it all again.
func (l *log) failed(b *batch) {
	for k := range l.streams {
		s := &l.streams[k]
		s.committing = 0
		if b.tails[k] != nil && s.tail != nil {
			s.dirty = true
		}
	}
}
