package hot

import (
	"iter"
	"sync/atomic"
)

// A segment is a run of records in the order of their writing. Its shard's lock guards it.
//
// Records are only appended, and after that only their flags change. The room of a dead record is not used again
// until the whole segment is wiped.
type segment struct {
	buf       []byte
	inFile    bool        // each record has a seal: see seal.go
	hugeAsked bool        // huge pages have been asked for, or are not wanted
	needsScan atomic.Bool // some record is marked as used or has a deadline, so a rotation must look at each
	peakEnd   int32       // the furthest that end had come at a wipe
	generation
	usage
}

// A generation tells one filling of one segment from every other.
type generation struct {
	salt   uint64 // the file's
	number uint32 // the segment's, among all of the Cache
	epoch  uint32 // one more than the other segment's when this one became the primary
}

type usage struct {
	end     int32 // of the last record
	records int32 // live ones, chunks too
	entries int32 // live ones that are not chunks
	bytes   int64
}

// count adds r to the counts if delta is 1, and takes it out of them if delta is -1.
func (u *usage) count(r record, delta int32) {
	u.records += delta
	if !r.is(flagChunk) {
		u.entries += delta
		u.bytes += int64(delta) * r.entryBytes()
	}
}

// writtenBytes returns how much of the segment's memory has been written to.
func (g *segment) writtenBytes() int64 { return int64(max(g.peakEnd, g.end)) }

func (g *segment) at(offset int) record {
	b := g.buf[offset:]
	return record{header(le.Uint64(b)), b}
}

func (g *segment) offset(r record) int { return len(g.buf) - len(r.b) }

// prefix returns the room that is taken before each record. The segment starts with as much again.
func (g *segment) prefix() int {
	if g.inFile {
		return sealBytes
	}
	return 0
}

// nextOffset returns where the next record will start.
func (g *segment) nextOffset() int { return int(g.end) + g.prefix() }

// live yields the live records up to end, which were written in generation gen. The body may move a record towards
// the front. In a file it steps over damage, and yields one zero record for each stretch of it.
func (g *segment) live(end int32, gen generation) iter.Seq[record] {
	return func(yield func(record) bool) {
		prefix := g.prefix()
		inDamage := false
		for offset := 2 * prefix; offset+headerBytes <= int(end); {
			r := g.at(offset)
			if g.inFile && (offset+r.size() > int(end) || !g.headerIntact(r, gen)) {
				if !inDamage && !yield(record{}) {
					return
				}
				inDamage = true
				offset += recordAlign
				continue
			}
			if !r.is(flagDead) && !yield(r) {
				return
			}
			inDamage = false
			offset += r.size() + prefix
		}
	}
}

// append writes an item, whose header is hdr, as the segment's last record. There must be room for it.
func (g *segment) append(it *item, hdr header) record {
	offset := g.nextOffset()
	if !g.hugeAsked && offset+hdr.size() > len(g.buf)/4 {
		// Not sooner, or a few entries or one chunk in each shard would make half the cache resident.
		g.hugeAsked = true
		collapseHuge(g.buf)
	}
	r := it.encode(g.buf[offset:], hdr)
	g.end = int32(offset + hdr.size())
	if g.inFile {
		g.seal(r, checksum(r))
	}
	return r
}

// moveToEnd makes r, which lies past the segment's end, its last record. It clears flagUsed.
func (g *segment) moveToEnd(r record) record {
	var sum uint32
	if g.inFile {
		sum = g.storedChecksum(r)
	}
	offset := g.nextOffset()
	moved := record{r.header &^ flagUsed, g.buf[offset:]}
	copy(moved.b, r.b[:r.end()])
	moved.b[0] = byte(moved.header)
	g.end = int32(offset + r.size())
	if g.inFile {
		g.seal(moved, sum)
	}
	return moved
}

func (g *segment) markDead(r record) {
	r.b[0] = byte(r.header | flagDead)
	if g.inFile {
		g.invertSeal(r)
	}
}

// requireScan sets needsScan. It looks first, so that readers do not keep writing to the shard.
func (g *segment) requireScan() {
	if !g.needsScan.Load() {
		g.needsScan.Store(true)
	}
}

// wipe empties the segment, without touching its records or the index.
func (g *segment) wipe(epoch uint32) {
	g.peakEnd = max(g.peakEnd, g.end)
	g.usage = usage{end: int32(g.prefix())}
	g.epoch = epoch
	g.needsScan.Store(false)
	if g.inFile {
		g.commit()
	}
}
