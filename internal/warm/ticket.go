package warm

import (
	"context"
	"errors"
)

// A Ticket stands for the changes up to some moment. Wait says when they are durable.
type Ticket struct {
	bytes, deletes int64
	hasRecords     bool // so the disk has to be healthy
}

// Ticket returns a ticket for every change so far.
func (t *Tier) Ticket() Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Ticket{bytes: t.queuedBytes, deletes: t.queuedDeletes, hasRecords: true}
}

// RequireDeletes returns the ticket of an invalidation. It stands for every delete so far, since a key that is not in
// the index may have been evicted a moment ago, and still be in the file.
// If these deletes cannot be committed, the next Open will not use the file.
func (t *Tier) RequireDeletes() Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.require()
	return Ticket{deletes: t.queuedDeletes}
}

// RequireAll is like RequireDeletes, but its ticket stands for every record so far as well.
func (t *Tier) RequireAll() Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.require()
	return Ticket{bytes: t.queuedBytes, deletes: t.queuedDeletes, hasRecords: true}
}

func (t *Tier) require() {
	t.requiredDeletes = t.queuedDeletes
	if t.untouched {
		t.changed()
	}
}

// Wait returns nil when the ticket's changes are durable, and an error if a try that began after the call
// fails or the disk stalls. The writer keeps trying either way.
func (t *Tier) Wait(ctx context.Context, ticket Ticket) error {
	if t.readOnly != nil {
		return t.readOnly
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waiters++
	defer func() { t.waiters-- }()
	roundsBefore := t.rounds
	for !t.isDurable(ticket) {
		failed := t.failedRound > roundsBefore || errors.Is(t.err, ErrStalled) || errors.Is(t.err, ErrClosed)
		if t.err != nil && failed {
			return t.err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		progress := t.progress
		t.untouched = false
		t.nudge()
		t.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		t.mu.Lock()
	}
	return nil
}

// isDurable reports whether the ticket's changes are on the disk. mu is held, here and below.
func (t *Tier) isDurable(ticket Ticket) bool {
	if ticket.hasRecords && t.err != nil {
		return false
	}
	return t.syncedBytes >= ticket.bytes && t.syncedDeletes >= ticket.deletes
}

// markSynced gives back the queue's room for the records up to the given value of queuedBytes.
func (t *Tier) markSynced(upTo int64) {
	if upTo > t.syncedBytes {
		t.queue.Release(upTo - t.syncedBytes)
		t.syncedBytes = upTo
	}
}

// setErr sets the disk's health and wakes those who wait.
func (t *Tier) setErr(err error) {
	if err != nil {
		t.endHealthy()
	} else if t.err != nil {
		t.healthy, t.endHealthy = context.WithCancel(context.Background())
	}
	t.err = err
	t.sick.Store(err != nil)
	close(t.progress)
	t.progress = make(chan struct{})
}
