package hot

import (
	"errors"
	"iter"
	"sync/atomic"
	"time"
)

// A shard is an independent small cache: two segments, and an index of the live records in both.
//
// Writes append to the primary. When it is full the shard rotates: the secondary is wiped and becomes the primary.
// A hit in the secondary marks its record, and the rotation moves the marked records to the front of the new
// primary. Moving them then, and not at the hit, means that a read never evicts, never waits for other readers,
// and never makes a second copy.
//
// Invariants: a key has at most one live record, and the index points at exactly the live records. No goroutine
// holds the locks of two shards.
type shard struct {
	shardState
	_ [shardPadding]byte
}

type shardState struct {
	shardLock // guards the rest

	index    index
	primary  int
	segments [2]segment
	cache    *Cache
	level    *level // where the index is mapped; nil if it is on the heap
	closed   bool

	notices *notices // to deliver when the lock is released

	sets, deletes, evictions, expirations, rotations, corruptions int64
}

// A segment is a run of records in the order of their writing.
type segment struct {
	buf     []byte
	sealed  bool        // it is in a file: see seal.go
	huge    bool        // huge pages have been asked for, or are not wanted
	inspect atomic.Bool // some record is marked or has a deadline, so a rotation cannot drop them unseen
	peakEnd int32       // the furthest that end had come at a wipe
	stamp   stamp
	usage
}

// writtenBytes returns how much of the segment's memory has been written to.
func (g *segment) writtenBytes() int64 { return int64(max(g.peakEnd, g.end)) }

type usage struct {
	end     int32 // of the last record
	records int32 // live ones, chunks too
	entries int32 // live ones that are not chunks
	bytes   int64
}

func (u *usage) count(r record, n int32) {
	u.records += n
	if !r.is(flagChunk) {
		u.entries += n
		u.bytes += int64(n) * r.entryBytes()
	}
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

func (g *segment) at(offset int) record {
	b := g.buf[offset:]
	return record{header(le.Uint64(b)), b}
}

func (g *segment) offset(r record) int { return len(g.buf) - len(r.b) }

// prefix is the room taken before each record, and before the first.
func (g *segment) prefix() int {
	if g.sealed {
		return sealBytes
	}
	return 0
}

// live yields the live records up to end, which were written under st. The body may move a record towards the
// front. In a file it steps over damage, and yields one empty record for each stretch of it.
func (g *segment) live(end int32, st stamp) iter.Seq[record] {
	return func(yield func(record) bool) {
		prefix, lost := g.prefix(), false
		for offset := 2 * prefix; offset+headerBytes <= int(end); {
			r := g.at(offset)
			if g.sealed && (offset+r.size() > int(end) || !g.headerIntact(r, st)) {
				if !lost && !yield(record{}) {
					return
				}
				offset, lost = offset+recordAlign, true
				continue
			}
			if !r.is(flagDead) && !yield(r) {
				return
			}
			offset, lost = offset+r.size()+prefix, false
		}
	}
}

// find returns the live record of an entry, or of a chunk if kind is flagChunk. It needs the lock, at least to read.
func (s *shard) find(h hash, key []byte, kind header) (record, position) {
	x := s.index
	i := h.home(len(x))
	for range x {
		b := &x[i]
		for m := b.match(h.tag()); m != 0; m &= m - 1 {
			slot := firstSlot(m)
			f := b.refs[slot]
			if !f.matches(h) {
				continue
			}
			g := &s.segments[b.segment(slot)]
			r := g.at(f.offset())
			touch(r.b, f)
			if g.sealed && !g.intact(r, g.stamp) {
				return record{}, damaged
			}
			if r.header&flagChunk == kind && string(r.key()) == string(key) {
				return r, position(8*i + slot)
			}
			s.readers.local().collisions.Add(1)
		}
		if !b.passed() {
			break
		}
		i = x.next(i)
	}
	return record{}, absent
}

// findToWrite is find under the write lock, where damage can be put right.
func (s *shard) findToWrite(h hash, key []byte, kind header) (record, position) {
	for {
		if r, p := s.find(h, key, kind); p != damaged {
			return r, p
		}
		s.recover()
	}
}

// use marks r, a record of segment seg, to be kept by the next rotation if that is the secondary. The read lock is
// enough: all who hold that store the same byte, and none of them depends on the bit that changes.
func (s *shard) use(r record, seg int) {
	if s.needsMark(r.header, seg) {
		r.b[0] |= byte(flagUsed)
		s.segments[seg].mustInspect()
	}
}

// needsMark makes one test of two, as each alone would be hard to predict. It relies on flagUsed being 1.
func (s *shard) needsMark(h header, seg int) bool { return header(seg^s.primary)&^h != 0 }

func (g *segment) mustInspect() {
	if !g.inspect.Load() {
		g.inspect.Store(true)
	}
}

// remove kills r, which was found at p under h.
func (s *shard) remove(h hash, r record, p position) {
	g := &s.segments[s.index.remove(h, p)]
	g.count(r, -1)
	g.kill(r)
}

func (g *segment) kill(r record) {
	r.b[0] = byte(r.header | flagDead)
	if g.sealed {
		g.breakSeal(r)
	}
}

// put writes an item. The old record dies first, so that no crash or damage can uncover it.
func (s *shard) put(h hash, it *item) error {
	if old, p := s.findToWrite(h, it.key, it.flags&flagChunk); old.b != nil {
		s.remove(h, old, p)
	}
	hdr, seg := it.header(), s.primary
	if it.placement == evicting {
		for ; !s.fits(seg, hdr); seg = s.primary {
			s.rotate(hdr)
		}
	} else {
		if it.placement == restoreOld {
			seg = 1 - seg
		}
		if !s.fits(seg, hdr) {
			seg = 1 - seg
		}
		if !s.fits(seg, hdr) {
			return errNoRoom
		}
	}
	if s.indexFull() {
		if s.growIndex(); s.cache.sealed {
			s.recover() // a key that was misread just now is in the wrong place, where no Delete would find it
		}
	}

	g := &s.segments[seg]
	offset := int(g.end) + g.prefix()
	if !g.huge && offset+hdr.size() > len(g.buf)/4 {
		// Not sooner, or a few entries or one chunk in each shard would make half the cache resident.
		g.huge = true
		collapseHuge(g.buf)
	}
	r := it.encode(g.buf[offset:], hdr)
	g.end = int32(offset + hdr.size())
	if g.sealed {
		g.seal(r, checksum(r))
	}
	s.admit(h, seg, r)
	return nil
}

// admit enters a record of segment seg in the index and the counts.
func (s *shard) admit(h hash, seg int, r record) {
	g := &s.segments[seg]
	s.index.insert(h, seg, newRef(h, g.offset(r), r.size()))
	g.count(r, 1)
	if r.is(flagExpires | flagUsed) {
		g.mustInspect()
	}
}

// fits reports whether segment seg can take one more record.
func (s *shard) fits(seg int, h header) bool {
	l, g := &s.cache.layout, &s.segments[seg]
	if int(g.end)+g.prefix()+h.size() > len(g.buf) || int(g.records) >= l.maxRecords {
		return false
	}
	return h.is(flagChunk) || int(g.entries) < l.maxEntries-l.maxEntries/2 && s.entries() < l.maxEntries
}

func (s *shard) entries() int { return int(s.segments[0].entries + s.segments[1].entries) }

// rotate wipes the secondary but for its marked records, and makes it the primary, with room for next.
func (s *shard) rotate(next header) {
	c := s.cache
	var start time.Time
	if c.cfg.OnRotate != nil {
		start = time.Now()
	}
	s.primary = 1 - s.primary
	g := &s.segments[s.primary]
	before, st, expirations := g.usage, g.stamp, s.expirations
	inspect := g.inspect.Load() || c.cfg.OnRemove != nil
	s.index.sweep(s.primary)
	g.wipe(s.segments[1-s.primary].stamp.epoch + 1)
	if inspect {
		s.promote(before.end, st, next)
	}

	dropped := int(before.entries - g.entries)
	s.rotations++
	s.evictions += int64(dropped) - (s.expirations - expirations)
	if c.cfg.OnRotate != nil {
		s.noteRotation(Rotation{Dropped: dropped, Kept: int(g.entries), Took: time.Since(start)})
	}
}

// promote goes through the records that the primary held up to end before it was wiped. It moves the marked ones
// to the front and reports the others. At most three quarters of the segment is kept, so that a rotation always
// makes room, and the copying stays in proportion to the writes.
func (s *shard) promote(end int32, st stamp, next header) {
	c, g := s.cache, &s.segments[s.primary]
	maxEnd := min(len(g.buf)/4*3, len(g.buf)-g.prefix()-next.size())
	maxRecords, maxEntries := int32(c.maxRecords/4*3), int32(int64(c.maxEntries/2)*3/4)
	var now int64
	for r := range g.live(end, st) {
		if r.b == nil || g.sealed && (r.is(flagUsed) || c.cfg.OnRemove != nil) && !g.intact(r, st) {
			s.corruptions++
			continue
		}
		if now == 0 && r.is(flagExpires) {
			now = c.now()
		}
		offset := int(g.end) + g.prefix()
		switch {
		case r.is(flagExpires) && r.deadline() <= now:
			s.expirations++
			s.noteRemoval(r, Expired)
		case r.is(flagUsed) && offset+r.size() <= maxEnd && g.records < maxRecords && !s.indexFull() &&
			(r.is(flagChunk) || g.entries < maxEntries):
			r = g.move(r, offset)
			s.admit(c.indexHash(r.key()), s.primary, r)
		case !r.is(flagChunk):
			s.noteRemoval(r, Evicted)
		}
	}
}

// move makes r, without its mark, the segment's last record.
func (g *segment) move(r record, offset int) record {
	var sum uint32
	if g.sealed {
		sum = g.storedChecksum(r)
	}
	moved := record{r.header &^ flagUsed, g.buf[offset:]}
	copy(moved.b, r.b[:r.end()])
	moved.b[0] = byte(moved.header)
	g.end = int32(offset + r.size())
	if g.sealed {
		g.seal(moved, sum)
	}
	return moved
}

// wipe empties the segment, without touching its records or the index.
func (g *segment) wipe(epoch uint32) {
	g.peakEnd = max(g.peakEnd, g.end)
	g.usage = usage{end: int32(g.prefix())}
	g.stamp.epoch = epoch
	g.inspect.Store(false)
	if g.sealed {
		g.commit()
	}
}

func (s *shard) indexFull() bool {
	return int(s.segments[0].records+s.segments[1].records) >= indexCapacity(len(s.index))
}

// growIndex doubles the index. A slot holds too little of its hash to be moved, so the keys are hashed again.
func (s *shard) growIndex() {
	c, old := s.cache, s.index
	buckets := c.maxBuckets
	for buckets/2 > max(len(old), 4) {
		buckets /= 2
	}
	grown, level := c.memory.newIndex(s.number(), c.shards, buckets)
	for i := range old {
		b := &old[i]
		for m := b.match(0) ^ slotTops; m != 0; m &= m - 1 {
			slot := firstSlot(m)
			seg, f := b.segment(slot), b.refs[slot]
			if r := s.segments[seg].at(f.offset()); r.keyEnd() <= len(r.b) {
				grown.insert(c.indexHash(r.key()), seg, f)
			}
		}
	}
	s.dropIndex()
	s.index, s.level = grown, level
}

func (s *shard) dropIndex() {
	s.cache.memory.leave(s.level)
	s.index, s.level = nil, nil
}

func (s *shard) number() int { return int(s.segments[0].stamp.number) }

// attach points the shard at its segments. All first segments come before all second ones, so that a cache that
// is under half full leaves the second half of its memory untouched.
func (s *shard) attach(data []byte) {
	size := s.cache.segmentBytes
	for i := range s.segments {
		g := &s.segments[i]
		g.buf = data[int(g.stamp.number)*size:][:size:size]
		g.peakEnd = 0
		g.huge = g.sealed || i == 1 || len(data) < minHugeBytes
	}
}

// reset empties the shard.
func (s *shard) reset() {
	s.dropIndex()
	epoch := s.segments[s.primary].stamp.epoch
	s.segments[1].wipe(epoch + 1)
	s.segments[0].wipe(epoch + 2)
	s.primary = 0
}
