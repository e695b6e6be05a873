package warm

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/readthrough/readthrough/internal/blockfile"
	"github.com/readthrough/readthrough/internal/osfile"
	"github.com/readthrough/readthrough/internal/prefetch"
)

// Open locks and reads a directory. If it is in use, the error is osfile.ErrLocked. The caller must call Start next.
func Open(cfg Config) (*Tier, error) {
	t := &Tier{
		cfg:       cfg,
		queue:     semaphore.NewWeighted(queueBytes),
		wake:      make(chan struct{}, 1),
		done:      make(chan struct{}),
		progress:  make(chan struct{}),
		untouched: cfg.Existing,
	}
	t.cfg.seed = maphash.MakeSeed()
	t.healthy, t.endHealthy = context.WithCancel(context.Background())

	var err error
	t.dir, err = filepath.Abs(cfg.Dir)
	if err != nil {
		return nil, err
	}
	if cfg.Existing {
		if err := t.checkExisting(); err != nil {
			return nil, err
		}
	}
	t.marker, err = t.openMarker()
	if err != nil {
		return nil, err
	}
	if err := t.openData(); err != nil {
		return nil, errors.Join(err, t.release())
	}
	return t, nil
}

// checkExisting requires a data file, and notes if it can only be read.
func (t *Tier) checkExisting() error {
	f, err := os.OpenFile(t.path(dataName), os.O_RDWR, 0)
	if errors.Is(err, syscall.EROFS) || errors.Is(err, fs.ErrPermission) {
		t.readOnly = fmt.Errorf("the directory is open for reading only: %w", err)
		return nil
	}
	if err != nil {
		return err
	}
	return f.Close()
}

// openData loads the data file, or starts a new one if there is none that can be trusted.
func (t *Tier) openData() error {
	t.access = osfile.AccessOf(t.path(dataName))
	if t.readOnly == nil {
		if err := blockfile.Probe(t.path(newName)); err != nil {
			return err
		}
	}
	loaded, err := t.load()
	switch {
	case t.cfg.Existing && err != nil:
		return err
	case errors.Is(err, fs.ErrNotExist):
		return t.startEmpty()
	case errors.Is(err, ErrDamaged):
		return t.replaceDamaged(err)
	case err != nil:
		return err
	}

	t.report(loaded)
	if !t.cfg.Existing && t.needsRewrite(loaded) {
		if err := t.rewrite(); err != nil {
			return err
		}
	}
	return t.syncLoaded()
}

// loaded is what load has learnt of the file as a whole.
type loaded struct {
	state  state
	file   *blockfile.Contents
	survey *survey
}

// load checks the data file and makes it the tier's. After an error it is closed again.
func (t *Tier) load() (loaded, error) {
	f, found, err := t.openFile()
	if err != nil {
		return loaded{}, fmt.Errorf("%s: %w", dataName, err)
	}
	l := newLog(&t.mu, &t.cfg)
	l.file.Store(f)
	if err := t.loadBlocks(l, &found); err != nil {
		return loaded{}, errors.Join(fmt.Errorf("%s: %w", dataName, err), f.Close())
	}
	t.marker.commit = found.state.commit
	t.clock = found.state.clock
	t.log.Store(l)
	t.useFile(l, f)
	return found, nil
}

func (t *Tier) openFile() (*blockfile.File, loaded, error) {
	var found loaded
	opts := blockfile.Options{ReadOnly: t.readOnly != nil, Fault: t.cfg.Hooks.Fault}
	f, contents, err := blockfile.Open(t.path(dataName), opts, func(b []byte) (err error) {
		found.state, err = parseState(b)
		return err
	})
	if err != nil {
		return nil, found, err
	}
	found.file = contents
	if t.cfg.Existing {
		t.cfg.Capacity = found.state.capacity
	}
	if !t.cfg.Hooks.NoMap {
		f.Map(max(t.cfg.diskBound(), contents.Bytes+blockSpan))
	}
	return f, found, nil
}

func (t *Tier) loadBlocks(l *log, found *loaded) error {
	if found.state.commit < t.marker.commit {
		return fmt.Errorf("%w: it has gone back from commit %d to %d", ErrDamaged, t.marker.commit, found.state.commit)
	}
	if t.marker.stale {
		return fmt.Errorf("%w: an invalidation could not be written to it", ErrDamaged)
	}
	var err error
	found.survey, err = newSurvey(l, found.state, found.file.Blocks)
	if err != nil {
		return err
	}
	if found.state.isV1 && found.survey.damage != nil && found.file.FreelistDamage != nil {
		return found.file.FreelistDamage // neither of the two checks is left that would show a missing block of deaths
	}
	t.cfg.Resume(found.state.clock)
	t.content, err = l.load(found.survey)
	if err == nil && !t.cfg.Existing {
		found.survey.listUnlisted()
	}
	return err
}

// report logs and counts what Open has had to drop.
func (t *Tier) report(found loaded) {
	if cause := found.survey.damage; cause != nil {
		t.countDamage("block", len(found.survey.damaged), cause)
		t.untouched = false // its drop is committed, like that of a record which a read finds damaged
	}
	if cause := found.file.FreelistDamage; cause != nil {
		t.countDamage("list of free pages", 1, cause)
	}
	for _, reason := range slices.Sorted(maps.Keys(t.content.dropped)) {
		t.cfg.Logger.Warn("readthrough: dropped entries at Open", "dir", t.cfg.Dir, "entries", t.content.dropped[reason], "reason", reason)
	}
}

// syncLoaded makes sure that the disk has what Open has read, which the last process may not have synced.
// Otherwise a delete that it had made would look done, and the next power cut would undo it.
//
// If that cannot be done now, or nothing is to be written yet, it counts as a delete that is still to be committed.
// Every invalidation then waits for the first commit, which does it.
func (t *Tier) syncLoaded() error {
	l := t.log.Load()
	if !t.cfg.Existing {
		err := l.file.Load().Prepare()
		if errors.Is(err, blockfile.ErrInUse) {
			return fmt.Errorf("%s is open in another program: %w", dataName, err)
		}
		if err == nil && t.syncDir() == nil {
			return nil
		}
	}
	t.queuedDeletes++
	return nil
}

// replaceDamaged starts a new file in place of one that may hide a delete.
func (t *Tier) replaceDamaged(cause error) error {
	if err := t.setAside(); err != nil {
		return err
	}
	if err := t.startEmpty(); err != nil {
		return err
	}
	t.stats.Corruptions++
	t.logEmptied(cause)
	return nil
}

// startEmpty starts a new file. If the disk is full, that is left to the writer.
func (t *Tier) startEmpty() error {
	l := newLog(&t.mu, &t.cfg)
	t.log.Store(l)
	t.content = &content{}
	err := t.createFile(l)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		t.queuedDeletes++ // the last process may have removed the file, and not have synced that
		return nil
	}
	return err
}

// Notes returns those saved with the order. It is called before Start.
func (t *Tier) Notes() []byte { return t.content.notes }

// Start offers admit each record, the least useful first, removes those that it refuses, and starts the writer.
// announce is given most of the keys a few records ahead of admit, so that it can prefetch.
// Neither may keep or change the key. If one panics, the tier is closed.
func (t *Tier) Start(announce func(key []byte), admit func(key []byte, charge int64, uses int) bool) {
	started := false
	defer func() {
		if !started {
			_ = t.release() // the panic says more
		}
	}()
	l := t.log.Load()
	c := t.content
	for i, rank := range c.ranks {
		prefetch.Line(c.ranked(i + 3*lookAhead))
		prefetch.Line(&c.key(c.ranked(i + 2*lookAhead))[0])
		announce(c.key(c.ranked(i + lookAhead)))
		r := c.ranked(i)
		if !admit(c.key(r), r.charge(), int(rank.uses)) {
			l.remove(r.hash)
		}
	}
	if l.streams[deaths].pending() {
		t.queuedDeletes++
	}
	l.cleaner.changed = true
	t.content = nil
	started = true
	if t.readOnly != nil {
		t.setErr(t.readOnly)
		close(t.done)
		return
	}
	go t.write()
}
