package hot

import (
	"errors"
	"time"
)

// A shard is an independent small cache: two segments, and an index of the live records in both.
//
// Writes append to the primary. When it is full the shard rotates: the secondary is wiped and becomes the primary.
// A hit in the secondary marks its record as used, and the rotation moves the marked records to the front of the new
// primary. Moving them then, and not at the hit, means that a read never evicts, never waits for other readers,
// and never makes a second copy.
//
// Invariants: a key has at most one live record, and the index points at exactly the live records. No goroutine
// holds the locks of two shards. Unless a method's comment says otherwise, its caller holds the lock to write.
type shard struct {
	shardState
	_ [shardPadding]byte
}

type shardState struct {
	shardLock // guards the rest

	index    index
	primary  int // 0 or 1
	segments [2]segment
	cache    *Cache
	level    *level // where the index is mapped; nil if it is on the heap
	closed   bool

	notices *notices // to deliver when the lock is released

	sets, deletes, evictions, expirations, rotations, corruptions int64
}

// A placement says where a write goes when the primary may be full. Snapshots hold these numbers.
type placement uint8

const (
	evicting      placement = iota // the primary, after a rotation if need be
	restoreRecent                  // the primary, else the secondary, else nowhere
	restoreOld                     // the secondary, else the primary, else nowhere
)

var errNoRoom = errors.New("hot: no room to restore an entry")

// The positions that find gives when it has no record.
const (
	absent  position = -1
	damaged position = -2
)

func (s *shard) number() int    { return int(s.segments[0].number) }
func (s *shard) secondary() int { return 1 - s.primary }
func (s *shard) entries() int   { return int(s.segments[0].entries + s.segments[1].entries) }

// find returns the key's live record of the given kind. The caller holds the lock, at least to read.
func (s *shard) find(h hash, key []byte, kind header) (record, position) {
	x := s.index
	i := h.home(len(x))
	for range x {
		b := &x[i]
		for matches := b.match(h.tag()); matches != 0; matches = dropFirstSlot(matches) {
			slot := firstSlot(matches)
			f := b.refs[slot]
			if !f.matches(h) {
				continue
			}
			g := &s.segments[b.segment(slot)]
			r := g.at(f.offset())
			touch(r.b, f)
			if g.inFile && !g.intact(r, g.generation) {
				return record{}, damaged
			}
			if r.kind() == kind && string(r.key()) == string(key) {
				return r, newPosition(i, slot)
			}
			s.readers.local().collisions.Add(1)
		}
		if !b.overflowed() {
			break
		}
		i = x.next(i)
	}
	return record{}, absent
}

// findToWrite returns the key's live record of the given kind, or absent. It first repairs any damage that it meets.
func (s *shard) findToWrite(h hash, key []byte, kind header) (record, position) {
	for {
		r, p := s.find(h, key, kind)
		if p != damaged {
			return r, p
		}
		s.rebuildIndex()
	}
}

// markUsed marks r, a record of segment seg, to be kept by the next rotation if that is the secondary. Holding the lock
// to read is enough: all readers store the same byte, and none of them depends on the bit that changes.
func (s *shard) markUsed(r record, seg int) {
	if s.needsMark(r.header, seg) {
		r.b[0] |= byte(flagUsed)
		s.segments[seg].requireScan()
	}
}

// needsMark reports whether seg is the secondary and h lacks flagUsed. It makes one test of the two, as each alone
// would be hard for the CPU to predict. That relies on flagUsed being 1.
func (s *shard) needsMark(h header, seg int) bool { return header(seg^s.primary)&^h != 0 }

// remove takes r, which was found at p under h, out of the index and marks it as dead.
func (s *shard) remove(h hash, r record, p position) {
	g := &s.segments[s.index.segment(p)]
	s.index.remove(h, p)
	g.count(r, -1)
	g.markDead(r)
}

// put writes an item. It removes the key's old record first, so that no crash or damage can bring that back.
func (s *shard) put(h hash, it *item) error {
	old, p := s.findToWrite(h, it.key, it.flags.kind())
	if old.exists() {
		s.remove(h, old, p)
	}
	hdr := it.header()
	seg, err := s.makeRoom(hdr, it.placement)
	if err != nil {
		return err
	}
	if s.indexFull() {
		s.growIndex()
		if s.cache.inFile {
			s.rebuildIndex() // a key that was misread just now is in the wrong place, where no Delete would find it
		}
	}
	r := s.segments[seg].append(it, hdr)
	s.addToIndex(h, seg, r)
	return nil
}

// makeRoom returns the segment that is to take a record.
func (s *shard) makeRoom(hdr header, place placement) (int, error) {
	if place == evicting {
		for !s.fits(s.primary, hdr) {
			s.rotate(hdr.size())
		}
		return s.primary, nil
	}
	choices := [...]int{s.primary, s.secondary()}
	if place == restoreOld {
		choices = [...]int{s.secondary(), s.primary}
	}
	for _, seg := range choices {
		if s.fits(seg, hdr) {
			return seg, nil
		}
	}
	return 0, errNoRoom
}

// fits reports whether segment seg can take one more record.
func (s *shard) fits(seg int, h header) bool {
	l := &s.cache.layout
	g := &s.segments[seg]
	if g.nextOffset()+h.size() > len(g.buf) || int(g.records) >= l.maxRecords {
		return false
	}
	if h.is(flagChunk) {
		return true
	}
	halfRoundedUp := l.maxEntries - l.maxEntries/2
	return int(g.entries) < halfRoundedUp && s.entries() < l.maxEntries
}

// addToIndex enters a record of segment seg in the index and the counts.
func (s *shard) addToIndex(h hash, seg int, r record) {
	g := &s.segments[seg]
	s.index.insert(h, seg, newRef(h, g.offset(r), r.size()))
	g.count(r, 1)
	if r.is(flagExpires | flagUsed) {
		g.requireScan()
	}
}

// rotate wipes the secondary but for its marked records, and makes it the primary. It leaves room for a record of nextSize.
func (s *shard) rotate(nextSize int) {
	cfg := &s.cache.cfg
	var start time.Time
	if cfg.OnRotate != nil {
		start = time.Now()
	}
	epoch := s.segments[s.primary].epoch + 1
	s.primary = s.secondary()
	g := &s.segments[s.primary]
	oldUsage, oldGeneration := g.usage, g.generation
	needsScan := g.needsScan.Load() || cfg.OnRemove != nil

	s.index.sweep(s.primary)
	g.wipe(epoch)
	expired := 0
	if needsScan {
		expired = s.keepUsed(oldUsage.end, oldGeneration, nextSize)
	}

	dropped := int(oldUsage.entries - g.entries)
	s.rotations++
	s.expirations += int64(expired)
	s.evictions += int64(dropped - expired)
	if cfg.OnRotate != nil {
		s.noteRotation(Rotation{Dropped: dropped, Kept: int(g.entries), Took: time.Since(start)})
	}
}

// keepUsed goes through the records that the primary held up to end before it was wiped. It moves the marked ones
// to the front, reports the others, and returns how many had expired. At most three quarters of the segment is kept,
// so that a rotation always makes room, and the copying stays in proportion to the writes.
func (s *shard) keepUsed(end int32, gen generation, nextSize int) (expired int) {
	c := s.cache
	g := &s.segments[s.primary]
	maxEnd := min(len(g.buf)/4*3, len(g.buf)-g.prefix()-nextSize)
	maxRecords := int32(c.maxRecords / 4 * 3)
	maxEntries := int32(int64(c.maxEntries/2) * 3 / 4)
	hasRoomFor := func(r record) bool {
		if !r.is(flagChunk) && g.entries >= maxEntries {
			return false
		}
		return g.nextOffset()+r.size() <= maxEnd && g.records < maxRecords && !s.indexFull()
	}

	var now int64 // read when it is first needed
	for r := range g.live(end, gen) {
		// Only a record whose key will be used is worth its checksum.
		needsKey := r.is(flagUsed) || c.cfg.OnRemove != nil
		if !r.exists() || (g.inFile && needsKey && !g.intact(r, gen)) {
			s.corruptions++
			continue
		}
		if now == 0 && r.is(flagExpires) {
			now = c.clock.Now()
		}
		switch {
		case r.is(flagExpires) && r.deadline() <= now:
			expired++
			s.noteRemoval(r, Expired)
		case r.is(flagUsed) && hasRoomFor(r):
			moved := g.moveToEnd(r)
			s.addToIndex(c.indexHash(moved.key()), s.primary, moved)
		case !r.is(flagChunk):
			s.noteRemoval(r, Evicted)
		}
	}
	return expired
}

func (s *shard) indexFull() bool {
	return int(s.segments[0].records+s.segments[1].records) >= indexCapacity(len(s.index))
}

// growIndex doubles the index. A slot holds too little of its hash to be moved, so the keys are hashed again.
func (s *shard) growIndex() {
	c := s.cache
	old := s.index
	// The sizes are found by halving the largest, so that the last doubling ends exactly there.
	buckets := c.maxBuckets
	for buckets/2 > max(len(old), 4) {
		buckets /= 2
	}
	grown, level := c.memory.newIndex(s.number(), c.shards, buckets)
	for i := range old {
		b := &old[i]
		for filled := b.filled(); filled != 0; filled = dropFirstSlot(filled) {
			slot := firstSlot(filled)
			seg, f := b.segment(slot), b.refs[slot]
			r := s.segments[seg].at(f.offset())
			if r.keyEnd() <= len(r.b) { // in a file, the length may be damaged
				grown.insert(c.indexHash(r.key()), seg, f)
			}
		}
	}
	s.dropIndex()
	s.index, s.level = grown, level
}

func (s *shard) dropIndex() {
	s.cache.memory.leaveLevel(s.level)
	s.index, s.level = nil, nil
}

// attach points the shard at its segments. All first segments come before all second ones, so that a cache that
// is under half full leaves the second half of its memory untouched.
func (s *shard) attach(data []byte) {
	size := s.cache.segmentBytes
	for i := range s.segments {
		g := &s.segments[i]
		start := int(g.number) * size
		g.buf = data[start : start+size : start+size]
		g.peakEnd = 0
		g.hugeAsked = g.inFile || i == 1 || len(data) < minHugeBytes
	}
}

// reset empties the shard.
func (s *shard) reset() {
	s.dropIndex()
	epoch := s.segments[s.primary].epoch
	s.segments[1].wipe(epoch + 1)
	s.segments[0].wipe(epoch + 2)
	s.primary = 0
}

// close lets go of the shard's memory, without writing to it. From then on the shard is empty.
func (s *shard) close() {
	s.closed = true
	s.dropIndex()
	for i := range s.segments {
		g := &s.segments[i]
		g.buf = nil
		g.usage = usage{}
		g.peakEnd = 0
	}
}
