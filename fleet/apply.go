package fleet

import (
	"context"
	"time"
)

// maxReplayScans is how long Open spends on replaying prefixes, each of which is a scan of all local keys.
// Then it drops the entries, and the remaining scans are quick.
const maxReplayScans = 10 * time.Second

// A step is an event that the local cache has yet to see.
type step struct {
	change
	own        *pendingWrite // if a write on this node waits for the event
	storeEntry bool          // own's entry takes the key's place
}

// isKeyDelete reports whether the step only deletes one key.
func (s step) isKeyDelete() bool { return !s.storeEntry && (s.op == opDelete || s.op == opSet) }

// apply gives events to the history and then to the local cache, up to the first that does not continue the log.
// It reports whether all did.
func (f *follower) apply(events []event) bool {
	steps, applied, ok := f.remember(events)
	for rest := steps; len(rest) > 0; {
		n := runLength(rest)
		err := f.applyRun(rest[:n])
		// A failure still hides the keys, and keeps Sync from succeeding until they are gone from the disk.
		if own := rest[0].own; own != nil && err != nil {
			own.localErr = err
		}
		rest = rest[n:]
	}

	f.mu.Lock()
	f.counters.Applied += int64(applied.seq - f.applied.seq)
	f.applied = applied
	f.mu.Unlock()
	for _, s := range steps {
		if s.own != nil {
			s.own.noteApplied()
		}
	}
	return ok
}

// runLength returns how many steps at the front make one call of the local cache: several only if they delete keys for one write.
func runLength(steps []step) int {
	first := steps[0]
	n := 1
	for first.isKeyDelete() && n < len(steps) && steps[n].isKeyDelete() && steps[n].own == first.own {
		n++
	}
	return n
}

func (f *follower) applyRun(run []step) error {
	first := run[0]
	switch {
	case first.isKeyDelete():
		keys := make([][]byte, len(run))
		for i, s := range run {
			keys[i] = []byte(s.key)
		}
		return f.local.Delete(context.Background(), keys...)
	case first.storeEntry:
		return f.local.SetEntry(context.Background(), []byte(first.key), *first.own.entry)
	case first.op == opPrefix && f.opening:
		return f.replayPrefix(first.change)
	}
	return f.invalidate(first.change)
}

func (f *follower) replayPrefix(ch change) error {
	if f.scanTime > maxReplayScans {
		f.log.Warn("fleet: too many prefixes to replay; dropping the local entries")
		f.dropEntries()
		f.count(&f.counters.Gaps)
		f.scanTime = 0
	}
	start := time.Now()
	err := f.invalidate(ch)
	f.scanTime += time.Since(start)
	return err
}

// remember adds events to the history. It returns what the local cache must do, and the position after that.
func (f *follower) remember(events []event) (steps []step, applied position, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	applied = f.applied
	for _, e := range events {
		isNext := e.follows(applied)
		isPast := e.position == applied || (e.epoch == applied.epoch && e.seq < applied.seq)
		if !isNext && !isPast {
			return steps, applied, false
		}
		var arrived time.Time
		if isNext && f.link == linkUp {
			arrived = time.Now()
		}
		f.history.add(e, arrived)
		f.cursor = e.position

		own := f.awaited[e.tag]
		delete(f.awaited, e.tag)
		if isNext {
			steps = append(steps, step{change: e.change, own: own, storeEntry: own != nil && own.entry != nil})
			applied = e.position
		} else if own != nil {
			// After a gap this node's own event may lie in the past. Later ones may cover it, so it only invalidates.
			steps = append(steps, step{change: e.change, own: own})
		}
	}
	return steps, applied, true
}

// invalidate applies one change to the local cache. The keys are hidden even if it fails.
func (c *Cache) invalidate(ch change) error {
	ctx := context.Background()
	switch ch.op {
	case opEmpty:
		return c.local.Empty(ctx)
	case opPrefix:
		return c.local.DeletePrefix(ctx, []byte(ch.key))
	default:
		return c.local.Delete(ctx, []byte(ch.key))
	}
}

// dropEntries empties the local cache, which can then have missed nothing.
func (c *Cache) dropEntries() {
	now := time.Now()
	if err := c.local.Empty(context.Background()); err != nil {
		c.log.Warn("fleet: the dropped entries are still on disk", "error", err)
	}
	c.mu.Lock()
	c.trust(now)
	c.mu.Unlock()
}
