package hot

import "github.com/cespare/xxhash/v2"

// In a file, each record comes after 8 bytes that vouch for it: a checksum of its contents, and a seal over that
// checksum, its header and its place. The seal is cheap to test, so a reader can search for the next record after
// damage, and it fails for a record that is left over from before a rotation or is only part of someone's value.
// A dead record has its seal inverted, so that no flipped bit revives it.
//
// A segment starts with 8 bytes too: its epoch, and the end of its records. They are stored at once and last, so a
// process that is killed leaves a record whole or unseen.
const sealBytes = 8

// A stamp tells one filling of one segment from every other.
type stamp struct {
	salt   uint64 // the file's
	number uint32 // the segment's, in the file
	epoch  uint32 // one more than the other segment's when this one became the primary
}

func checksum(r record) uint32 { return uint32(xxhash.Sum64(r.b[headerBytes:r.end()])) }

func (st stamp) seal(offset int, h header, sum uint32) uint32 {
	var b [32]byte
	le.PutUint64(b[0:], st.salt)
	le.PutUint64(b[8:], uint64(st.number)|uint64(st.epoch)<<32)
	le.PutUint64(b[16:], uint64(h&^(flagUsed|flagDead)))
	le.PutUint64(b[24:], uint64(offset)|uint64(sum)<<32)
	seal := uint32(xxhash.Sum64(b[:]))
	if h.is(flagDead) {
		return ^seal
	}
	return seal
}

func (g *segment) storedChecksum(r record) uint32 { return le.Uint32(g.buf[g.offset(r)-8:]) }
func (g *segment) storedSeal(r record) uint32     { return le.Uint32(g.buf[g.offset(r)-4:]) }

// seal vouches for r, the segment's last record, and commits it.
func (g *segment) seal(r record, sum uint32) {
	offset := g.offset(r)
	le.PutUint32(g.buf[offset-8:], sum)
	le.PutUint32(g.buf[offset-4:], g.stamp.seal(offset, r.header, sum))
	g.commit()
}

func (g *segment) breakSeal(r record) { le.PutUint32(g.buf[g.offset(r)-4:], ^g.storedSeal(r)) }

func (g *segment) commit() { le.PutUint64(g.buf, uint64(g.stamp.epoch)|uint64(g.end)<<32) }

// headerIntact reports whether r's flags and lengths can be trusted.
func (g *segment) headerIntact(r record, st stamp) bool {
	return r.keyLen() > 0 && r.end() <= len(r.b) && (!r.is(flagLarge) || r.valueLen() == extentBytes) &&
		g.storedSeal(r) == st.seal(g.offset(r), r.header, g.storedChecksum(r))
}

// intact reports whether r is live, and is what was written.
func (g *segment) intact(r record, st stamp) bool {
	return !r.is(flagDead) && g.headerIntact(r, st) && g.storedChecksum(r) == checksum(r)
}

// load takes up what an earlier process left in the shard's segments.
func (s *shard) load() {
	for i := range s.segments {
		g := &s.segments[i]
		g.stamp.epoch, g.end = le.Uint32(g.buf), int32(le.Uint32(g.buf[4:]))
		if g.end < sealBytes || int(g.end) > len(g.buf) || g.end%recordAlign != 0 {
			s.corruptions++
			g.wipe(g.stamp.epoch)
		}
	}
	if int32(s.segments[1].stamp.epoch-s.segments[0].stamp.epoch) > 0 {
		s.primary = 1
	}
	s.recover()
}

// recover rebuilds the index and the counts from the records that are intact.
func (s *shard) recover() {
	c := s.cache
	clear(s.index)
	for i := range s.segments {
		s.segments[i].usage = usage{end: s.segments[i].end}
	}
	for _, seg := range [...]int{1 - s.primary, s.primary} {
		g := &s.segments[seg]
		for r := range g.live(g.end, g.stamp) {
			if r.b == nil {
				s.corruptions += g.purge()
				s.recover() // the records have moved
				return
			}
			if g.storedChecksum(r) != checksum(r) || int(g.records) >= c.maxRecords ||
				r.is(flagLarge) && !c.plausible(r.extent()) {
				s.corruptions++
				g.kill(r)
				continue
			}
			h := c.indexHash(r.key())
			if older, p := s.find(h, r.key(), r.header&flagChunk); older.b != nil {
				s.remove(h, older, p) // only a file pieced together from two copies has one
			}
			if s.indexFull() {
				s.growIndex()
			}
			s.admit(h, seg, r)
		}
	}
}

// purge closes up the live records over the stretches of damage, and returns how many there were. A record that
// cannot be read cannot be killed, so it would outlive a Delete if the disk gave the right bytes the next time.
func (g *segment) purge() (stretches int64) {
	end := g.end
	g.end = sealBytes
	for r := range g.live(end, g.stamp) {
		if r.b == nil {
			stretches++
		} else {
			g.move(r, int(g.end)+sealBytes)
		}
	}
	g.commit()
	clear(g.buf[g.end:end])
	return stretches
}
