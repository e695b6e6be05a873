package tiers

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/warm"
)

// An Entry is what Fill and Set store. They copy it. The caller has checked that it is within the limits.
type Entry struct {
	Stamp           lifetime.Stamp
	Value, Metadata []byte
}

// MaxCharge returns the most that e can take of the capacity under key, whatever its lifetimes.
func MaxCharge(key []byte, e *Entry) int64 {
	return warm.Charge(len(key), lifetime.MaxStampBytes+len(e.Metadata), len(e.Value))
}

// Fill makes e the entry of key, or removes the key if e is nil, provided that stillWanted reports true.
// That call and the change are one step under the lock, so no invalidation comes between them.
//
// Fill waits for room in the write queue, but not for a commit. An entry that no tier can take removes the old one.
func (t *Tiers) Fill(key []byte, e *Entry, stillWanted func() bool) {
	var buf [lifetime.MaxStampBytes]byte
	w, _ := t.prepare(context.Background(), key, e, buf[:0]) // a sick disk is counted, and is no failure of the load
	defer t.unreserve(&w)
	_ = t.withLock(func() { // a closed cache wants nothing
		if stillWanted() {
			t.apply(key, &w)
		}
	})
}

// A write is an entry on its way into the tiers. The zero write has no entry, and applying it removes the key.
type write struct {
	record   warm.Record
	reserved bool // it holds room in the warm tier's queue, which apply uses or unreserve gives back
}

// prepare does what can be done before mu is taken: it builds the record, with its meta in buf, and waits for room in the queue.
// It returns the zero write if e is nil, has expired, or fits in no tier. The write is to be applied even with an error.
func (t *Tiers) prepare(ctx context.Context, key []byte, e *Entry, buf []byte) (write, error) {
	if e == nil {
		return write{}, nil
	}
	meta := append(e.Stamp.AppendTo(buf), e.Metadata...)
	if e.Stamp.TTL != lifetime.Forever && t.sweepTime(meta) <= t.cfg.Clock.Now() {
		return write{}, nil
	}
	w := write{record: warm.NewRecord(key, meta, e.Value)}
	w.reserved = t.warm.Reserve(ctx, &w.record)
	if w.reserved {
		return w, nil
	}
	t.droppedWrites.Add(1)
	if !t.fitsHot(e.Value) {
		return write{}, cmp.Or(ctx.Err(), errSickDisk) // no tier takes it, so nothing should be evicted for it
	}
	return w, ctx.Err()
}

// unreserve gives back the room of a write that has not reached the warm tier.
func (t *Tiers) unreserve(w *write) {
	if w.reserved {
		w.reserved = false
		t.warm.Unreserve(&w.record)
	}
}

// putWarm queues a write in the room that it has reserved.
func (t *Tiers) putWarm(w *write) {
	t.warm.Put(&w.record)
	w.reserved = false
}

// apply makes w the entry of key, and evicts what the Algorithm says. It reports whether it queued a record for the disk.
// mu is held, here and in the rest of this file.
func (t *Tiers) apply(key []byte, w *write) (queued bool) {
	record := &w.record
	if record.Key == nil {
		t.remove(key, Deleted)
		return false
	}
	t.drainUsesForFill()
	t.order.puts++
	t.counts.Puts++
	t.counts.PutBytes += int64(len(record.Value))
	t.background.wake()

	// The victims are deleted before the new record is queued, so that no commit has more than the capacity.
	admitted := t.admit(key, record.Charge())
	if !admitted {
		return false
	}

	// The old value leaves the hot tier first. Otherwise one reader could get the new value from the warm tier,
	// and a later one the old value from the hot tier.
	guard := t.guards.of(key)
	guard.beginChange()
	t.hot.Delete(key)
	queued = w.reserved
	if queued {
		record.LongLived = t.extras.ExpectsLongLife()
		t.putWarm(w)
	} else {
		t.warm.Delete(key)
		t.noteGap()
	}
	t.setHot(key, record.Value, record.Meta)
	guard.endChange()
	return queued
}

// admit gives key to the Algorithm and evicts its victims. It reports false if key is among them.
func (t *Tiers) admit(key []byte, size int64) bool {
	victims, victimBytes := t.algorithm.PutAndEvict(t.copyKey(key), size)
	t.evict(victims, victimBytes)
	refused := containsKey(victims, key)
	if t.cfg.MaxEntries > 0 {
		victims, victimBytes = t.extras.LimitEntries(t.cfg.MaxEntries)
		t.evict(victims, victimBytes)
		refused = refused || containsKey(victims, key)
	}
	return !refused
}

func containsKey(keys [][]byte, key []byte) bool {
	return slices.ContainsFunc(keys, func(other []byte) bool { return bytes.Equal(other, key) })
}

// evict takes the keys that the Algorithm has given up out of the tiers. They leave the warm tier first, so that
// a promotion either comes before the removal from the hot tier, or finds that the guard's version has changed.
func (t *Tiers) evict(victims [][]byte, victimBytes int64) {
	t.counts.Evicted += int64(len(victims))
	t.counts.EvictedBytes += victimBytes
	t.warm.DeleteAll(victims)
	for _, victim := range victims {
		guard := t.guards.of(victim)
		guard.beginChange()
		t.hot.Delete(victim)
		guard.endChange()
		t.removals.add(victim, Evicted)
	}
}

// remove takes key out of the tiers and the Algorithm.
func (t *Tiers) remove(key []byte, reason Reason) {
	t.deleteFromTiers(key)
	held := t.algorithm.Remove(t.copyKey(key))
	if held {
		t.removals.add(key, reason)
	}
}

func (t *Tiers) deleteFromTiers(key []byte) {
	guard := t.guards.of(key)
	guard.beginChange()
	t.hot.Delete(key)
	t.warm.Delete(key)
	guard.endChange()
}
