package warm

import (
	"cmp"
	"fmt"
	"slices"
)

const (
	maxMoveBlocks = 64        // what the cleaner may copy for one commit
	maxCleanCost  = 1 << 20   // a block that costs more to clean lies at the edge of a large value, and wastes little of it
	cleanStep     = 512 << 10 // what is moved under one hold of the lock: a fill that meets it sleeps, which costs more than the wait
	cleanerWindow = 8192      // the slots among which it picks
)

// diskBound returns the size that a directory stays under.
func diskBound(capacity int64) int64 { return capacity + capacity/2 + 32<<20 }

// blockLimit returns how many blocks a file may hold between commits. The rest of diskBound is for the commit
// under way, whose dropped pages are not free until it ends, and for bbolt's own pages and its growth step.
func (c *Config) blockLimit() int {
	spare := 64
	if c.Seams.Tight {
		spare = 8
	}
	return int((c.Capacity+c.Capacity*2/5)/blockSpan) + spare
}

// excess returns by how many blocks the file would pass its limit if all were committed.
func (l *log) excess() int { return len(l.blocks.slots) - l.cfg.blockLimit() }

// A victim is a block worth cleaning.
type victim struct {
	slot    uint32
	id      blockID
	carried uint64
	cost    int64
	gain    float32 // dead bytes for each byte copied
}

// clean moves the survivors out of the emptiest blocks, until the log is within its limit or one commit's worth
// has been moved. It reports whether it freed any block. Only the writer calls it, without mu.
func (l *log) clean() (freed bool, err error) {
	var victims []victim
	var scratch []byte
	for looked := uint32(0); ; {
		l.mu.Lock()
		done := l.excess() <= 0 || len(l.streams[moves].queue) >= maxMoveBlocks
		for !done && len(victims) == 0 && looked < l.blocks.len {
			victims = l.nextVictims()
			looked += cleanerWindow
		}
		l.mu.Unlock()
		if done || len(victims) == 0 {
			return freed, nil
		}
		n := 0
		for cost := int64(0); n < len(victims) && cost < cleanStep; n++ {
			cost += victims[n].cost
		}
		if err := l.evacuate(victims[:n], &scratch); err != nil {
			return freed, err
		}
		victims, freed = victims[n:], true
	}
}

// nextVictims returns the best blocks to clean in the next window of the table, the very best first.
func (l *log) nextVictims() []victim {
	var victims []victim
	best := float32(0)
	for range min(l.blocks.len, cleanerWindow) {
		l.cursor = (l.cursor + 1) % l.blocks.len
		b := l.blocks.at(l.cursor)
		if id := b.blockID(); id != 0 && id.holdsRecords() && !b.open && b.cost <= maxCleanCost {
			// Those far behind the best are left out, so that the sort is short.
			if gain := float32(blockRoom-b.live) / float32(b.cost); gain >= max(1.0/16, min(best, 1)/4) {
				victims, best = append(victims, victim{l.cursor, id, b.carried, b.cost, gain}), max(best, gain)
			}
		}
	}
	slices.SortFunc(victims, func(a, b victim) int { return cmp.Compare(b.gain, a.gain) })
	return victims
}

// evacuate moves every live record that touches the victims, which drops them. mu is not held, here or below.
func (l *log) evacuate(victims []victim, scratch *[]byte) error {
	var live []ref
	var err error
	for _, v := range victims {
		if live, err = l.appendSurvivors(live, v); ignoreMoved(err) != nil {
			return err
		}
	}

	// Read them all first, so that no wait for the disk happens under the lock.
	size := 0
	for _, r := range live {
		size += int(r.size())
	}
	*scratch = slices.Grow((*scratch)[:0], size)
	records, buf := make([]Record, len(live)), (*scratch)[:size]
	for i, r := range live {
		if records[i], err = l.readRecord(r, buf); ignoreMoved(err) != nil {
			return err
		}
		buf = buf[r.size():]
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for i, r := range live {
		if l.holds(r) {
			l.put(moves, r.hash, &records[i])
			l.moved++
		}
	}
	for _, v := range victims {
		if l.blocks.at(v.slot).blockID() == v.id {
			return fmt.Errorf("%w: block %#x lacks records that it should hold", ErrDamaged, v.id)
		}
	}
	return nil
}

// appendSurvivors appends to live the live records that touch v.
func (l *log) appendSurvivors(live []ref, v victim) ([]ref, error) {
	h, err := l.readHead(v.slot, v.id)
	if err != nil {
		return live, err
	}
	if r := l.find(v.carried); r.id < v.id && v.id <= r.id+blockID(r.spilled()) {
		live = append(live, r)
	}
	start := len(live)
	err = h.walk(func(e entry, p place) {
		p.hash, p.slot = l.cfg.hash(e.key()), v.slot
		live = append(live, ref{p, v.id})
	})
	all, live := live[start:], live[:start]
	for i, r := range all {
		if ahead := i + lookAhead; ahead < len(all) {
			l.index.prefetch(all[ahead].hash)
		}
		if l.find(r.hash) == r {
			live = append(live, r)
		}
	}
	return live, err
}
