package tiers

import (
	"bytes"
	"context"
	"errors"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/warm"
)

// noteGap records an event that has left keys in the Algorithm but not in the warm tier: a sick disk has refused
// an entry, or the warm tier has lost some to damage. gaps counts these events, and closedGaps those that catchUp has made good.
func (t *Tiers) noteGap() {
	t.gaps.Add(1)
	t.background.wake()
}

func (t *Tiers) hasGap() bool { return t.closedGaps.Load() < t.gaps.Load() }

func (t *Tiers) catchUpDue(lastRun int64) int64 {
	if t.hasGap() {
		return lastRun
	}
	return lifetime.Never
}

// catchUp closes the gaps. Of the keys that the Algorithm has and the warm tier lacks, it writes those that are still
// in the hot tier, and forgets the others.
func (t *Tiers) catchUp(ctx context.Context) error {
	if !t.hasGap() {
		return nil
	}
	if !t.warm.Healthy() {
		return errSickDisk
	}
	t.scanMu.Lock()
	defer t.scanMu.Unlock()
	gaps := t.gaps.Load()
	missing, err := t.missingKeys()
	if err != nil {
		return err
	}
	for key := range missing.all {
		for done := false; !done; {
			done, err = t.tryRewrite(ctx, key)
			if err != nil {
				return err
			}
		}
	}
	t.closedGaps.Store(gaps)
	return nil
}

// missingKeys returns the keys that the Algorithm has and the warm tier lacks.
// It may leave out one that is put meanwhile, which reaches the warm tier or opens a gap of its own.
func (t *Tiers) missingKeys() (missing packedKeys, err error) {
	t.listMu.Lock()
	defer t.listMu.Unlock()
	err = t.withLock(func() {
		t.listKeys(func(key []byte, _ int) {
			if !t.warm.Has(key) {
				missing = missing.add(key)
			}
		})
	})
	return missing, err
}

// tryRewrite copies key from the hot tier to the warm one, or forgets it if it is in neither.
// It reports false if the entry changed during the wait for room in the queue.
func (t *Tiers) tryRewrite(ctx context.Context, key []byte) (done bool, err error) {
	var w write
	defer t.unreserve(&w)
	before, wasHot := t.copyFromHot(key)
	if wasHot {
		w.record = warm.NewRecord(key, before.Metadata, before.Value)
		w.reserved = t.warm.Reserve(ctx, &w.record)
		if !w.reserved {
			return false, errors.Join(errSickDisk, ctx.Err())
		}
	}

	done = true
	err = t.withLock(func() {
		if t.warm.Has(key) {
			return
		}
		now, isHot := t.copyFromHot(key)
		switch {
		case !isHot:
			t.remove(key, Evicted)
		case wasHot && bytes.Equal(now.Metadata, before.Metadata) && bytes.Equal(now.Value, before.Value):
			t.putWarm(&w)
		default:
			done = false
		}
	})
	return done, err
}

// copyFromHot returns key's entry in the hot tier, with its whole meta as the Metadata.
func (t *Tiers) copyFromHot(key []byte) (hot.Entry, bool) {
	var e hot.Entry
	for {
		valueLen, metaLen, ok := t.hot.Read(key, e.Value, e.Metadata)
		if !ok || valueLen == len(e.Value) && metaLen == len(e.Metadata) {
			return e, ok
		}
		e.Value, e.Metadata = make([]byte, valueLen), make([]byte, metaLen)
	}
}
