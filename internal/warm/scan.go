package warm

import (
	"errors"
	"fmt"
	"iter"
)

// An Item is a record without its value. Key and Meta are valid until the next is yielded.
type Item struct {
	Key, Meta []byte
	ValueLen  int

	log *log
	ref ref
}

// All yields once each key that is held throughout, and may yield others.
// No lock is held during the loop's body.
func (t *Tier) All() iter.Seq[Item] {
	return func(yield func(Item) bool) {
		var hashes []uint64
		var item Item
		buf := make([]byte, blockSize)
		read := func(l *log, r ref) error {
			e, err := l.readEntry(r, buf)
			if err != nil {
				return err
			}
			if t.cfg.hash(e.key()) != r.hash {
				return fmt.Errorf("%w: a key in block %#x has changed", ErrDamaged, r.id)
			}
			item = Item{e.key(), e.meta(), e.valueLen(), l, r}
			return nil
		}
		for i := range len(index{}) {
			hashes = t.log.Load().index[i].hashes(hashes[:0])
			for _, hash := range hashes {
				if err := t.visit(hash, read); err == nil && !yield(item) {
					return
				} else if errors.Is(err, ErrDamaged) {
					t.cfg.OnLoss()
				}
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

// Expired yields, once, the records whose time under Config.Expires has come. It reads only the blocks that have one.
// No lock is held during the loop's body. One goroutine at a time may use it, and stops early only to close the tier.
func (t *Tier) Expired(now int64) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		l := t.log.Load()
		for _, due := range l.takeDue(now) {
			items, next := l.expiredIn(due, now)
			t.mu.Lock()
			if l.blocks.at(due.slot).blockID() == due.id {
				l.noteExpiry(due.slot, next)
			}
			t.mu.Unlock()
			for _, item := range items {
				if t.Holds(item) && !yield(item) {
					return
				}
			}
		}
	}
}

// takeDue lists the blocks with an entry that is due, and clears their times. mu is not held.
func (l *log) takeDue(now int64) (due []ref) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.expires > now {
		return nil
	}
	l.expires = Never
	for slot := range l.blocks.len {
		switch b := l.blocks.at(slot); {
		case b.blockID() == 0:
		case b.expires <= now:
			b.expires = Never
			due = append(due, ref{place{slot: slot}, b.blockID()})
		default:
			l.expires = min(l.expires, b.expires)
		}
	}
	return due
}

// expiredIn returns a block's entries that are due, and when the next will be.
// A block that cannot be read is left to eviction. mu is not held.
func (l *log) expiredIn(b ref, now int64) (items []Item, next int64) {
	s := &l.index[0] // any pin keeps the file open
	s.pin.RLock()
	defer s.pin.RUnlock()
	if s.retired {
		return nil, Never
	}
	h, err := l.readHead(b.slot, b.id)
	if err != nil {
		return nil, Never
	}
	next = Never
	err = h.walk(func(e entry, p place) {
		if at := l.cfg.Expires(e.meta()); at > now {
			next = min(next, at)
			return
		}
		p.hash, p.slot = l.cfg.hash(e.key()), b.slot
		items = append(items, Item{e.key(), e.meta(), e.valueLen(), l, ref{p, b.id}})
	})
	if err != nil {
		return nil, Never
	}
	return items, next
}
