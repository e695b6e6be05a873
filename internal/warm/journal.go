package warm

import "slices"

// A death says that a record or a whole block is dead.
type death uint64

const (
	deathSize      = 8
	deathsPerBlock = blockRoom / deathSize
	wholeBlock     = death(1) << 63

	maxJournalCopies = 32 // blocks, for one commit
)

func recordDeath(id blockID, entryOff uint16) death { return death(id)<<16 | death(entryOff) }
func blockDeath(id blockID) death                   { return death(id) | wholeBlock }

func (d death) isOfBlock() bool { return d&wholeBlock != 0 }

func (d death) block() blockID {
	if d.isOfBlock() {
		return blockID(d &^ wholeBlock)
	}
	return blockID(d >> 16)
}

// hash returns d's share of the journal's digest.
func (d death) hash() uint64 {
	x := uint64(d) * 0x9E3779B97F4A7C15
	return (x ^ x>>32) * 0x9E3779B97F4A7C15
}

// The journal lists the deaths in the order in which they happened. A record's death is needed until its block is
// dropped, and the block's own until it has left the file.
//
// It is the one part of the file that cannot be lost in part, since that would bring a deleted record back.
// So each commit saves a digest of all of it.
type journal struct {
	blocks []blockRef // oldest first
	needed int64      // how many of the deaths are
	digest uint64     // the sum of the hashes of all of them
}

// first returns the id of the oldest block, or 0.
func (j *journal) first() blockID {
	if len(j.blocks) == 0 {
		return 0
	}
	return j.blocks[0].id
}

// needDeath counts one more death as needed for the block in slot.
func (l *log) needDeath(slot uint32) {
	l.blocks.at(slot).deaths++
	l.journal.needed++
}

// releaseDeaths counts the deaths so far for the block in slot as needed no longer.
func (l *log) releaseDeaths(slot uint32) {
	b := l.blocks.at(slot)
	l.journal.needed -= int64(b.deaths)
	b.deaths = 0
}

func (l *log) appendDeath(d death) {
	b := l.tail(deaths, deathSize)
	le.PutUint64(b.data[b.used:], uint64(d))
	b.used += deathSize
	l.journal.digest += d.hash()
}

// appendDeaths appends the deaths in the content of a block to dst.
func appendDeaths(dst []death, content []byte) []death {
	for ; len(content) >= deathSize; content = content[deathSize:] {
		dst = append(dst, death(le.Uint64(content)))
	}
	return dst
}

func (l *log) isNeeded(d death) bool {
	slot, inFile := l.blocks.slots[d.block()]
	return inFile && (d.isOfBlock() || l.blocks.at(slot).id() != 0)
}

// surplusJournal returns by how many blocks the journal is longer than twice what is needed.
func (l *log) surplusJournal() int {
	return len(l.journal.blocks) - 2 - int(2*l.journal.needed/deathsPerBlock)
}

// compactJournal drops the oldest blocks of a journal that is too long, and appends again the deaths in them that are
// still needed. One commit has both. Only the writer calls it, without mu.
func (l *log) compactJournal() error {
	l.mu.Lock()
	count := max(0, min(l.surplusJournal(), maxJournalCopies))
	oldest := slices.Clone(l.journal.blocks[:count])
	l.mu.Unlock()

	var old []death
	for read := range l.readContents(oldest) {
		if read.err != nil {
			return read.err
		}
		old = appendDeaths(old[:0], read.content)
		l.mu.Lock()
		l.journal.blocks = l.journal.blocks[1:]
		l.drop(read.slot)
		for _, d := range old {
			l.journal.digest -= d.hash()
			if l.isNeeded(d) {
				l.appendDeath(d)
			}
		}
		l.mu.Unlock()
	}
	return nil
}
