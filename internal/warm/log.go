package warm

import (
	"sync"
	"sync/atomic"
)

// A log is the content of one file, with the changes that are still on their way to it.
// Every change is made here first, in memory, and a commit then takes a snapshot (see batch).
// Emptying the tier replaces the whole log.
//
// A method whose comment does not say otherwise is called with mu held.
type log struct {
	mu     *sync.Mutex // Tier.mu
	cfg    *Config
	file   atomic.Pointer[file] // nil until the writer has made it
	index  index
	blocks table

	streams [kinds]stream
	buffers map[blockID]*buffer // the blocks that are read from memory
	pool    sync.Pool
	drops   []blockID // blocks to delete from the file

	journal []uint32 // the slots of the blocks of deaths, oldest first
	dead    int64    // the deaths that are still needed, as their blocks still exist
	order   []uint32 // the slots of the saved order and notes
	expires int64    // the least block.expires
	moved   int64    // the records that the cleaner has moved
	cursor  uint32   // where the cleaner looks next
}

// A stream is the end of one kind of block.
type stream struct {
	serial blockID   // the last one used
	queue  []*buffer // full, and not yet committed
	tail   *buffer   // still open; each commit writes it again
	dirty  bool      // the tail has changed since the last snapshot
}

func (s *stream) pending() bool { return s.dirty || len(s.queue) > 0 }

func newLog(mu *sync.Mutex, cfg *Config) *log {
	l := &log{mu: mu, cfg: cfg, buffers: map[blockID]*buffer{}, expires: Never}
	l.blocks.slots = map[blockID]uint32{}
	return l
}

func (l *log) newBuffer() *buffer {
	if b, ok := l.pool.Get().(*buffer); ok {
		return b
	}
	return new(buffer)
}

// tail returns the open block of kind k, after starting a new one if it has less than need bytes of room.
func (l *log) tail(k kind, need int) *buffer {
	s := &l.streams[k]
	if s.tail == nil || s.tail.room() < need {
		l.seal(k)
		s.serial++
		b := l.newBuffer()
		b.id, b.upTo, b.front, b.back, b.carry = makeID(k, s.serial), 0, blockHead, blockSize, 0
		b.slot = l.blocks.add(b.id, 0)
		l.blocks.at(b.slot).open = true
		l.buffers[b.id], s.tail = b, b
		l.list(b.id, b.slot)
	}
	s.dirty = true
	return s.tail
}

// list notes a block that holds no records.
func (l *log) list(id blockID, slot uint32) {
	switch id.kind() {
	case deaths:
		l.journal = append(l.journal, slot)
	case order, notes:
		l.order = append(l.order, slot)
	}
}

// seal queues the open block of kind k.
func (l *log) seal(k kind) {
	s := &l.streams[k]
	if s.tail == nil {
		return
	}
	slot := s.tail.slot
	s.queue, s.tail, s.dirty = append(s.queue, s.tail), nil, false
	l.blocks.at(slot).open = false
	l.dropIfEmpty(slot)
}

// put appends r to the stream k and makes it the record of its hash. It reports whether that killed another.
func (l *log) put(k kind, hash uint64, r *Record) bool {
	b := l.tail(k, r.entryLen())
	p := place{hash: hash, slot: b.slot, valueLen: uint32(len(r.Value)), entryOff: b.front, entryLen: uint16(r.entryLen())}
	r.putEntry(b.data[b.front:])
	b.front += p.entryLen
	p.firstLen = uint16(min(len(r.Value), b.room()))
	b.back -= p.firstLen
	p.valueOff = b.back
	copy(b.data[b.back:], r.Value[:p.firstLen])
	l.blocks.at(b.slot).hold(int(p.entryLen+p.firstLen), p.size())
	l.noteExpiry(p.slot, l.cfg.Expires(b.data[int(b.front)-len(r.Meta):b.front]))

	for rest := r.Value[p.firstLen:]; len(rest) > 0; rest = rest[b.carry:] {
		b = l.tail(k, blockRoom)
		b.carry = uint16(min(len(rest), blockRoom))
		b.back -= b.carry
		copy(b.data[b.back:], rest)
		l.blocks.at(b.slot).hold(int(b.carry), p.size())
		l.blocks.at(b.slot).carried = hash
	}
	return l.kill(l.index.shard(hash).set(p))
}

func (b *block) hold(bytes int, cost int64) {
	b.live += int32(bytes)
	b.cost += cost
}

func (l *log) noteExpiry(slot uint32, at int64) {
	if b := l.blocks.at(slot); at < b.expires {
		b.expires, l.expires = at, min(l.expires, at)
	}
}

// pieces calls visit for each block that the live record p touches, with the bytes that it has there.
func (l *log) pieces(p place, visit func(slot uint32, bytes int)) {
	slot, bytes := p.slot, int(p.entryLen+p.firstLen)
	for rest := int(p.valueLen) - int(p.firstLen); ; rest -= bytes {
		next := l.blocks.at(slot).next.Load()
		if visit(slot, bytes); rest == 0 {
			return
		}
		slot, bytes = next, min(rest, blockRoom)
	}
}

// remove kills the record of hash, and reports whether there was one.
func (l *log) remove(hash uint64) bool { return l.kill(l.index.shard(hash).remove(hash)) }

// kill ends a record that has just left the index, if there is one.
// The next commit either drops its block or has its death.
func (l *log) kill(p place) bool {
	if !p.found() {
		return false
	}
	l.pieces(p, func(slot uint32, bytes int) {
		l.blocks.at(slot).hold(-bytes, -p.size())
		l.dropIfEmpty(slot)
	})
	if b := l.blocks.at(p.slot); b.blockID() != 0 {
		b.dead++
		l.dead++
		l.appendDeath(makeDeath(b.blockID(), p.entryOff))
	}
	return true
}

func (l *log) dropIfEmpty(slot uint32) {
	if b := l.blocks.at(slot); b.live == 0 && !b.open && b.blockID().holdsRecords() {
		l.drop(slot)
	}
}

// drop forgets a block. If it is still queued, the writer passes over it.
func (l *log) drop(slot uint32) {
	b := l.blocks.at(slot)
	l.dead -= int64(b.dead)
	l.drops = append(l.drops, b.blockID())
	delete(l.buffers, b.blockID())
	l.blocks.remove(slot)
}

// pending reports whether a commit would change the file.
func (l *log) pending() bool {
	for k := range l.streams {
		if l.streams[k].pending() {
			return true
		}
	}
	return len(l.drops) > 0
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
