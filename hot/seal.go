package hot

import "github.com/cespare/xxhash/v2"

// In a file, each record comes after 8 bytes that show whether it is intact: a checksum of its contents, and a seal,
// which is a hash of that checksum, the record's header and its place. The seal is cheap to test, so a reader can search
// for the next record after damage. It fails for a record that is left over from before a rotation, and for bytes
// inside a value that only look like a record. A dead record has its seal inverted, so that no flipped bit revives it.
//
// A segment starts with 8 bytes too: its epoch, and the end of its records. They are stored in one write, after the
// record, so a process that is killed leaves a record whole or unseen.
const (
	sealBytes = 8

	checksumBefore = 8 // how far before its record each field starts
	sealBefore     = 4
)

func checksum(r record) uint32 { return uint32(xxhash.Sum64(r.b[headerBytes:r.end()])) }

// sealOf returns the seal for a record with the header h and the checksum sum, at an offset in its segment.
func (gen generation) sealOf(offset int, h header, sum uint32) uint32 {
	var b [32]byte
	le.PutUint64(b[0:], gen.salt)
	le.PutUint64(b[8:], uint64(gen.number)|uint64(gen.epoch)<<32)
	le.PutUint64(b[16:], uint64(h&^(flagUsed|flagDead)))
	le.PutUint64(b[24:], uint64(offset)|uint64(sum)<<32)
	seal := uint32(xxhash.Sum64(b[:]))
	if h.is(flagDead) {
		return ^seal
	}
	return seal
}

func (g *segment) storedChecksum(r record) uint32 {
	return le.Uint32(g.buf[g.offset(r)-checksumBefore:])
}

func (g *segment) storedSeal(r record) uint32 { return le.Uint32(g.buf[g.offset(r)-sealBefore:]) }

// seal writes the checksum and the seal of r, the segment's last record, and commits it.
func (g *segment) seal(r record, sum uint32) {
	offset := g.offset(r)
	le.PutUint32(g.buf[offset-checksumBefore:], sum)
	le.PutUint32(g.buf[offset-sealBefore:], g.sealOf(offset, r.header, sum))
	g.commit()
}

func (g *segment) invertSeal(r record) {
	le.PutUint32(g.buf[g.offset(r)-sealBefore:], ^g.storedSeal(r))
}

// commit stores the segment's epoch and end in the file.
func (g *segment) commit() { le.PutUint64(g.buf, uint64(g.epoch)|uint64(g.end)<<32) }

// headerIntact reports whether r's flags and lengths can be trusted.
func (g *segment) headerIntact(r record, gen generation) bool {
	if r.keyLen() == 0 || r.end() > len(r.b) {
		return false
	}
	if r.is(flagLarge) && r.valueLen() != extentBytes {
		return false
	}
	return g.storedSeal(r) == gen.sealOf(g.offset(r), r.header, g.storedChecksum(r))
}

// intact reports whether r is live, and is what was written.
func (g *segment) intact(r record, gen generation) bool {
	return !r.is(flagDead) && g.headerIntact(r, gen) && g.storedChecksum(r) == checksum(r)
}

// load sets up the shard from what an earlier process left in its segments.
func (s *shard) load() {
	for i := range s.segments {
		g := &s.segments[i]
		g.epoch = le.Uint32(g.buf)
		g.end = int32(le.Uint32(g.buf[4:]))
		if g.end < sealBytes || int(g.end) > len(g.buf) || g.end%recordAlign != 0 {
			s.corruptions++
			g.end = 0
			g.wipe(g.epoch)
		}
	}
	if int32(s.segments[1].epoch-s.segments[0].epoch) > 0 { // epochs wrap around
		s.primary = 1
	}
	s.rebuildIndex()
}

// rebuildIndex makes the index and the counts anew from the records that are intact, and erases the others.
func (s *shard) rebuildIndex() {
	c := s.cache
	clear(s.index)
	for i := range s.segments {
		s.segments[i].usage = usage{end: s.segments[i].end}
	}
	for _, seg := range [...]int{s.secondary(), s.primary} {
		g := &s.segments[seg]
		for r := range g.live(g.end, g.generation) {
			if !r.exists() {
				s.corruptions += g.eraseDamage()
				s.rebuildIndex() // the records have moved
				return
			}
			badExtent := r.is(flagLarge) && !c.plausible(r.extent())
			if badExtent || g.storedChecksum(r) != checksum(r) || int(g.records) >= c.maxRecords {
				s.corruptions++
				g.markDead(r)
				continue
			}
			h := c.indexHash(r.key())
			older, p := s.find(h, r.key(), r.kind())
			if older.exists() { // only in a file that was pieced together from two copies
				s.remove(h, older, p)
			}
			if s.indexFull() {
				s.growIndex()
			}
			s.addToIndex(h, seg, r)
		}
	}
}

// eraseDamage moves the live records forward over the stretches of damage, and returns how many stretches there were.
// A record that cannot be read cannot be marked as dead. If it stayed, it would outlive a Delete in case the disk
// gave the right bytes the next time.
func (g *segment) eraseDamage() (stretches int64) {
	end := g.end
	g.peakEnd = max(g.peakEnd, end)
	g.end = sealBytes
	for r := range g.live(end, g.generation) {
		if r.exists() {
			g.moveToEnd(r)
		} else {
			stretches++
		}
	}
	g.commit()
	clear(g.buf[g.end:end])
	return stretches
}
