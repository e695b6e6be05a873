package tiers

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/warm"
)

// Each invalidation here takes effect whatever becomes of ctx, and then waits for the disk unless Config.AsyncInvalidation
// is set. It calls OnInvalidate after the tiers have changed: a load that started in between would find the old value there.

// Set makes e the entry of key. If no tier can take e, the old entry is removed all the same.
func (t *Tiers) Set(ctx context.Context, key []byte, e *Entry) error {
	t.warm.Prefetch(key) // a Fill needs none, as its miss has just looked there
	var buf [lifetime.MaxStampBytes]byte
	w, prepareErr := t.prepare(ctx, key, e, buf[:0])
	var ticket warm.Ticket
	err := t.withLock(func() {
		queued := t.apply(key, &w)
		t.cfg.OnInvalidate(t.copyKey(key))
		if queued {
			ticket = t.warm.RequireAll()
		} else {
			ticket = t.warm.RequireDeletes()
		}
	})
	t.unreserve(&w)
	if err != nil {
		return err
	}
	err = t.confirm(ctx, ticket)
	if prepareErr != nil && err != nil {
		return errors.Join(prepareErr, err)
	}
	return cmp.Or(prepareErr, err)
}

// Delete removes keys, in one commit.
func (t *Tiers) Delete(ctx context.Context, keys ...[]byte) error {
	return t.invalidate(ctx, func() {
		for _, key := range keys {
			t.deleteKey(key)
		}
	})
}

// deleteKey invalidates one key. mu is held.
func (t *Tiers) deleteKey(key []byte) {
	t.remove(key, Deleted)
	t.cfg.OnInvalidate(t.copyKey(key))
}

// DeletePrefix removes every key that starts with prefix. It takes the lock for one key at a time.
func (t *Tiers) DeletePrefix(ctx context.Context, prefix []byte) error {
	announce := func() { t.cfg.OnInvalidatePrefix(t.copyKey(prefix)) }

	// Older loads are overtaken first, or one could store its value behind the scan.
	err := t.withLock(announce)
	if err != nil {
		return err
	}
	t.scanAndDelete(prefix)
	// A load that began during the scan may have taken an old value from the tiers, to pass on to later reads.
	return t.invalidate(ctx, announce)
}

// scanAndDelete is the scan of DeletePrefix. It ignores ErrClosed, which its caller meets next.
func (t *Tiers) scanAndDelete(prefix []byte) {
	t.scanMu.RLock()
	defer t.scanMu.RUnlock()
	deleteIfMatching := func(key []byte) {
		if bytes.HasPrefix(key, prefix) {
			_ = t.withLock(func() { t.deleteKey(key) })
		}
	}
	for item := range t.warm.All() {
		deleteIfMatching(item.Key)
	}
	// The hot tier may have keys that the warm one lacks, if the disk has been sick.
	_ = t.withLock(t.guards.cancelPromotions)
	for key := range t.hot.Keys() {
		deleteIfMatching(key)
	}
}

// Empty removes every key, and gives the memory and the disk space back.
func (t *Tiers) Empty(ctx context.Context) error {
	t.listMu.Lock()
	ticket, err := t.applyInvalidation(func() {
		t.guards.changeAll(func() {
			t.hot.Reset()
			t.warm.Empty()
		})
		t.cfg.OnInvalidatePrefix(nil)
		if t.cfg.OnRemove != nil {
			for key := range t.algorithm.All() {
				t.removals.add(key, Deleted)
			}
		}
		t.algorithm.Empty()
	})
	t.listMu.Unlock()
	if err != nil {
		return err
	}
	return t.confirm(ctx, ticket)
}

// invalidate runs change under mu, and confirms what it has deleted.
func (t *Tiers) invalidate(ctx context.Context, change func()) error {
	ticket, err := t.applyInvalidation(change)
	if err != nil {
		return err
	}
	return t.confirm(ctx, ticket)
}

// applyInvalidation runs change under mu, and returns the ticket for what it has deleted.
func (t *Tiers) applyInvalidation(change func()) (warm.Ticket, error) {
	var ticket warm.Ticket
	err := t.withLock(func() {
		change()
		ticket = t.warm.RequireDeletes()
	})
	return ticket, err
}

func (t *Tiers) confirm(ctx context.Context, ticket warm.Ticket) error {
	if t.cfg.AsyncInvalidation {
		return nil
	}
	return t.waitForDisk(ctx, ticket)
}

// Sync returns when all that is cached so far, and every invalidation so far, is on disk.
func (t *Tiers) Sync(ctx context.Context) error {
	// This is read first. If the background closes a gap during the flush, what it queues is no part of that flush.
	closedGaps := t.closedGaps.Load()
	err := t.flush(ctx)
	if err != nil || t.gaps.Load() == closedGaps {
		return err
	}
	err = t.catchUp(ctx)
	if err != nil {
		return err
	}
	return t.flush(ctx)
}

// flush waits for all that is queued.
func (t *Tiers) flush(ctx context.Context) error {
	if t.closed.Load() {
		return ErrClosed
	}
	return t.waitForDisk(ctx, t.warm.Ticket())
}

func (t *Tiers) waitForDisk(ctx context.Context, ticket warm.Ticket) error {
	err := t.warm.Wait(ctx, ticket)
	if err == nil {
		return nil
	}
	if errors.Is(err, warm.ErrClosed) {
		return ErrClosed
	}
	return fmt.Errorf("readthrough: not confirmed on disk: %w", err)
}
