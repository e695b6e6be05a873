package fleet

import (
	"context"
	"time"
)

// openTries is how often Open tries at once, before it serves without a replay. A client that has outlived
// its server fails once on each of its connections.
const openTries = 8

// maxReplayScans is how long Open spends on replaying prefixes, each of which is a scan of all local keys.
// Then it drops the entries, and the remaining scans are quick.
const maxReplayScans = 10 * time.Second

type linkState uint8

const (
	linkNew       linkState = iota // nothing was tried yet
	linkDown                       // the last call on the log failed
	linkReplaying                  // the log answers, and the node has not reached its end yet
	linkUp
)

// A follower is the goroutine that reads the log, and applies it to the local cache.
// It alone changes link, contact, applied and history.
type follower struct {
	*Cache
	opened chan struct{} // lets Open return
	tried  bool          // opened is closed
	scans  time.Duration // spent on prefixes until then
	cursor position      // the last event read; it is behind applied while the history is being rebuilt
}

func (f *follower) run() {
	for start, tries := time.Now(), 1; ; tries++ {
		err := f.follow()
		if f.ctx.Err() != nil {
			return
		}
		if !f.tried && tries < openTries && time.Since(start) < f.cfg.Timeout {
			continue
		}
		f.mu.Lock()
		was := f.link
		f.link = linkDown
		f.counters.LastError = err.Error()
		if was != linkDown {
			f.counters.Disconnects++
		}
		f.mu.Unlock()
		if was != linkDown {
			f.log.Warn("fleet: the link to Redis is down", "error", err)
		}
		f.ready()
		if !sleep(f.ctx, retryEvery) {
			return
		}
	}
}

func (f *follower) ready() {
	if !f.tried {
		f.tried = true
		close(f.opened)
	}
}

// follow reads the log until a call fails. While events flow, each shows by its chain of tags that none was
// missed. Silence shows nothing, for the log may be gone, so then the follower asks.
func (f *follower) follow() error {
	if err := f.connect(); err != nil {
		return err
	}
	broken, flowing := false, false
	for {
		if !flowing {
			if err := f.verify(broken); err != nil {
				return err
			}
		}
		asked := time.Now()
		events, err := f.readLog(f.cursor)
		if err != nil {
			return err
		}
		broken = !f.apply(events)
		// After a full batch, too, the follower asks: for the log's end, to know its lag.
		flowing = !broken && 0 < len(events) && len(events) < readBatch && f.cursor == f.applied
		if flowing {
			f.caughtUp(asked)
		}
	}
}

// verify checks that the log goes on from applied. If not, the node starts afresh at the log's end.
func (f *follower) verify(broken bool) error {
	asked := time.Now()
	head, continuous, err := f.verifyLog(f.applied)
	if err != nil {
		return err
	}
	gap, joined := broken || !continuous, f.applied != position{}
	f.mu.Lock()
	f.head = head
	if f.link != linkUp {
		f.link = linkReplaying
	}
	if gap {
		f.history.reset()
	}
	f.mu.Unlock()

	if gap {
		if joined {
			f.log.Warn("fleet: invalidations may have been missed; dropping the local entries")
		}
		f.drop()
		f.mu.Lock()
		f.applied, f.cursor = head, position{}
		if joined {
			f.counters.Gaps++
		}
		f.mu.Unlock()
	}
	if f.cursor == head {
		f.caughtUp(asked)
	}
	return nil
}

// caughtUp notes that the node has applied every event from before asked.
func (f *follower) caughtUp(asked time.Time) {
	f.mu.Lock()
	was := f.link
	f.link, f.contact = linkUp, asked
	f.trust(asked)
	f.mu.Unlock()
	if was != linkUp {
		if f.tried {
			f.log.Info("fleet: the link to Redis is up")
		}
		f.wakeSettler()
		f.ready()
	}
}

// A step is an event that the local cache has yet to see.
type step struct {
	change
	own *write // if a write on this node waits for it
	set bool   // own's entry takes the key's place
}

// apply takes events in, up to the first that does not fit. It reports whether all did.
func (f *follower) apply(events []event) bool {
	steps, applied, ok := f.remember(events)

	var keys [][]byte // a run of deletes is one call
	var err error
	for i, s := range steps {
		switch {
		case s.set:
			err = f.local.SetEntry(context.Background(), []byte(s.key), *s.own.entry)
		case s.op == opPrefix && !f.tried:
			f.replayPrefix(s.change)
		case s.op == opPrefix || s.op == opEmpty:
			err = f.invalidate(s.change)
		default:
			keys = append(keys, []byte(s.key))
			if i+1 < len(steps) && s.own == steps[i+1].own && steps[i+1].op != opPrefix && steps[i+1].op != opEmpty {
				continue
			}
			err = f.local.Delete(context.Background(), keys...)
			keys = keys[:0]
		}
		// A failure still hides the keys, and keeps Sync from succeeding until they are gone from the disk.
		if s.own != nil && err != nil {
			s.own.err = err
		}
	}

	f.mu.Lock()
	f.counters.Applied += int64(applied.seq - f.applied.seq)
	f.applied = applied
	f.mu.Unlock()
	for _, s := range steps {
		if s.own != nil {
			if s.own.left--; s.own.left == 0 {
				close(s.own.done)
			}
		}
	}
	return ok
}

func (f *follower) replayPrefix(ch change) {
	if f.scans > maxReplayScans {
		f.log.Warn("fleet: too many prefixes to replay; dropping the local entries")
		f.drop()
		f.count(&f.counters.Gaps)
		f.scans = 0
	}
	start := time.Now()
	_ = f.invalidate(ch) // no write waits for it yet
	f.scans += time.Since(start)
}

// remember adds events to the history. It returns what the local cache must do, and the position after that.
func (f *follower) remember(events []event) (steps []step, applied position, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	applied = f.applied
	for _, e := range events {
		fresh := e.follows(applied)
		if past := e.epoch == applied.epoch && e.seq < applied.seq || e.position == applied; !fresh && !past {
			return steps, applied, false
		}
		var arrived time.Time
		if fresh && f.link == linkUp {
			arrived = time.Now()
		}
		f.history.add(e, arrived)
		f.cursor = e.position

		// After a gap this node's own event may lie in the past. Later ones may cover it, so it only invalidates.
		own := f.awaited[e.tag]
		delete(f.awaited, e.tag)
		if fresh || own != nil {
			steps = append(steps, step{e.change, own, fresh && own != nil && own.entry != nil})
		}
		if fresh {
			applied = e.position
		}
	}
	return steps, applied, true
}

// invalidate applies one change to the local cache. The keys are hidden even if it fails.
func (c *Cache) invalidate(ch change) error {
	switch ctx := context.Background(); ch.op {
	case opEmpty:
		return c.local.Empty(ctx)
	case opPrefix:
		return c.local.DeletePrefix(ctx, []byte(ch.key))
	default:
		return c.local.Delete(ctx, []byte(ch.key))
	}
}

// drop empties the local cache, which can then have missed nothing.
func (c *Cache) drop() {
	now := time.Now()
	if err := c.invalidate(change{op: opEmpty}); err != nil {
		c.log.Warn("fleet: the dropped entries are still on disk", "error", err)
	}
	c.mu.Lock()
	c.trust(now)
	c.mu.Unlock()
}

// trust notes that the local cache has missed no event from before t. The caller holds mu.
func (c *Cache) trust(t time.Time) {
	if t.After(c.trusted) {
		c.trusted = t
	}
}

// limitTrust drops the local entries if MaxOffline has passed, and returns the time until it next can.
func (c *Cache) limitTrust() time.Duration {
	c.mu.Lock()
	left := c.cfg.MaxOffline - time.Since(c.trusted)
	c.mu.Unlock()
	if left > 0 {
		return left
	}
	c.log.Warn("fleet: out of contact for too long; dropping the local entries", "max_offline", c.cfg.MaxOffline)
	start := time.Now()
	c.drop()
	c.count(&c.counters.OfflineDrops)
	return c.cfg.MaxOffline - time.Since(start)
}
