package warm

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/readthrough/readthrough/internal/blockfile"
)

// surveyReaders is how many goroutines read blocks at Open.
const surveyReaders = 8

// A survey reads what Open needs of a file's blocks into a new log: the journal, the order, the summaries, and only
// those blocks of records that no summary lists. Nobody else has the log yet, so it holds no lock.
type survey struct {
	log      *log
	state    state
	blocks   []blockRef // by slot, which is also by id
	contents [][]byte   // by slot; nil for a block that is dropped or damaged
	deaths   []death    // of records, in order
	unlisted []blockRef // the blocks of records that had to be read

	mu      sync.Mutex // for the readers
	sums    uint64     // of the checksums of the blocks that were read
	damaged []blockRef
	damage  error // what was wrong with one of them
}

// newSurvey reads the blocks. It returns an error only if a delete may be hidden, and drops other damaged blocks.
func newSurvey(l *log, st state, stored []blockfile.Block) (*survey, error) {
	s := &survey{log: l, state: st, contents: make([][]byte, len(stored))}
	if err := s.addBlocks(stored); err != nil {
		return nil, err
	}

	// The table's map takes as long to make as all else here, which does without it.
	var mapping sync.WaitGroup
	mapping.Go(s.mapSlots)
	defer mapping.Wait()

	if err := s.readJournal(); err != nil {
		return nil, err
	}
	s.read(s.liveBlocks(order, notes, summaries))
	s.useSummaries()
	s.unlisted = slices.DeleteFunc(s.liveBlocks(fills, moves), func(r blockRef) bool { return s.contents[r.slot] != nil })
	s.read(s.unlisted)

	// Version 1 has one digest for the journal and all else. It cannot be checked if a block has no good checksum.
	if st.isV1 && len(s.damaged) == 0 && s.sums != st.v1Digest {
		return nil, fmt.Errorf("%w: the blocks are not those of commit %d", ErrDamaged, st.commit)
	}
	mapping.Wait()
	for _, r := range s.liveBlocks(order, notes, summaries) {
		if s.contents[r.slot] != nil {
			l.track(r)
		}
	}
	for _, r := range s.damaged {
		l.drop(r.slot)
	}
	return s, nil
}

func (s *survey) addBlocks(stored []blockfile.Block) error {
	l := s.log
	l.v1Serial = s.state.v1Serial
	for k := range l.streams {
		l.streams[k].serial = s.state.serial
	}
	s.blocks = make([]blockRef, 0, len(stored))
	slices.SortFunc(stored, func(a, b blockfile.Block) int { return cmp.Compare(a.ID, b.ID) })
	for i, b := range stored {
		id := blockID(b.ID)
		inRange := id < makeID(kinds, 0) && id.serial() > 0 && id.serial() <= s.state.serial
		rightLayout := (b.Seq == blockfile.V1Seq) == (l.layoutOf(id) == v1Layout)
		if !inRange || !rightLayout || i > 0 && b.ID == stored[i-1].ID {
			return fmt.Errorf("%w: block %#x does not belong to commit %d", ErrDamaged, id, s.state.commit)
		}
		slot := l.blocks.addUnlinked(id)
		if i > 0 && b.ID == stored[i-1].ID+1 {
			l.blocks.at(slot - 1).next.Store(slot)
		}
		l.blocks.at(slot).name = b.Name
		l.blocks.at(slot).offset.Store(b.Offset)
		s.blocks = append(s.blocks, blockRef{slot, id})
	}
	return nil
}

// mapSlots makes the table's map from ids to slots.
func (s *survey) mapSlots() {
	slots := make(map[blockID]uint32, len(s.blocks))
	for _, r := range s.blocks {
		slots[r.id] = r.slot
	}
	s.log.blocks.slots = slots
}

// find returns the block id, if it is live. It looks first in the slot after last, since ids mostly come in order.
func (s *survey) find(id blockID, last blockRef) (blockRef, bool) {
	i := int(last.slot) + 1
	found := i < len(s.blocks) && s.blocks[i].id == id
	if !found {
		i, found = slices.BinarySearchFunc(s.blocks, blockRef{id: id}, compareIDs)
	}
	if !found {
		return last, false
	}
	return s.blocks[i], s.log.blocks.isLive(s.blocks[i])
}

// liveBlocks returns the blocks of the given kinds that are not dropped, in order.
func (s *survey) liveBlocks(wanted ...kind) []blockRef {
	var blocks []blockRef
	for _, k := range wanted {
		start, _ := slices.BinarySearchFunc(s.blocks, blockRef{id: makeID(k, 0)}, compareIDs)
		end, _ := slices.BinarySearchFunc(s.blocks, blockRef{id: makeID(k+1, 0)}, compareIDs)
		blocks = slices.Grow(blocks, end-start)
		for _, r := range s.blocks[start:end] {
			if s.log.blocks.isLive(r) {
				blocks = append(blocks, r)
			}
		}
	}
	return blocks
}

// read fills in the contents of blocks.
func (s *survey) read(blocks []blockRef) {
	var readers sync.WaitGroup
	for part := range slices.Chunk(blocks, max(readAheadBlocks, len(blocks)/surveyReaders+1)) {
		readers.Go(func() {
			for read := range s.log.readContents(part) {
				s.mu.Lock()
				s.contents[read.slot] = read.content
				s.sums += read.sum
				if read.err != nil {
					s.damaged = append(s.damaged, read.blockRef)
					s.damage = read.err
				}
				s.mu.Unlock()
			}
		})
	}
	readers.Wait()
}

// readJournal reads the deaths, and marks the blocks that had been dropped.
func (s *survey) readJournal() error {
	l := s.log
	for _, r := range s.liveBlocks(deaths) {
		if r.id < s.state.journalStart {
			s.markDropped(r.slot)
		} else {
			l.track(r)
		}
	}
	s.read(l.journal.blocks)
	if s.damage != nil {
		return s.damage
	}
	var all []death
	for _, r := range l.journal.blocks {
		all = appendDeaths(all, s.contents[r.slot])
		s.contents[r.slot] = nil
	}
	s.deaths = all[:0]
	for _, d := range all {
		l.journal.digest += d.hash()
		if !d.isOfBlock() {
			s.deaths = append(s.deaths, d)
		} else if r, ok := s.find(d.block(), blockRef{}); ok && r.id.kind() != deaths {
			s.markDropped(r.slot)
			l.needDeath(r.slot)
		}
	}
	if !s.state.isV1 && l.journal.digest != s.state.journalDigest {
		return fmt.Errorf("%w: the deletes are not those of commit %d", ErrDamaged, s.state.commit)
	}
	slices.Sort(s.deaths)
	return nil
}

// markDropped notes a block that was dropped by the last commit or before.
func (s *survey) markDropped(slot uint32) {
	s.log.blocks.drop(slot)
	s.log.dropped = append(s.log.dropped, slot)
}

// useSummaries takes the listings of live blocks from the summaries, the newest first.
func (s *survey) useSummaries() {
	var last blockRef
	for _, summary := range slices.Backward(s.liveBlocks(summaries)) {
		for _, listed := range splitListings(s.contents[summary.slot]) {
			r, ok := s.find(listed.id(), last)
			last = r
			if ok && s.contents[r.slot] == nil {
				s.contents[r.slot] = listed
				s.log.noteListing(r.slot, listed, summary)
			}
		}
	}
}

// contentsOf returns the contents of the live blocks of a kind, in order.
func (s *survey) contentsOf(k kind) [][]byte {
	var contents [][]byte
	for _, r := range s.liveBlocks(k) {
		contents = append(contents, s.contents[r.slot])
	}
	return contents
}

// isWhole reports whether the blocks after the one in slot carry the rest of p's value.
// A large value takes several commits, and the process may have ended between them.
func (s *survey) isWhole(p place, first blockRef) bool {
	room := s.log.layoutOf(first.id).room()
	next := first
	for rest := p.carriedLen(); rest > 0; rest -= room {
		next.slot++
		next.id++
		if int(next.slot) == len(s.blocks) || s.blocks[next.slot] != next || s.contents[next.slot] == nil {
			return false
		}
		if listing(s.contents[next.slot]).carry() != min(rest, room) {
			return false
		}
	}
	return true
}

// listUnlisted adds to the summaries the blocks that had to be read, if they are many and as far as there is room.
func (s *survey) listUnlisted() {
	if len(s.unlisted) < maxUnsavedListings {
		return
	}
	for _, r := range s.unlisted {
		if s.log.blocks.isLive(r) && s.log.excess() < 0 {
			s.log.addListing(r.slot, s.contents[r.slot])
		}
	}
}
