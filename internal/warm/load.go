package warm

import (
	"slices"
	"sync"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// A found is a live record, as Open found it.
type found struct {
	place
	orderHash uint32
}

// content is what Open found in a file. It refers to mapped memory, and is good until the first commit.
type content struct {
	records   []found // in the order of the log
	ranks     []rank  // the least useful first
	heads     []head  // by slot
	notes     []byte
	oversized bool // the file was made for a larger capacity, and should shrink
}

func (c *content) entry(r found) entry { return entry(c.heads[r.slot][r.entryOff:][:r.entryLen]) }

// all yields the records, the least useful first, with their uses.
func (c *content) all(yield func(r found, uses int) bool) {
	ahead := func(i, by int) *found { return &c.records[c.ranks[min(i+by, len(c.ranks)-1)].record] }
	for i, rank := range c.ranks {
		prefetch.Line(ahead(i, 2*lookAhead))
		prefetch.Line(&c.entry(*ahead(i, lookAhead))[0])
		if !yield(c.records[rank.record], int(rank.uses)) {
			return
		}
	}
}

// load fills a new log from a checked file. It reads no values. Nobody else has the log yet, so mu is not needed.
func (l *log) load(file *layout) (*content, error) {
	for k := range l.streams {
		l.streams[k].serial = file.state.serial
	}
	c := &content{}
	var dead []death
	var saved []head
	for _, b := range file.blocks {
		l.list(b.id, l.blocks.add(b.id, b.offset))
		c.heads = append(c.heads, b.head)
		switch b.id.kind() {
		case deaths:
			dead = appendDeaths(dead, b.head)
		case order:
			saved = append(saved, b.head)
		case notes:
			c.notes = append(c.notes, b.head[blockHead:]...)
		}
	}
	slices.Sort(dead)

	unwanted, err := l.findLive(c, file, dead)
	if err != nil {
		return nil, err
	}
	for slot := range l.blocks.len {
		l.dropIfEmpty(slot)
	}
	for _, p := range unwanted {
		l.kill(p)
	}
	if l.rankAndIndex(c, saved) {
		c.ranks = slices.DeleteFunc(c.ranks, func(r rank) bool {
			p := c.records[r.record].place
			return l.lookup(p.hash).place != p
		})
	}
	trimmed := l.trim(c)
	c.oversized = l.cfg.Capacity < file.state.capacity &&
		(trimmed || file.end > int64(l.cfg.blockLimit())*blockSpan)
	return c, nil
}

// findLive counts the records that are whole and have no death into their blocks. It lists in c
// those that the caller keeps, and returns the others. Both the blocks and dead are in order.
func (l *log) findLive(c *content, file *layout, dead []death) (unwanted []place, err error) {
	c.records = make([]found, 0, estimateEntries(file))
	for i, stored := range file.blocks {
		if !stored.id.holdsRecords() {
			break
		}
		slot := uint32(i)
		err := stored.head.walk(func(e entry, p place) {
			d := makeDeath(stored.id, p.entryOff)
			for len(dead) > 0 && dead[0] < d {
				dead = dead[1:]
			}
			if len(dead) > 0 && dead[0] == d {
				l.blocks.at(slot).dead++
				l.dead++
				return
			}
			if !isWhole(p, stored.id, file.blocks[i+1:]) {
				return
			}
			p.hash, p.slot = l.cfg.hash(e.key()), slot
			l.pieces(p, func(at uint32, bytes int) {
				l.blocks.at(at).hold(bytes, p.size())
				if at != slot {
					l.blocks.at(at).carried = p.hash
				}
			})
			if !l.cfg.Keep(e.meta(), e.valueLen()) {
				unwanted = append(unwanted, p)
				return
			}
			l.noteExpiry(slot, l.cfg.Expires(e.meta()))
			c.records = append(c.records, found{place: p, orderHash: orderHash(e.key())})
		})
		if err != nil {
			return nil, err
		}
	}
	return unwanted, nil
}

// estimateEntries guesses at the number of entries from the first of each block.
func estimateEntries(file *layout) (n int) {
	for _, b := range file.blocks {
		if e, ok := parseEntry(b.head[blockHead:]); ok && b.id.holdsRecords() {
			n += len(b.head) / len(e)
		}
	}
	return n
}

// isWhole reports whether the blocks after id have the rest of p's value.
// A large value takes several commits, and the process may have ended between them.
func isWhole(p place, id blockID, after []storedBlock) bool {
	for i, rest := 0, int(p.valueLen)-int(p.firstLen); rest > 0; i, rest = i+1, rest-blockRoom {
		if id++; i == len(after) || after[i].id != id || after[i].head.carry() != min(rest, blockRoom) {
			return false
		}
	}
	return true
}

// rankAndIndex does two jobs side by side, as each mostly waits for memory. It reports whether two keys had one hash.
func (l *log) rankAndIndex(c *content, saved []head) (collided bool) {
	var indexing sync.WaitGroup
	defer indexing.Wait()
	indexing.Go(func() { // it touches no mapped memory, where a fault would not be caught
		var counts [len(l.index)]int
		for _, r := range c.records {
			counts[r.hash>>(64-shardBits)]++
		}
		for i, n := range counts {
			if n > 0 {
				l.index[i].resize(n)
			}
		}
		for i, r := range c.records {
			l.index.prefetch(c.records[min(i+lookAhead, len(c.records)-1)].hash)
			collided = l.kill(l.index.shard(r.hash).set(r.place)) || collided
		}
	})
	c.ranks = arrange(c.records, saved)
	return
}

// trim kills the least useful records until the rest fit the capacity, and reports whether there were any.
func (l *log) trim(c *content) bool {
	over, before := -l.cfg.Capacity, len(c.ranks)
	for _, r := range c.records {
		over += r.charge()
	}
	for ; over > 0 && len(c.ranks) > 0; c.ranks = c.ranks[1:] {
		r := c.records[c.ranks[0].record]
		l.remove(r.hash)
		over -= r.charge()
	}
	return len(c.ranks) < before
}
