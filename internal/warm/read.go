package warm

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/readthrough/readthrough/internal/crc"
)

// errMoved means that a block was dropped under a reader, who should look in the index again.
var errMoved = errors.New("the record has moved")

// smallEntry is the size up to which an entry is read onto the stack.
const smallEntry = 256

// A ref names one record for good: a place's slot is used again, but not its block's id.
type ref struct {
	place
	id blockID
}

// lookup returns the record of hash. The caller holds mu, or the lock of the hash's shard.
func (l *log) lookup(hash uint64) ref {
	var r ref
	l.lookupInto(&r, hash)
	return r
}

// lookupInto sets r, which is zero, to the record of hash. The caller holds mu, or the lock of the hash's shard.
func (l *log) lookupInto(r *ref, hash uint64) {
	l.index.shard(hash).get(hash, &r.place)
	if r.found() {
		r.id = l.blocks.at(r.slot).id()
	}
}

// find returns the record of hash, for a caller that holds no lock.
func (l *log) find(hash uint64) ref {
	var r ref
	l.findInto(&r, hash)
	return r
}

// findInto sets r, which is zero, to the record of hash, for a caller that holds no lock.
// A hit would spend a twentieth of its time on the copies that find makes of its result.
func (l *log) findInto(r *ref, hash uint64) {
	s := l.index.shard(hash)
	s.mu.Lock()
	l.lookupInto(r, hash)
	s.mu.Unlock()
}

// holds reports whether r is live.
func (l *log) holds(r ref) bool { return l.lookup(r.hash) == r }

// Read returns the lengths of key's value and meta. If both fit, it also copies them and verifies the record.
// If not, it reads no file, and the lengths may be those of another key with the same hash.
// The error is ErrMiss, or else the damage for which the record has been dropped. Read waits for no commit.
func (t *Tier) Read(key, value, meta []byte) (valueLen, metaLen int, err error) {
	var small [smallEntry]byte
	err = t.visit(t.cfg.hash(key), func(l *log, r ref) error {
		valueLen = int(r.valueLen)
		metaLen = int(r.entryLen) - entryHeaderSize - len(key)
		if valueLen > len(value) || metaLen > len(meta) {
			return nil
		}
		var sum crc.Sum
		e, err := l.readRecord(&r, entryBuffer(small[:], &r), value[:valueLen], &sum)
		if err != nil {
			return err
		}
		if e.sum()^l.layoutOf(r.id).salt(r.id) != checksum(e.key(), e.meta(), sum) {
			return fmt.Errorf("%w: a record in block %#x fails its checksum", ErrDamaged, r.id)
		}
		if !bytes.Equal(e.key(), key) {
			return ErrMiss
		}
		copy(meta, e.meta())
		return nil
	})
	return valueLen, max(metaLen, 0), err
}

// ReadMeta returns the lengths of key's value and meta, and copies as much of the meta as fits.
// It does not read the value, so it cannot verify the record. Its errors are those of Read.
func (t *Tier) ReadMeta(key, meta []byte) (valueLen, metaLen int, err error) {
	var small [smallEntry]byte
	err = t.visit(t.cfg.hash(key), func(l *log, r ref) error {
		e, err := l.readEntry(r, entryBuffer(small[:], &r))
		if err != nil {
			return err
		}
		if !bytes.Equal(e.key(), key) {
			return ErrMiss
		}
		copy(meta, e.meta())
		valueLen, metaLen = e.valueLen(), len(e.meta())
		return nil
	})
	return valueLen, metaLen, err
}

// entryBuffer returns a slice with the length of r's entry, which is buf if that is long enough.
func entryBuffer(buf []byte, r *ref) []byte {
	if int(r.entryLen) > len(buf) {
		return make([]byte, r.entryLen)
	}
	return buf[:r.entryLen]
}

// visit calls read on the record of hash while the file stays open, and again if the record moves meanwhile.
// A record that cannot be read is dropped.
func (t *Tier) visit(hash uint64, read func(*log, ref) error) error {
	for {
		l := t.log.Load()
		var r ref
		l.findInto(&r, hash)
		if !r.found() {
			return ErrMiss
		}

		err := errMoved
		s := l.index.shard(hash)
		s.pin.RLock()
		if !s.retired {
			err = read(l, r)
		}
		s.pin.RUnlock()
		if err == nil || errors.Is(err, ErrMiss) {
			return err
		}
		if !errors.Is(err, errMoved) && t.dropDamaged(l, r, err) {
			return err
		}
	}
}

// dropDamaged deletes r and reports true, unless it has been deleted or moved meanwhile.
func (t *Tier) dropDamaged(l *log, r ref, cause error) bool {
	t.mu.Lock()
	held := l == t.log.Load() && l.holds(r)
	if held {
		t.remove(r.hash)
	}
	t.mu.Unlock()
	if held {
		t.countDamage("record", 1, cause)
	}
	return held
}

// countDamage counts n parts of the file that have been dropped. Only the first time is logged. mu is not held.
func (t *Tier) countDamage(part string, n int, cause error) {
	t.mu.Lock()
	t.stats.Corruptions += int64(n)
	first := !t.loggedDamage
	t.loggedDamage = true
	t.mu.Unlock()
	if first {
		t.cfg.Logger.Warn("readthrough: dropped a damaged "+part+"; more will only be counted", "dir", t.cfg.Dir, "cause", cause)
	}
}
