package warm

import (
	"cmp"
	"iter"
	"slices"
)

const (
	// maxListing is the longest listing that goes into a summary. A block with a longer one has such small values
	// that it is not much more to read than its listing.
	maxListing = blockRoom / 8

	// maxUnsavedListings is how many blocks may lack a stored listing before a commit writes a summary that is not full.
	maxUnsavedListings = 16

	maxSummaryCopies = 16 // blocks, for one commit
)

// A summaryList has the summary blocks, which hold copies of the listings of full blocks of records.
// They let Open and the scans read a few dense blocks in place of many.
//
// Summaries are only a shortcut. A listing is added after its block has been committed, and a block whose listing is
// missing or damaged is read itself.
type summaryList struct {
	blocks    []blockRef // some may have been dropped
	liveBytes int64      // of the listings whose blocks are live
	unsaved   int        // listings added since the open summary was last in a snapshot
	closing   bool       // save them all
}

func (l *log) summaryIsDue() bool {
	return l.streams[summaries].dirty && (l.summaries.unsaved >= maxUnsavedListings || l.summaries.closing)
}

// addListing copies the listing of the block in slot to the open summary, unless it is too long.
func (l *log) addListing(slot uint32, s listing) {
	if len(s) > maxListing {
		return
	}
	summary := l.tail(summaries, len(s))
	summary.append(s)
	l.summaries.unsaved++
	l.noteListing(slot, s, blockRef{summary.slot, summary.id})
}

// noteListing notes that a summary has the listing of the block in slot.
func (l *log) noteListing(slot uint32, s listing, summary blockRef) {
	b := l.blocks.at(slot)
	b.summary = summary.id
	b.listing = uint16(len(s))
	l.blocks.at(summary.slot).live += int32(len(s))
	l.summaries.liveBytes += int64(len(s))
}

// removeListing counts b's listing, if it has one, as dead.
func (l *log) removeListing(b *block) {
	if b.summary == 0 {
		return
	}
	summary, ok := l.blocks.find(b.summary)
	b.summary = 0
	if ok {
		l.blocks.at(summary.slot).live -= int32(b.listing)
		l.summaries.liveBytes -= int64(b.listing)
		l.dropIfEmpty(summary.slot)
	}
}

// compactSummaries keeps the summaries within 1.25 times what is live in them.
// Only the writer calls it, without mu.
func (l *log) compactSummaries() {
	for read := range l.readContents(l.takeSparseSummaries()) {
		l.mu.Lock()
		for _, s := range splitListings(read.content) {
			listed, ok := l.blocks.find(s.id())
			if ok && l.blocks.at(listed.slot).summary == read.id {
				l.removeListing(l.blocks.at(listed.slot))
				l.addListing(listed.slot, s)
			}
		}
		if l.blocks.isLive(read.blockRef) { // it could not be read
			l.summaries.liveBytes -= int64(l.blocks.at(read.slot).live)
			l.drop(read.slot)
		}
		l.mu.Unlock()
	}
}

// takeSparseSummaries takes from the list the blocks that are to be copied. Those that it passes over go to the back.
// mu is not held.
func (l *log) takeSparseSummaries() []blockRef {
	l.mu.Lock()
	defer l.mu.Unlock()
	list := &l.summaries
	allowed := 2 + int(list.liveBytes*5/4/blockRoom)
	var sparse []blockRef
	for range min(len(list.blocks), tableWindow) {
		if len(list.blocks) <= allowed || len(sparse) == maxSummaryCopies {
			break
		}
		r := list.blocks[0]
		list.blocks = list.blocks[1:]
		b := l.blocks.at(r.slot)
		switch {
		case !l.blocks.isLive(r):
		case b.open || b.live*5/4 >= blockRoom:
			list.blocks = append(list.blocks, r)
		default:
			sparse = append(sparse, r)
		}
	}
	return sparse
}

// A selection is a set of blocks of records, with the summaries that listed them when they were selected.
type selection struct {
	blocks    []blockRef
	summaries map[blockID]uint32 // the slot of each
}

// selectBlocks selects the live blocks of records for which want, which is called under mu, reports true.
// mu is not held.
func (l *log) selectBlocks(want func(b *block) bool) selection {
	s := selection{summaries: map[blockID]uint32{}}
	for start, more := uint32(0), true; more; start += tableWindow {
		s.blocks = slices.Grow(s.blocks, tableWindow) // not under the lock, since the list may be long
		l.mu.Lock()
		for slot := start; slot < min(start+tableWindow, l.blocks.len); slot++ {
			b := l.blocks.at(slot)
			if b.id() == 0 || !b.id().holdsRecords() || !want(b) {
				continue
			}
			s.blocks = append(s.blocks, blockRef{slot, b.id()})
			if summary, ok := l.blocks.find(b.summary); ok {
				s.summaries[summary.id] = summary.slot
			}
		}
		more = start+tableWindow < l.blocks.len
		l.mu.Unlock()
	}
	return s
}

func compareIDs(a, b blockRef) int { return cmp.Compare(a.id, b.id) }

// listings yields the listing of each selected block, from a summary where it can.
// It leaves out a block that is damaged or has been dropped. No lock is held, here or during the loop's body.
func (l *log) listings(s selection) iter.Seq2[blockRef, listing] {
	return func(yield func(blockRef, listing) bool) {
		var summaries []blockRef
		for id, slot := range s.summaries {
			summaries = append(summaries, blockRef{slot, id})
		}
		slices.SortFunc(summaries, compareIDs)
		slices.SortFunc(s.blocks, compareIDs)

		done := make([]bool, len(s.blocks))
		for read := range l.readContents(summaries) {
			for _, listed := range splitListings(read.content) {
				i, selected := slices.BinarySearchFunc(s.blocks, blockRef{id: listed.id()}, compareIDs)
				if !selected || done[i] {
					continue
				}
				done[i] = true
				if !yield(s.blocks[i], listed) {
					return
				}
			}
		}

		var unlisted []blockRef
		for i, r := range s.blocks {
			if !done[i] {
				unlisted = append(unlisted, r)
			}
		}
		for read := range l.readContents(unlisted) {
			if read.err == nil && !yield(read.blockRef, read.content) {
				return
			}
		}
	}
}
