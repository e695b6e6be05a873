package warm

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

const (
	maxMoveBlocks = 64      // for one commit, though the cleaner ends the step that it has begun
	maxCleanCost  = 1 << 20 // a block that costs more to clean lies at the edge of a large value, and wastes little of it
	minCleanGain  = 1.0 / 16

	// One step of the cleaner takes victims up to either of these limits. It moves their records under one hold of the
	// lock: a fill that meets the lock sleeps, which costs more than the wait.
	stepBytes   = 512 << 10
	stepVictims = 32

	// During a commit of at least busyBlocks, the cleaner looks for work at every cleanInterval.
	busyBlocks    = 32
	cleanInterval = 2 * time.Millisecond
)

// The cleaner makes room when the file has reached its limit. It copies the live records out of the blocks that have
// the most waste, which are then dropped. Waste is the room that no live record is charged for.
//
// Its progress invariant: until a caller changes the log, the cleaner takes no block that it has written since the last
// such change. Each victim is dropped, and there are only so many older blocks, so it always comes to an end.
//
// It then has made enough room. A block that it leaves alone wastes less than a 16th of the records that touch it, or
// is the edge of a value of over 16 blocks. A record has at most two edges, so the records take at most 9/8 of their
// charge. Their summaries add at most 16% to that, and the journal 9% of the charge. The limit is 1.45 times the capacity.
type cleaner struct {
	changed  bool   // a caller has changed the log since the cleaner last looked
	frontier uint64 // the last block of moves that it may take
	cursor   uint32 // the slot where it looks next
	moved    int64  // records
}

// A victim is a block worth cleaning.
type victim struct {
	blockRef
	carried uint64
	cost    int64
	gain    float32 // wasted bytes for each byte to copy
}

// clean moves records until the log is within its limit, or one commit's worth has been moved. It also stops when stop
// is closed, which may be nil. One goroutine cleans at a time. mu is not held, here or below, unless a comment says so.
func (t *Tier) clean(l *log, stop <-chan struct{}) {
	var victims []victim
	var looked uint32
	for !isClosed(stop) {
		l.mu.Lock()
		exhausted := len(victims) == 0 && looked >= l.blocks.len
		done := exhausted || l.excess() <= 0 || l.hasEnoughMoves() || l != t.log.Load()
		if !done && len(victims) == 0 {
			victims = l.nextVictims()
			looked += tableWindow
		}
		l.mu.Unlock()
		if done {
			return
		}
		step := stepLength(victims)
		t.evacuate(l, victims[:step])
		victims = victims[step:]
	}
}

// hasEnoughMoves reports whether the next commit has all the blocks of moves that it should take. mu is held.
func (l *log) hasEnoughMoves() bool { return len(l.streams[moves].waiting()) >= maxMoveBlocks }

// cleanMeanwhile cleans for the next commit while this one waits for the disk, until stop is called.
func (t *Tier) cleanMeanwhile(l *log) (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		tick := time.Tick(cleanInterval)
		for {
			select {
			case <-quit:
				return
			case <-tick:
				t.clean(l, quit)
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func stepLength(victims []victim) int {
	var cost int64
	for i, v := range victims {
		if cost >= stepBytes || i == stepVictims {
			return i
		}
		cost += v.cost
	}
	return len(victims)
}

// nextVictims returns the best blocks to clean in the next window of the table, the very best first. mu is held.
func (l *log) nextVictims() []victim {
	c := &l.cleaner
	if c.changed {
		c.changed = false
		c.frontier = l.streams[moves].serial
	}
	var victims []victim
	var best float32
	for range min(l.blocks.len, tableWindow) {
		c.cursor = (c.cursor + 1) % l.blocks.len
		b := l.blocks.at(c.cursor)
		id := b.id()
		if id == 0 || !id.holdsRecords() || b.open || b.cost > maxCleanCost || id.kind() == moves && id.serial() > c.frontier {
			continue
		}
		gain := float32(blockRoom-b.live) / float32(b.cost)
		// Those far behind the best are left out, so that the sort is short.
		if gain >= minCleanGain && gain >= min(best, 1)/4 {
			victims = append(victims, victim{blockRef{c.cursor, id}, b.carried, b.cost, gain})
			best = max(best, gain)
		}
	}
	slices.SortFunc(victims, func(a, b victim) int { return cmp.Compare(b.gain, a.gain) })
	return victims
}

// A survivor is a live record that touches a victim.
type survivor struct {
	ref
	record Record // its Key is nil until it has been read
}

// evacuate moves every live record that touches the victims, which drops them.
func (t *Tier) evacuate(l *log, victims []victim) {
	for _, v := range victims {
		l.readAheadImage(v.blockRef)
	}
	var survivors []survivor
	for _, v := range victims {
		buf := l.scratch.Get().(*scratch)
		defer l.scratch.Put(buf)
		survivors = l.appendSurvivors(survivors, v, buf)
	}
	t.move(l, survivors)

	// A victim that is still there is damaged, and its entries did not show all its records. The index has the others.
	damaged := map[uint32]bool{}
	for _, v := range victims {
		if l.blocks.isLive(v.blockRef) {
			damaged[v.slot] = true
		}
	}
	if len(damaged) > 0 {
		t.move(l, l.survivorsInIndex(damaged))
	}
}

// appendSurvivors appends the live records that touch v, as far as its entries can be read.
// Those that lie wholly in v come with their record, which refers to buf.
func (l *log) appendSurvivors(survivors []survivor, v victim, buf *scratch) []survivor {
	y := l.layoutOf(v.id)
	carried := l.find(v.carried)
	lastBlock := carried.id + blockID((carried.carriedLen()+y.room()-1)/y.room())
	if carried.found() && carried.id < v.id && v.id <= lastBlock {
		survivors = append(survivors, survivor{ref: carried})
	}
	m, err := l.readImage(v.blockRef, buf)
	if err != nil {
		return survivors
	}
	start := len(survivors)
	_ = m.eachEntry(func(e entry, p place) {
		p.hash, p.slot = l.cfg.hash(e.key()), v.slot
		s := survivor{ref: ref{p, v.id}}
		if end := int(p.valueOff) + int(p.valueLen); end <= len(m.data) {
			s.record = e.record(m.data[p.valueOff:end], y.salt(v.id))
		}
		survivors = append(survivors, s)
	})
	all := survivors[start:]
	survivors = survivors[:start]
	for i := range all {
		if i+lookAhead < len(all) {
			l.index.prefetch(all[i+lookAhead].hash)
		}
		if l.find(all[i].hash) == all[i].ref {
			survivors = append(survivors, all[i])
		}
	}
	return survivors
}

// survivorsInIndex searches the whole index for the records that begin in the given slots.
func (l *log) survivorsInIndex(slots map[uint32]bool) []survivor {
	var survivors []survivor
	for i := range l.index {
		s := &l.index[i]
		s.mu.Lock()
		for _, p := range s.places {
			if p.found() && slots[p.slot] {
				survivors = append(survivors, survivor{ref: ref{p, l.blocks.at(p.slot).id()}})
			}
		}
		s.mu.Unlock()
	}
	return survivors
}

// move puts the survivors that are still live in the stream of moves.
func (t *Tier) move(l *log, survivors []survivor) {
	t.readSurvivors(l, survivors) // first, so that no wait for the disk happens under the lock
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range survivors {
		s := &survivors[i]
		if s.record.Key != nil && l.holds(s.ref) {
			l.put(moves, s.hash, &s.record)
			l.cleaner.moved++
		}
	}
}

// readSurvivors reads the records that are still missing, and drops those that are damaged.
func (t *Tier) readSurvivors(l *log, survivors []survivor) {
	for i := range survivors {
		if survivors[i].record.Key == nil {
			l.readAheadRecord(survivors[i].ref)
		}
	}
	for i := range survivors {
		s := &survivors[i]
		if s.record.Key != nil {
			continue
		}
		record, err := l.copyRecord(s.ref, make([]byte, s.size()))
		if err == nil {
			s.record = record
		} else if !errors.Is(err, errMoved) && t.dropDamaged(l, s.ref, err) {
			t.cfg.OnLoss()
		}
	}
}
