package warm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/internal/blockfile"
	"github.com/readthrough/readthrough/internal/osfile"
)

// The files of a directory.
const (
	dataName   = "readthrough.db"
	newName    = "readthrough.db.new" // a data file until it is whole
	markerName = "readthrough.lock"
)

func (t *Tier) path(name string) string { return filepath.Join(t.dir, name) }

func (t *Tier) removeName(name string) error {
	err := t.cfg.do("remove", func() error { return os.Remove(t.path(name)) })
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (t *Tier) syncDir() error {
	err := t.cfg.do("syncdir", func() error { return osfile.SyncDir(t.dir) })
	t.dirSynced = err == nil
	return err
}

// build makes a new data file under another name, has fill commit to it, and then gives it the real name.
// A crash at any moment leaves the old file or the new one, whole. The old one is closed when fill returns nil.
func (t *Tier) build(fill func(*blockfile.File) error) error {
	lastCommit := t.marker.commit
	err := t.buildAside(fill)
	if err == nil {
		err = t.cfg.do("rename", func() error { return os.Rename(t.path(newName), t.path(dataName)) })
	}
	if err != nil {
		t.marker.commit = lastCommit
		return errors.Join(err, t.removeName(newName))
	}
	if err := t.syncDir(); err != nil {
		return err
	}
	t.marker.write()
	return nil
}

func (t *Tier) buildAside(fill func(*blockfile.File) error) error {
	if err := t.removeName(newName); err != nil {
		return err
	}
	f, err := blockfile.Create(t.path(newName), t.access, blockfile.Options{Fault: t.cfg.Hooks.Fault})
	if err != nil {
		return err
	}
	return errors.Join(fill(f), f.Close())
}

// createFile gives l an empty file. There is no other.
func (t *Tier) createFile(l *log) error {
	t.stored = l
	t.marker.stale = false
	err := t.build(func(f *blockfile.File) error {
		_, err := t.store(&batch{}, f)
		return err
	})
	if err != nil {
		return err
	}
	// The directory may be new too. Its parent is not ours, and may not be open to us.
	_ = osfile.SyncDir(filepath.Dir(t.dir))
	f, _, err := t.openFile()
	if err != nil {
		return err
	}
	t.useFile(l, f)
	return nil
}

func (t *Tier) useFile(l *log, f *blockfile.File) {
	size := f.Size()
	t.stored = l
	t.mu.Lock()
	defer t.mu.Unlock()
	l.file.Store(f)
	t.stats.DiskBytes = size
}

// closeFile closes the data file, if it is open, once no read is using it.
func (t *Tier) closeFile() error {
	l := t.stored
	t.stored = nil
	if l == nil || l.file.Load() == nil {
		return nil
	}
	l.retire()
	return l.file.Load().Close()
}

// keepLock locks the directory again if someone has removed it or its lock file.
// It fails if another cache has taken the directory meanwhile.
func (t *Tier) keepLock() error {
	old := t.marker
	if !osfile.Removed(old.os, t.path(markerName)) {
		return nil
	}
	m, err := t.openMarker()
	if err != nil {
		return err
	}
	m.commit, m.stale = max(m.commit, old.commit), old.stale
	t.marker = m

	// If the directory was only moved, it will miss the invalidations from now on.
	old.stale = true
	old.write()
	return old.close()
}

// removeFile durably removes the data file, if there is one. The next one gets its owner and mode.
func (t *Tier) removeFile() error {
	_ = t.closeFile() // whatever went wrong goes with the file
	if _, err := os.Stat(t.path(dataName)); err == nil {
		t.access = osfile.AccessOf(t.path(dataName))
	}
	if err := t.removeName(dataName); err != nil {
		return err
	}
	return t.syncDir()
}

func (t *Tier) release() error { return errors.Join(t.closeFile(), t.marker.close()) }

// setAside makes way for a new data file after the old one has failed its checks. A file with no trace of us is
// never deleted: it is renamed if the directory has been a cache before, and otherwise refused.
func (t *Tier) setAside() error {
	path := t.path(dataName)
	ours, err := blockfile.IsOurs(path)
	if err == nil && ours {
		return t.removeFile()
	}
	if !t.marker.used {
		return errors.Join(fmt.Errorf("%s is not a readthrough file", path), err)
	}
	aside := fmt.Sprintf("%s.unknown-%d", path, time.Now().UnixNano())
	t.cfg.Logger.Warn("readthrough: moved a file that is not ours out of the way", "to", aside)
	return t.cfg.do("rename", func() error { return os.Rename(path, aside) })
}
