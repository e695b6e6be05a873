package readthrough

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"github.com/readthrough/readthrough/internal/warm"
)

// A fill is an entry on its way into the tiers. The zero fill has no entry: applying it removes the key.
type fill struct {
	record   warm.Record
	reserved bool // it has room in the warm tier's queue
}

// prepare does what can be done before mu is taken: it builds the record in buf, and waits for room in the queue.
// It returns the zero fill for an entry that is of no use or that no tier takes. The fill is to be applied even with an error.
func (c *Cache) prepare(ctx context.Context, key, value, metadata []byte, s *stamp, buf []byte) (fill, error) {
	var err error
	switch size := warm.Charge(len(key), maxStampSize+len(metadata), len(value)); {
	case int64(len(value)) > c.opts.MaxValueBytes:
		err = fmt.Errorf("%w: %d bytes, and the limit is %d", ErrValueTooLarge, len(value), c.opts.MaxValueBytes)
	case len(metadata) > MaxMetadataBytes:
		err = fmt.Errorf("%w: %d bytes of metadata, and the limit is %d", ErrValueTooLarge, len(metadata), MaxMetadataBytes)
	case size > c.opts.WarmBytes:
		err = fmt.Errorf("%w: the entry takes %d bytes, and the capacity is %d", ErrValueTooLarge, size, c.opts.WarmBytes)
	}
	if err != nil {
		c.counters.oversized.Add(1)
		return fill{}, err
	}
	meta := append(s.appendTo(buf), metadata...)
	if s.ttl != Forever && c.expiry(meta) <= c.clock.now() {
		return fill{}, nil
	}
	c.warm.Prefetch(key)
	f := fill{record: warm.NewRecord(key, meta, value)}
	if f.reserved = c.warm.Reserve(ctx, &f.record); f.reserved {
		return f, nil
	}
	c.counters.droppedWrites.Add(1)
	if int64(len(value)) > c.hot.MaxValueBytes() {
		return fill{}, cmp.Or(ctx.Err(), errSickDisk) // no tier takes it, so nothing should be evicted for it
	}
	return f, ctx.Err()
}

// discard gives up a fill that will not be applied.
func (c *Cache) discard(f *fill) {
	if f.reserved {
		f.reserved = false
		c.warm.Unreserve(&f.record)
	}
}

// apply makes f the entry of key, and evicts what the Algorithm says. mu is held, here and in the two methods below.
func (c *Cache) apply(key []byte, f *fill) {
	r := &f.record
	if r.Key == nil {
		c.remove(key, Deleted)
		return
	}
	c.drainUsesForFill()
	c.changes.puts++
	c.counters.puts++
	c.counters.putBytes += int64(len(r.Value))
	c.chores.wake()

	// Victims die before the new record is queued, so that no commit has more than the capacity.
	c.keyCopy = append(c.keyCopy[:0], key...) // what is passed to an interface escapes to the heap
	evicted, evictedBytes := c.algorithm.PutAndEvict(c.keyCopy, r.Charge())
	c.counters.evicted += int64(len(evicted))
	c.counters.evictedBytes += evictedBytes
	admitted := true
	for i, victim := range evicted {
		if ahead := i + 4; ahead < len(evicted) {
			c.warm.Prefetch(evicted[ahead])
		}
		admitted = admitted && !bytes.Equal(victim, key)
		c.drop(victim)
		c.removals.add(victim, Evicted)
	}
	if !admitted {
		c.discard(f)
		return
	}

	// The old value leaves the hot tier first. Otherwise one reader could get the new value from the warm tier,
	// and a later one the old from the hot.
	g := c.guards.of(key)
	g.lock()
	c.hot.Delete(key)
	if f.reserved {
		c.warm.Put(r)
	} else {
		c.warm.Delete(key)
		c.noteUnsaved()
	}
	c.setHot(key, r.Value, r.Meta)
	g.unlock()
}

// remove takes key out of the tiers and the Algorithm.
func (c *Cache) remove(key []byte, reason RemoveReason) {
	c.drop(key)
	c.keyCopy = append(c.keyCopy[:0], key...)
	if c.algorithm.Remove(c.keyCopy) {
		c.removals.add(key, reason)
	}
}

// drop takes key out of the tiers.
func (c *Cache) drop(key []byte) {
	g := c.guards.of(key)
	g.lock()
	c.hot.Delete(key)
	c.warm.Delete(key)
	g.unlock()
}

// locked runs f under mu, unless the cache is closed.
func (c *Cache) locked(f func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return ErrClosed
	}
	f()
	return nil
}
