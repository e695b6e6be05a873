package warm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	commitDelay = 20 * time.Millisecond // how long changes gather when nobody waits for them
	commitBytes = 4 << 20               // or until there are this many
	stallTime   = 2 * time.Second
	retryDelay  = 500 * time.Millisecond
)

var errNoRoom = errors.New("the records exceed the capacity")

// write is the writer's goroutine.
func (t *Tier) write() {
	defer close(t.done)
	for t.awaitWork() {
		t.round()
	}
	// The first round here also saves the clock, unless the tier was opened only to be looked at.
	for more := !t.cfg.Existing || t.hasWork(); more; more = t.hasWork() {
		if !t.round() {
			return
		}
	}
}

func (t *Tier) hasWork() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.pending()
}

func (t *Tier) pending() bool {
	l := t.log.Load()
	return t.err != nil || t.buried < t.kills || l.file.Load() == nil || l.pending()
}

// awaitWork returns true when it is time for a round, and false when the tier is closing.
func (t *Tier) awaitWork() bool {
	var due <-chan time.Time
	for {
		t.mu.Lock()
		closed, pending, delay := t.closed, t.pending(), commitDelay
		urgent := t.waiters > 0 || t.err == nil && t.put-t.saved >= commitBytes
		if t.idle = !pending; t.err != nil {
			delay = retryDelay
		}
		t.mu.Unlock()
		if closed || pending && urgent {
			return !closed
		}
		if pending && due == nil {
			due = time.After(delay)
		}
		select {
		case <-t.wake:
		case <-due:
			return true
		}
	}
}

// round tries to commit, tells the waiters how it went, and reports whether the tier is in good order.
func (t *Tier) round() bool {
	t.mu.Lock()
	t.rounds++
	round := t.rounds
	t.mu.Unlock()

	stalled := make(chan struct{})
	watchdog := time.AfterFunc(cmp.Or(t.cfg.Seams.StallTime, stallTime), func() {
		t.report(ErrStalled, round)
		close(stalled)
	})
	err := t.flush()
	if errors.Is(err, ErrDamaged) {
		t.lose(err)
		err = t.flush()
	}
	if !watchdog.Stop() {
		<-stalled
	}
	t.report(err, round)
	return err == nil
}

// flush makes one commit. If that fails, it still tries to make the deaths durable.
func (t *Tier) flush() error {
	l, err := t.prepareFile()
	if err != nil {
		return err
	}
	freed, err := l.clean()
	if err == nil {
		err = l.compactJournal()
	}
	if err == nil {
		err = t.commit(l, everything, freed)
	}
	if err == nil || errors.Is(err, ErrDamaged) {
		return err
	}
	for _, s := range []scope{withoutFills, deathsOnly} {
		t.mu.Lock()
		owed := t.buried < t.kills && s == withoutFills || t.buried < t.promised && l.streams[moves].pending()
		t.mu.Unlock()
		if !owed {
			break
		}
		if smallErr := t.commit(l, s, true); errors.Is(smallErr, ErrDamaged) {
			return smallErr
		}
	}
	return err
}

// prepareFile returns the current log, with a file. It removes the file of a log that has been replaced.
func (t *Tier) prepareFile() (*log, error) {
	t.mu.Lock()
	l, kills := t.log.Load(), t.kills
	t.mu.Unlock()
	if l.file.Load() != nil {
		return l, nil
	}
	if err := t.keepLock(); err != nil {
		return nil, err
	}
	if err := t.removeFile(); err != nil {
		return nil, err
	}
	t.mu.Lock()
	t.buried = kills // no file, so nothing can come back
	t.mu.Unlock()
	return l, t.createFile(l)
}

// commit writes one batch of l. It fails if fills are left waiting with no room, and no cleaning to make some.
func (t *Tier) commit(l *log, s scope, cleaning bool) error {
	t.mu.Lock()
	if l != t.log.Load() {
		t.mu.Unlock()
		return nil
	}
	b, kills := l.snapshot(s), t.kills
	stuck := !cleaning && len(b.blocks)+len(b.drops) == 0 && l.streams[fills].pending()
	t.mu.Unlock()
	if stuck {
		return errNoRoom
	}

	f := l.file.Load()
	offsets, err := f.commit(b)
	if err == nil {
		t.marker.write(f.state.seq, false)
	}
	size := f.size()

	t.mu.Lock()
	defer t.mu.Unlock()
	t.stats.DiskBytes = size
	if err != nil {
		l.failed(b)
		return fmt.Errorf("commit: %w", err)
	}
	l.committed(b, offsets)
	t.markSaved(b.upTo)
	t.buried = kills
	return nil
}

func (t *Tier) markSaved(upTo int64) {
	if upTo > t.saved {
		t.queue.Release(upTo - t.saved)
		t.saved = upTo
	}
}

// lose gives up a file that can no longer be trusted, and all its records.
func (t *Tier) lose(cause error) {
	t.mu.Lock()
	t.replaceLog()
	t.stats.Corruptions++
	t.cfg.OnLoss()
	t.mu.Unlock()
	t.cfg.Logger.Error("readthrough: the disk tier is damaged, and starts empty", "dir", t.cfg.Dir, "cause", cause)
}

// report tells the waiters and the log how a round stands.
func (t *Tier) report(err error, round int64) {
	stall := errors.Is(err, ErrStalled)
	t.mu.Lock()
	owed := t.buried < t.promised
	t.mu.Unlock()
	if err != nil && !stall && owed {
		// The file may hold a value that a caller has invalidated. Should the process end now, it must not be used.
		t.marker.write(t.marker.seq, true)
	}

	t.mu.Lock()
	was := t.err
	if stall {
		t.stats.Stalls++
	} else if err != nil {
		t.stats.FailedCommits++
		t.failedRound = round
	}
	t.setErr(err)
	t.mu.Unlock()

	if was == nil && err != nil {
		t.cfg.Logger.Error("readthrough: cannot write to disk; caching in memory only", "dir", t.cfg.Dir, "cause", err)
	} else if was != nil && err == nil {
		t.cfg.Logger.Info("readthrough: writing to disk again", "dir", t.cfg.Dir)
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
