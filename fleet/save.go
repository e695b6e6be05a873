package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	saveEvery     = time.Second
	saveIdleEvery = 10 * time.Second // when only the time of contact has changed
)

// restore takes up where the last process on dir left off. Without a position, nothing local can be trusted.
func (c *Cache) restore(dir string) error {
	path, err := filepath.Abs(filepath.Join(dir, stateName))
	if err != nil {
		return fmt.Errorf("fleet: %w", err)
	}
	c.file = stateFile{path: path, turn: make(chan struct{}, 1)}
	s, err := c.file.read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case errors.Is(err, errBadState):
		c.log.Warn("fleet: the position file is damaged; dropping the local entries", "path", path)
	case err != nil:
		return fmt.Errorf("fleet: %s: %w", path, err)
	case s.namespace != c.cfg.Namespace:
		c.log.Warn("fleet: the directory belonged to another namespace; dropping the local entries",
			"was", s.namespace, "unpublished", len(s.backlog))
	default:
		c.resume(s)
		return nil
	}
	// The entries are about to be dropped, so a position that describes them must not be read again.
	if err := os.Remove(path); err == nil {
		_ = osfile.SyncDir(dir) // the first save does it again, and reports
	}
	c.resume(state{namespace: c.cfg.Namespace})
	return nil
}

func (c *Cache) resume(s state) {
	c.applied = s.position
	c.lastContact = s.trustedAt
	c.trustedAt = s.trustedAt
	if now := time.Now(); s.trustedAt.After(now) { // the clock was set back, so the time away is unknown
		c.lastContact = now
		c.trustedAt = time.Unix(0, 0)
	}
	c.file.saved = c.progress()
	c.file.synced = c.file.saved
	if s.trustedAt.IsZero() {
		c.lastContact = time.Now()
		c.dropEntries()
	}
	// The last process may have died before these reached its disk. If they fail again, Sync says so.
	_ = c.writeUnpublished(s.backlog, nil)
}

// progress returns the present state's progress. The caller holds mu.
func (c *Cache) progress() progress {
	return progress{position: c.applied, trustedAt: c.trustedAt, backlog: c.backlog.version}
}

// save syncs the local cache, and then writes down the position from before the sync. If the sync fails,
// the position stays where it was, and the backlog is saved all the same. One write of the file serves all who wait.
func (c *Cache) save(ctx context.Context) error {
	f := &c.file
	c.mu.Lock()
	want := c.progress()
	c.mu.Unlock()
	syncErr := c.local.Sync(ctx)

	c.mu.Lock()
	if syncErr != nil {
		want = progress{backlog: want.backlog}
	} else if !f.synced.covers(want) {
		f.synced = want
	}
	done := f.saved.covers(want)
	c.mu.Unlock()
	if done {
		return syncErr
	}

	select {
	case f.turn <- struct{}{}:
		defer func() { <-f.turn }()
	case <-ctx.Done():
		return cmp.Or(syncErr, ctx.Err()) // keepSaving will see to it
	}
	c.mu.Lock()
	if f.saved.covers(want) {
		c.mu.Unlock()
		return syncErr
	}
	next := progress{position: f.synced.position, trustedAt: f.synced.trustedAt, backlog: c.backlog.version}
	s := state{namespace: c.cfg.Namespace, position: next.position, trustedAt: next.trustedAt, backlog: c.backlog.list()}
	c.mu.Unlock()
	if err := f.write(s); err != nil {
		return errors.Join(syncErr, fmt.Errorf("fleet: save the position: %w", err))
	}
	c.mu.Lock()
	f.saved = next
	c.mu.Unlock()
	return syncErr
}

// keepSaving saves the state now and then, until Close.
func (c *Cache) keepSaving() {
	idle := saveIdleEvery
	if c.cfg.MaxOffline > 0 {
		idle = min(idle, c.cfg.MaxOffline/4)
	}
	failing := false
	for sleep(c.ctx, saveEvery) {
		c.mu.Lock()
		want := c.progress()
		want.trustedAt = want.trustedAt.Add(-idle)
		due := !c.file.saved.covers(want)
		c.mu.Unlock()
		if !due {
			continue
		}
		err := c.save(c.ctx)
		if err != nil && !failing && c.ctx.Err() == nil {
			c.log.Warn("fleet: cannot save the position; a restart will replay from an older one", "error", err)
		}
		failing = err != nil
	}
}
