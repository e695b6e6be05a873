package warm

import (
	"slices"
	"sync"
)

// overCapacity is the reason for dropping the records that do not fit at Open.
const overCapacity = "the capacity is smaller than the entries need"

// A found is a live record, as Open found it.
type found struct {
	place
	orderHash      uint32
	keyOff, keyLen uint16 // in its block's listing
}

// content is what Open found in a file. It is kept until Start.
type content struct {
	records  []found  // in the order of the log
	ranks    []rank   // of those that stay, the least useful first
	listings [][]byte // by slot
	notes    []byte
	dropped  map[string]int // how many records did not stay, by reason
}

func (c *content) key(r *found) []byte { return c.listings[r.slot][r.keyOff:][:r.keyLen:r.keyLen] }

// ranked returns the record with the rank i, or with the last rank if i is past that.
func (c *content) ranked(i int) *found { return &c.records[c.ranks[min(i, len(c.ranks)-1)].record] }

// load indexes the live records of a surveyed file. Nobody else has the log yet, so mu is not needed in this file.
func (l *log) load(s *survey) (*content, error) {
	c := &content{listings: s.contents, notes: slices.Concat(s.contentsOf(notes)...), dropped: map[string]int{}}
	if slices.ContainsFunc(s.damaged, func(r blockRef) bool { return r.id.kind() == notes }) {
		c.notes = nil
	}
	refused, err := l.findLive(c, s)
	if err != nil {
		return nil, err
	}
	for _, r := range s.blocks {
		l.dropIfEmpty(r.slot)
	}
	for _, p := range refused {
		l.kill(p)
	}

	// Each of these two mostly waits for memory, so they run side by side.
	savedOrder := s.contentsOf(order)
	var ranking sync.WaitGroup
	ranking.Go(func() { c.ranks = arrange(c.records, savedOrder) })
	collided := l.indexAll(c.records)
	ranking.Wait()
	if collided {
		c.ranks = slices.DeleteFunc(c.ranks, func(r rank) bool {
			p := c.records[r.record].place
			return l.lookup(p.hash).place != p
		})
	}
	l.trim(c)
	return c, nil
}

// findLive counts the records that are whole and have no death into their blocks.
// It lists in c those that the caller keeps, and returns the others.
func (l *log) findLive(c *content, s *survey) (refused []place, err error) {
	blocks := s.liveBlocks(fills, moves)
	total := 0
	for _, block := range blocks {
		total += listing(s.contents[block.slot]).count()
	}
	c.records = make([]found, 0, total)

	dead := s.deaths // in the same order as the blocks and their items
	for _, block := range blocks {
		err := listing(s.contents[block.slot]).eachItem(l.layoutOf(block.id), func(it *item) {
			d := recordDeath(block.id, it.entryOff)
			for len(dead) > 0 && dead[0] < d {
				dead = dead[1:]
			}
			if len(dead) > 0 && dead[0] == d {
				l.needDeath(block.slot)
				return
			}
			if !s.isWhole(it.place, block) {
				return
			}
			it.hash, it.slot = l.cfg.hash(it.key), block.slot
			l.holdAll(it.place)
			if reason := l.cfg.Refuse(it.meta, int(it.valueLen)); reason != "" {
				refused = append(refused, it.place)
				c.dropped[reason]++
				return
			}
			l.noteExpiry(block.slot, l.cfg.Expires(it.meta))
			c.records = append(c.records, found{it.place, orderHash(it.key), uint16(it.keyOff), uint16(len(it.key))})
		})
		if err != nil {
			return nil, err
		}
	}
	return refused, nil
}

// holdAll counts the record p as live in each of its blocks.
func (l *log) holdAll(p place) {
	l.eachBlockOf(p, func(slot uint32, bytes int) {
		b := l.blocks.at(slot)
		b.hold(bytes, p.size())
		if slot != p.slot {
			b.carried = p.hash
		}
	})
}

// indexAll fills the empty index. It reports whether two keys had one hash, so that one of them is gone.
func (l *log) indexAll(records []found) (collided bool) {
	var counts [len(l.index)]int
	for i := range records {
		counts[shardOf(records[i].hash)]++
	}
	for i, n := range counts {
		if n > 0 {
			l.index[i].resize(n)
		}
	}
	for i := range records {
		l.index.prefetch(records[min(i+lookAhead, len(records)-1)].hash)
		old := l.index.shard(records[i].hash).set(records[i].place)
		l.kill(old)
		collided = collided || old.found()
	}
	return collided
}

// trim removes the least useful records until the rest fit the capacity.
func (l *log) trim(c *content) {
	over := -l.cfg.Capacity
	for i := range c.records {
		over += c.records[i].charge()
	}
	for over > 0 && len(c.ranks) > 0 {
		r := c.ranked(0)
		l.remove(r.hash)
		over -= r.charge()
		c.ranks = c.ranks[1:]
		c.dropped[overCapacity]++
	}
}
