package warm

import (
	"errors"
	"iter"
)

// An Item is a record without its value. Meta has at most MetaPrefixBytes. Key and Meta are valid until the next Item.
type Item struct {
	Key, Meta []byte
	ValueLen  int

	log *log
	ref ref
}

// yieldLive yields the records of a listing that are live and that want accepts. It reports false if yield does.
func (l *log) yieldLive(block blockRef, s listing, want func(*item) bool, yield func(Item) bool) bool {
	more := true
	_ = s.eachItem(l.layoutOf(block.id), func(it *item) { // the listing has passed its checksum
		it.hash, it.slot = l.cfg.hash(it.key), block.slot
		r := ref{it.place, block.id}
		if more && l.find(r.hash) == r && want(it) {
			more = yield(Item{Key: it.key, Meta: it.meta, ValueLen: int(r.valueLen), log: l, ref: r})
		}
	})
	return more
}

// All yields once each key that is held throughout, and may yield others.
// No lock is held during the loop's body.
//
// Most keys come from the listings. A record that is replaced or moved during the scan can be missed there,
// so the scan begins by noting every hash, and ends by reading the entries of those that have not come up.
func (t *Tier) All() iter.Seq[Item] {
	return func(yield func(Item) bool) {
		l := t.log.Load()
		remaining := l.index.hashes()
		isNew := func(it *item) bool { return remaining.take(it.hash) }
		for block, s := range l.listings(l.selectBlocks(func(*block) bool { return true })) {
			if !l.yieldLive(block, s, isNew, yield) {
				return
			}
		}

		var last Item
		buf := new(scratch)
		read := func(l *log, r ref) error {
			e, err := l.readEntry(r, buf[:r.entryLen])
			if err == nil {
				last = Item{Key: e.key(), Meta: e.metaPrefix(), ValueLen: e.valueLen(), log: l, ref: r}
			}
			return err
		}
		for hash := range remaining.all {
			err := t.visit(hash, read)
			if errors.Is(err, ErrDamaged) {
				t.cfg.OnLoss()
			}
			if err == nil && !yield(last) {
				return
			}
		}
	}
}

// Holds reports whether item is still the record of its key.
func (t *Tier) Holds(item Item) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return item.log == t.log.Load() && item.log.holds(item.ref)
}

// NextExpiry returns a time before which Expired has nothing to yield.
func (t *Tier) NextExpiry() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.log.Load().expires
}

// Expired yields, once, the records whose time under Config.Expires has come. It reads only the listings that have one.
// A block that cannot be read is left to eviction. No lock is held during the loop's body.
// One goroutine at a time may use it, and stops early only to close the tier.
func (t *Tier) Expired(now int64) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		l := t.log.Load()
		for block, s := range l.listings(l.takeDue(now)) {
			next := int64(Never)
			isDue := func(it *item) bool {
				at := l.cfg.Expires(it.meta)
				if at > now {
					next = min(next, at)
				}
				return at <= now
			}
			if !l.yieldLive(block, s, isDue, yield) {
				return
			}
			l.mu.Lock()
			if l.blocks.isLive(block) {
				l.noteExpiry(block.slot, next)
			}
			l.mu.Unlock()
		}
	}
}

// takeDue selects the blocks with an entry that is due, and clears their times. mu is not held.
func (l *log) takeDue(now int64) selection {
	l.mu.Lock()
	anyDue := l.expires <= now
	if anyDue {
		l.expires = Never
	}
	l.mu.Unlock()
	if !anyDue {
		return selection{}
	}
	return l.selectBlocks(func(b *block) bool {
		if b.expires > now {
			l.expires = min(l.expires, b.expires)
			return false
		}
		b.expires = Never
		return true
	})
}
