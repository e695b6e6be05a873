package warm

import (
	"sync"
	"sync/atomic"

	"github.com/readthrough/readthrough/internal/blockfile"
)

// A log is the content of one file, with the changes that are still on their way to it.
// Every change is made here first, in memory, and a commit then takes a snapshot (see batch).
// Emptying the tier replaces the whole log.
//
// Blocks are only ever appended to. One that holds nothing live any more is dropped: the journal notes that, and the
// block stays in the file until its room is needed. This keeps bbolt's freelist short, which every commit writes whole.
//
// A method whose comment does not say otherwise is called with mu held.
type log struct {
	mu       *sync.Mutex // Tier.mu
	cfg      *Config
	file     atomic.Pointer[blockfile.File] // nil until the writer has made it
	v1Serial uint64                         // the blocks up to this serial number have v1Layout; it never changes
	index    index
	blocks   table

	streams [kinds]stream
	buffers map[blockID]*buffer // the blocks that are read from memory
	pool    sync.Pool           // of *buffer
	scratch sync.Pool           // of *scratch

	newlyDropped []uint32 // the slots of the blocks dropped since the last snapshot
	dropped      []uint32 // those of the dropped blocks that are in the file, oldest first
	largestBatch int      // in blocks

	journal   journal
	summaries summaryList
	cleaner   cleaner
	order     []uint32 // the slots of the saved order and notes
	expires   int64    // the least block.expires
}

// A stream is the end of one kind of block.
type stream struct {
	serial uint64    // the last one used
	queue  []*buffer // full, and not yet committed
	tail   *buffer   // still open; a commit writes it again if it has changed
	dirty  bool      // the tail has changed since the last snapshot

	committing int // how many at the front of the queue are in the commit that is under way
}

// waiting returns the full blocks that no commit has taken.
func (s *stream) waiting() []*buffer { return s.queue[s.committing:] }

func (s *stream) pending() bool { return s.dirty || len(s.queue) > 0 }

func newLog(mu *sync.Mutex, cfg *Config) *log {
	l := &log{mu: mu, cfg: cfg, buffers: map[blockID]*buffer{}, expires: Never}
	l.blocks.slots = map[blockID]uint32{}
	l.pool.New = func() any { return new(buffer) }
	l.scratch.New = func() any { return new(scratch) }
	return l
}

// layoutOf needs no lock.
func (l *log) layoutOf(id blockID) layout {
	if id.serial() <= l.v1Serial {
		return v1Layout
	}
	return currentLayout
}

// excess returns by how many blocks the file would pass its limit if all were committed.
func (l *log) excess() int { return l.blocks.live - l.cfg.blockLimit() }

// tail returns the open block of kind k, after starting a new one if it has less than need bytes of room.
func (l *log) tail(k kind, need int) *buffer {
	s := &l.streams[k]
	if s.tail == nil || s.tail.room() < need {
		b := l.pool.Get().(*buffer)
		b.used, b.carry, b.upTo = headerSize, 0, 0
		l.startBlock(k, b)
	}
	s.dirty = true
	return s.tail
}

// startBlock makes b the open block of kind k, with the next id.
func (l *log) startBlock(k kind, b *buffer) {
	l.seal(k)
	s := &l.streams[k]
	s.serial++
	s.tail = b
	b.id = makeID(k, s.serial)
	b.slot = l.blocks.add(b.id)
	l.blocks.at(b.slot).open = true
	l.buffers[b.id] = b
	l.track(blockRef{b.slot, b.id})
}

// track adds a block to the list of its kind, if there is one.
func (l *log) track(r blockRef) {
	switch r.id.kind() {
	case deaths:
		l.journal.blocks = append(l.journal.blocks, r)
	case summaries:
		l.summaries.blocks = append(l.summaries.blocks, r)
	case order, notes:
		l.order = append(l.order, r.slot)
	}
}

// seal queues the open block of kind k.
func (l *log) seal(k kind) {
	s := &l.streams[k]
	if s.tail == nil {
		return
	}
	slot := s.tail.slot
	s.queue = append(s.queue, s.tail)
	s.tail, s.dirty = nil, false
	l.blocks.at(slot).open = false
	l.dropIfEmpty(slot)
}

// streamFor returns the stream for a caller's record. A long-lived one joins the moved records. The blocks of fills
// then die whole, and the cleaner has little to copy.
//
// It does so only while fills come fast. At other times a second open block would cost more than it saves.
// And since a batch takes all moves, the limits of the batch and of the file have to be kept here.
func (l *log) streamFor(r *Record) kind {
	size := r.entryLen() + len(r.Value)
	busy := l.streams[fills].dirty && len(l.streams[fills].queue) > 0
	if !r.LongLived || !busy || size > blockRoom {
		return fills
	}
	if open := l.streams[moves].tail; open != nil && size <= open.room() {
		return moves
	}
	if !l.hasEnoughMoves() && l.fillsThatFit() > 1 {
		return moves
	}
	return fills
}

// put appends r to the stream k and makes it the record of its hash. It reports whether that replaced another.
func (l *log) put(k kind, hash uint64, r *Record) bool {
	b := l.tail(k, r.entryLen())
	p := place{hash: hash, slot: b.slot, valueLen: uint32(len(r.Value)), entryOff: uint16(b.used)}
	e := b.appendEntry(r)
	p.entryLen = uint16(len(e))
	p.valueOff = uint16(b.used)
	p.firstLen = uint16(b.append(r.Value))
	l.blocks.at(b.slot).hold(p.firstCharge(), p.size())
	l.noteExpiry(p.slot, l.cfg.Expires(e.metaPrefix()))

	rest := r.Value[p.firstLen:]
	for len(rest) > 0 {
		b = l.tail(k, blockRoom)
		b.carry = b.append(rest)
		l.blocks.at(b.slot).hold(b.carry, p.size())
		l.blocks.at(b.slot).carried = hash
		rest = rest[b.carry:]
	}
	old := l.index.shard(hash).set(p)
	l.kill(old)
	b.prefetchRoom()
	return old.found()
}

// hold counts bytes of a record with the given size as live here. Negative numbers undo that.
func (b *block) hold(bytes int, size int64) {
	b.live += int32(bytes)
	b.cost += size
}

func (l *log) noteExpiry(slot uint32, at int64) {
	b := l.blocks.at(slot)
	if at < b.expires {
		b.expires = at
		l.expires = min(l.expires, at)
	}
}

// eachBlockOf calls visit for each block that the live record p touches, with the bytes that it is charged there.
func (l *log) eachBlockOf(p place, visit func(slot uint32, bytes int)) {
	room := l.layoutOf(l.blocks.at(p.slot).id()).room()
	slot := p.slot
	visit(slot, p.firstCharge())
	for rest := p.carriedLen(); rest > 0; rest -= room {
		slot = l.blocks.at(slot).next.Load()
		visit(slot, min(rest, room))
	}
}

// remove deletes the record of hash, and reports whether there was one.
func (l *log) remove(hash uint64) bool {
	old := l.index.shard(hash).remove(hash)
	l.kill(old)
	return old.found()
}

// kill ends a record that has just left the index, if there is one. The journal gets its death, or that of its block.
func (l *log) kill(p place) {
	if !p.found() {
		return
	}
	l.eachBlockOf(p, func(slot uint32, bytes int) {
		l.blocks.at(slot).hold(-bytes, -p.size())
		l.dropIfEmpty(slot)
	})
	if id := l.blocks.at(p.slot).id(); id != 0 {
		l.needDeath(p.slot)
		l.appendDeath(recordDeath(id, p.entryOff))
	}
}

func (l *log) dropIfEmpty(slot uint32) {
	b := l.blocks.at(slot)
	if b.live > 0 || b.open || b.id() == 0 {
		return
	}
	if b.id().holdsRecords() || b.id().kind() == summaries {
		l.drop(slot)
	}
}

// drop ends a block that is not open. If it is still queued, the writer passes over it.
func (l *log) drop(slot uint32) {
	b := l.blocks.at(slot)
	id := b.id()
	delete(l.buffers, id)
	l.blocks.drop(slot)
	l.newlyDropped = append(l.newlyDropped, slot)
	l.removeListing(b)
	l.releaseDeaths(slot)
	if id.kind() != deaths { // the state says where the journal begins
		l.needDeath(slot)
		l.appendDeath(blockDeath(id))
	}
}

// forget frees the slot of a dropped block that is not in the file.
func (l *log) forget(slot uint32) {
	l.releaseDeaths(slot)
	l.blocks.forget(slot)
}

// pending reports whether there is something to commit.
func (l *log) pending() bool {
	for k := range kinds {
		if k != summaries && l.streams[k].pending() {
			return true
		}
	}
	return len(l.streams[summaries].queue) > 0 || l.summaryIsDue()
}

// retire waits for the reads of the file that are under way, and turns away later ones. mu is not held.
func (l *log) retire() {
	for i := range l.index {
		s := &l.index[i]
		s.pin.Lock()
		s.retired = true
		s.pin.Unlock()
	}
}
