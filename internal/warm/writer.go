package warm

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/readthrough/readthrough/internal/blockfile"
)

const (
	commitDelay = 20 * time.Millisecond // how long changes gather when nobody waits for them
	commitBytes = 4 << 20               // or until there are this many
	stallTime   = 2 * time.Second
	retryDelay  = 500 * time.Millisecond
)

var errNoRoom = errors.New("the records exceed the capacity")

// write is the writer's goroutine. It works in rounds, each of which tries to make one commit.
func (t *Tier) write() {
	defer close(t.done)
	for t.awaitWork() {
		t.round()
	}

	// The tier is closing. The first round here also saves the clock, and one that fails gets a second chance.
	t.mu.Lock()
	t.log.Load().summaries.closing = true
	more := !t.cfg.Existing || t.pending()
	t.mu.Unlock()
	for failures := 0; more && failures < 2; {
		if !t.round() {
			failures++
		}
		t.mu.Lock()
		more = t.pending()
		t.mu.Unlock()
	}
}

// pending reports whether the writer has work. mu is held.
func (t *Tier) pending() bool {
	if t.untouched {
		return false
	}
	l := t.log.Load()
	return t.err != nil || t.syncedDeletes < t.queuedDeletes || l.file.Load() == nil || l.pending()
}

// awaitWork returns true when it is time for a round, and false when the tier is closing.
func (t *Tier) awaitWork() bool {
	var due <-chan time.Time
	for {
		t.mu.Lock()
		closed, pending, sick := t.closed, t.pending(), t.err != nil
		urgent := t.waiters > 0 || !sick && t.queuedBytes-t.syncedBytes >= commitBytes
		t.idle = !pending
		t.mu.Unlock()
		switch {
		case closed:
			return false
		case pending && urgent:
			return true
		case pending && due == nil && sick:
			due = time.After(retryDelay)
		case pending && due == nil:
			due = time.After(commitDelay)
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
	round, required := t.rounds, t.requiredDeletes
	t.mu.Unlock()

	stalled := make(chan struct{})
	watchdog := time.AfterFunc(cmp.Or(t.cfg.Hooks.StallTime, stallTime), func() {
		t.reportRound(ErrStalled, round)
		close(stalled)
	})
	err := t.flush()
	if isLoss(err) {
		t.lose(err)
		err = t.flush()
	}
	if !watchdog.Stop() {
		<-stalled
	}
	if err != nil {
		t.spoilUnlessSynced(required)
	}
	t.reportRound(err, round)
	return err == nil
}

// isLoss reports whether err means that the file can no longer be used.
func isLoss(err error) bool {
	return errors.Is(err, ErrDamaged) || errors.Is(err, blockfile.ErrRemoved)
}

// flush makes one commit. If that fails, it still tries to make the deletes durable.
func (t *Tier) flush() error {
	l, err := t.prepareFile()
	if err != nil {
		return err
	}
	if err := l.compact(); err != nil {
		return err
	}
	t.clean(l, nil)
	if l.isStuck() {
		return errNoRoom
	}
	err = t.commit(l, everything)
	if err == nil || isLoss(err) {
		return err
	}

	for _, s := range []scope{withoutFills, deathsOnly} {
		if !t.isWorthTrying(l, s) {
			break
		}
		smallErr := t.commit(l, s)
		if isLoss(smallErr) {
			return smallErr
		}
		if smallErr == nil {
			break // a smaller one would leave out the records that the cleaner has moved meanwhile
		}
	}
	return err
}

// compact shortens the journal and the summaries. It leaves that to commits that have whole blocks to write anyway,
// so that a small change stays cheap. mu is not held, here or below.
func (l *log) compact() error {
	l.mu.Lock()
	due := l.excess() > 0 || len(l.streams[fills].queue) > 0 || len(l.streams[deaths].queue) > 0
	l.mu.Unlock()
	if !due {
		return nil
	}
	l.compactSummaries()
	return l.compactJournal()
}

// isStuck reports whether fills are waiting for room that no commit would make.
func (l *log) isStuck() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for k := moves; k < summaries; k++ {
		if l.streams[k].pending() {
			return false
		}
	}
	return len(l.newlyDropped) == 0 && l.streams[fills].pending() && l.fillsThatFit() <= 0
}

// isWorthTrying reports whether a commit of the smaller scope s would achieve something that the larger has not.
func (t *Tier) isWorthTrying(l *log, s scope) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s == withoutFills {
		return t.syncedDeletes < t.queuedDeletes
	}
	return t.syncedDeletes < t.requiredDeletes && l.streams[moves].pending()
}

// prepareFile returns the current log, with a file. It removes the file of a log that has been replaced.
func (t *Tier) prepareFile() (*log, error) {
	t.mu.Lock()
	l, deletes := t.log.Load(), t.queuedDeletes
	t.mu.Unlock()
	if l.file.Load() != nil {
		if t.dirSynced {
			return l, nil
		}
		return l, t.syncDir()
	}
	if err := t.keepLock(); err != nil {
		return nil, err
	}
	if err := t.removeFile(); err != nil {
		return nil, err
	}
	t.mu.Lock()
	t.syncedDeletes = deletes // there is no file, so nothing can come back
	t.mu.Unlock()
	return l, t.createFile(l)
}

// commit writes one batch of l.
func (t *Tier) commit(l *log, s scope) error {
	f := l.file.Load()
	t.mu.Lock()
	if l != t.log.Load() {
		t.mu.Unlock()
		return nil // the next round starts a new file
	}
	b, deletes := l.snapshot(s, f.FreeBlocks()), t.queuedDeletes
	t.mu.Unlock()

	stopCleaning := func() {}
	if len(b.blocks) >= busyBlocks && t.Healthy() {
		stopCleaning = t.cleanMeanwhile(l)
	}
	stored, err := t.store(b, f)
	stopCleaning()
	if err != nil {
		t.mu.Lock()
		l.failed(b)
		t.mu.Unlock()
		return fmt.Errorf("commit: %w", err)
	}

	lockErr := t.keepLock()
	t.marker.stale = false
	t.marker.write()
	size := f.Size()

	t.mu.Lock()
	defer t.mu.Unlock()
	l.committed(b, stored)
	t.markSynced(b.upTo)
	t.syncedDeletes = deletes
	t.stats.DiskBytes = size
	return lockErr
}

// store completes b's state, and commits b to f.
func (t *Tier) store(b *batch, f *blockfile.File) ([]blockfile.Block, error) {
	b.state.commit = t.marker.commit + 1
	b.state.capacity = t.cfg.Capacity
	if !t.cfg.Existing {
		t.clock = t.cfg.Clock()
	}
	b.state.clock = t.clock
	change, err := b.change()
	if err != nil {
		return nil, err
	}
	stored, err := f.Commit(change)
	if err != nil {
		return nil, err
	}
	t.marker.commit++
	return stored, nil
}

// lose gives up a file that can no longer be used, and all its records.
func (t *Tier) lose(cause error) {
	removed := errors.Is(cause, blockfile.ErrRemoved)
	t.mu.Lock()
	t.replaceLog()
	if !removed {
		t.stats.Corruptions++
	}
	t.cfg.OnLoss()
	t.mu.Unlock()
	if removed {
		t.cfg.Logger.Error("readthrough: the disk tier's file has been removed, so it starts a new one", "dir", t.cfg.Dir)
	} else {
		t.logEmptied(cause)
	}
}

func (t *Tier) logEmptied(cause error) {
	t.cfg.Logger.Error("readthrough: the disk tier is damaged, and starts empty", "dir", t.cfg.Dir, "cause", cause)
}

// spoilUnlessSynced is called after a round has failed, with the deletes that were required when it began.
// Later ones have yet to be tried, and their callers wait for the next round.
func (t *Tier) spoilUnlessSynced(required int64) {
	t.mu.Lock()
	owed := t.syncedDeletes < required
	t.mu.Unlock()
	if owed {
		// The file may hold a value that a caller has invalidated. Should the process end now, it must not be used.
		t.marker.stale = true
		t.marker.write()
	}
}

// reportRound tells the waiters and the log how a round stands.
func (t *Tier) reportRound(err error, round int64) {
	stall := errors.Is(err, ErrStalled)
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
