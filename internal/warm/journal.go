package warm

import "slices"

// A death says that the entry at an offset of a block is dead. It is needed for as long as that block exists.
type death uint64

const (
	deathSize      = 8
	deathsPerBlock = blockRoom / deathSize
)

func makeDeath(id blockID, entryOff uint16) death { return death(id)<<16 | death(entryOff) }

func (d death) block() blockID { return blockID(d >> 16) }

func (l *log) appendDeath(d death) {
	b := l.tail(deaths, deathSize)
	le.PutUint64(b.data[b.front:], uint64(d))
	b.front += deathSize
}

// appendDeaths appends the deaths in a block of them to dst.
func appendDeaths(dst []death, h head) []death {
	for b := h[blockHead:]; len(b) >= deathSize; b = b[deathSize:] {
		dst = append(dst, death(le.Uint64(b)))
	}
	return dst
}

// compactJournal keeps the journal within twice what is needed. It drops the oldest blocks and appends again
// the deaths in them that still count; one commit has both. Only the writer calls it, without mu.
func (l *log) compactJournal() error {
	for range maxMoveBlocks / 2 {
		l.mu.Lock()
		if int64(len(l.journal)-2)*deathsPerBlock <= 2*l.dead {
			l.mu.Unlock()
			return nil
		}
		slot := l.journal[0]
		id := l.blocks.at(slot).blockID()
		l.mu.Unlock()

		h, err := l.readHead(slot, id)
		if err != nil {
			return err
		}
		old := appendDeaths(nil, h)

		l.mu.Lock()
		l.journal = slices.Delete(l.journal, 0, 1)
		l.drop(slot)
		var last blockID
		needed := false
		for _, d := range old {
			if d.block() != last {
				last = d.block()
				_, needed = l.blocks.slots[last]
			}
			if needed {
				l.appendDeath(d)
			}
		}
		l.mu.Unlock()
	}
	return nil
}
