package warm

import (
	"bytes"
	"errors"
	"fmt"
)

var (
	// ErrMiss means that there is no record for a key.
	ErrMiss = errors.New("no such record")

	// errMoved means that a block was dropped under a reader, who should look in the index again.
	errMoved = errors.New("the record has moved")
)

func ignoreMoved(err error) error {
	if errors.Is(err, errMoved) {
		return nil
	}
	return err
}

// A ref names one record for good: a place's slot is used again, but not its block's id.
type ref struct {
	place
	id blockID
}

// lookup returns the record of hash. The caller holds mu, or the lock of the hash's shard.
func (l *log) lookup(hash uint64) ref {
	p := l.index.shard(hash).get(hash)
	if !p.found() {
		return ref{}
	}
	return ref{p, l.blocks.at(p.slot).blockID()}
}

// find is lookup for a caller that holds no lock.
func (l *log) find(hash uint64) ref {
	s := l.index.shard(hash)
	s.mu.Lock()
	r := l.lookup(hash)
	s.mu.Unlock()
	return r
}

// holds reports whether r is live.
func (l *log) holds(r ref) bool { return l.lookup(r.hash) == r }

// Read returns the lengths of key's value and meta, and copies as much of the meta as fits. If both fit whole,
// it copies the value too and verifies the record. The error is ErrMiss, or else the damage for which
// the record has been dropped. Read waits for no commit.
func (t *Tier) Read(key, value, meta []byte) (valueLen, metaLen int, err error) {
	var small [256]byte
	err = t.visit(t.cfg.hash(key), func(l *log, r ref) error {
		buf := small[:]
		if int(r.entryLen) > len(buf) {
			buf = make([]byte, r.entryLen)
		}
		fits := int(r.valueLen) <= len(value) && int(r.entryLen) <= entryHead+len(key)+len(meta)
		var sum crc
		if fits {
			if offset := l.blocks.at(r.slot).offset.Load(); offset != 0 { // the two are in different pages
				f := l.file.Load()
				f.prefetch(offset+int64(r.entryOff), r.entryLen)
				f.prefetch(offset+int64(r.valueOff), min(r.firstLen, pageSize))
			}
			if err := l.readValue(r, value[:r.valueLen], &sum); err != nil {
				return err
			}
		}
		e, err := l.readEntry(r, buf)
		if err != nil {
			return err
		}
		if fits && e.sum() != checksum(e.key(), e.meta(), sum) {
			return fmt.Errorf("%w: a record in block %#x fails its checksum", ErrDamaged, r.id)
		}
		if !bytes.Equal(e.key(), key) {
			return ErrMiss
		}
		copy(meta, e.meta())
		valueLen, metaLen = int(r.valueLen), len(e.meta())
		return nil
	})
	return valueLen, metaLen, err
}

// visit calls read on the record of hash while the file stays open, and again if the record moves meanwhile.
// A record that cannot be read is dropped.
func (t *Tier) visit(hash uint64, read func(*log, ref) error) error {
	for {
		l := t.log.Load()
		s, r := l.index.shard(hash), l.find(hash)
		if !r.found() {
			return ErrMiss
		}

		err := errMoved
		s.pin.RLock()
		if !s.retired {
			err = read(l, r)
		}
		s.pin.RUnlock()
		if err == nil || errors.Is(err, ErrMiss) || !errors.Is(err, errMoved) && t.dropDamaged(l, r, err) {
			return err
		}
	}
}

// dropDamaged kills r, unless it has died or moved by itself. Each is counted, and the first is logged.
func (t *Tier) dropDamaged(l *log, r ref, cause error) bool {
	t.mu.Lock()
	held := l == t.log.Load() && l.holds(r)
	first := held && !t.sawBadRecord
	if held {
		t.changed(l.remove(r.hash))
		t.stats.Corruptions++
		t.sawBadRecord = true
	}
	t.mu.Unlock()
	if first {
		t.cfg.Logger.Warn("readthrough: dropped a damaged record; more will only be counted", "dir", t.cfg.Dir, "cause", cause)
	}
	return held
}

// readAt fills dst from a block, and adds it to sum. It takes no lock on a block that is on disk. The file's pages are used
// again only after the block has been dropped, so the copy is good if the block is still there when it ends.
// This method and those below are called without mu.
func (l *log) readAt(slot uint32, id blockID, off int, dst []byte, sum *crc) error {
	b := l.blocks.at(slot)
	offset := b.offset.Load()
	if offset == 0 {
		l.mu.Lock()
		buf := l.buffers[id]
		if buf != nil {
			copy(dst, buf.data[off:])
		}
		offset = b.offset.Load()
		l.mu.Unlock()
		if buf != nil {
			sum.add(dst)
			return nil
		}
	}
	var err error
	if offset != 0 {
		err = l.file.Load().readAt(dst, offset+int64(off), sum)
	}
	if b.blockID() != id {
		return errMoved
	}
	return err
}

// readEntry reads r's entry into buf.
func (l *log) readEntry(r ref, buf []byte) (entry, error) {
	buf = buf[:r.entryLen]
	if err := l.readAt(r.slot, r.id, int(r.entryOff), buf, nil); err != nil {
		return nil, err
	}
	e, ok := parseEntry(buf)
	if !ok || len(e) != len(buf) || e.valueLen() != int(r.valueLen) {
		return nil, fmt.Errorf("%w: block %#x has a bad entry at offset %d", ErrDamaged, r.id, r.entryOff)
	}
	return e, nil
}

// readValue fills dst, which has the length of r's value, and adds it to sum.
func (l *log) readValue(r ref, dst []byte, sum *crc) error {
	slot, id, off, n := r.slot, r.id, int(r.valueOff), int(r.firstLen)
	for {
		next := l.blocks.at(slot).next.Load() // good if the read below is
		if err := l.readAt(slot, id, off, dst[:n], sum); err != nil {
			return err
		}
		if dst = dst[n:]; len(dst) == 0 {
			return nil
		}
		n = min(len(dst), blockRoom)
		slot, id, off = next, id+1, blockSize-n
	}
}

// readRecord reads all of r into buf, to be copied elsewhere.
func (l *log) readRecord(r ref, buf []byte) (Record, error) {
	e, err := l.readEntry(r, buf)
	if err != nil {
		return Record{}, err
	}
	value := buf[r.entryLen:r.size()]
	return e.record(value), l.readValue(r, value, nil)
}

// readHead returns a copy of a block's head, checked if it comes from the file.
func (l *log) readHead(slot uint32, id blockID) (head, error) {
	var h head
	l.mu.Lock()
	if buf := l.buffers[id]; buf != nil {
		h = append(make(head, blockHead, buf.front), buf.data[blockHead:buf.front]...)
		le.PutUint16(h[18:], buf.carry)
	}
	l.mu.Unlock()
	if h != nil {
		return h, nil
	}

	h = make(head, blockHead)
	if err := l.readAt(slot, id, 0, h, nil); err != nil {
		return nil, err
	}
	h = make(head, min(h.front(), blockSize))
	if err := l.readAt(slot, id, 0, h, nil); err != nil {
		return nil, err
	}
	return h, h.check(id)
}
