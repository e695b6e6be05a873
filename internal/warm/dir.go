package warm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/readthrough/readthrough/internal/osfile"
)

// The files of a directory.
const (
	dataName   = "readthrough.db"
	newName    = "readthrough.db.new" // a data file until it is whole
	markerName = "readthrough.lock"
)

func (c *Config) path(name string) string { return filepath.Join(c.Dir, name) }

func (c *Config) remove(name string) error {
	err := c.do("remove", func() error { return os.Remove(c.path(name)) })
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (c *Config) syncDir() error {
	return c.do("syncdir", func() error { return osfile.SyncDir(c.Dir) })
}

// build makes a new data file under another name, has fill commit to it, and then gives it the real name.
// A crash at any moment leaves the old file or the new one, whole.
func (t *Tier) build(fill func(*file) error) (state, error) {
	f := &file{cfg: &t.cfg, state: state{seq: t.marker.seq}}
	err := t.cfg.remove(newName)
	if err == nil {
		err = f.openBolt(t.cfg.path(newName))
	}
	if err == nil {
		err = fill(f)
	}
	if err = errors.Join(err, f.close()); err == nil {
		err = t.cfg.do("rename", func() error { return os.Rename(t.cfg.path(newName), t.cfg.path(dataName)) })
	}
	if err != nil {
		return state{}, errors.Join(err, t.cfg.remove(newName))
	}
	if err := t.cfg.syncDir(); err != nil {
		return state{}, err
	}
	t.marker.write(f.state.seq, false)
	return f.state, nil
}

// createFile gives l an empty file.
func (t *Tier) createFile(l *log) error {
	t.stored = l
	s, err := t.build(func(f *file) error {
		_, err := f.commit(&batch{})
		return err
	})
	if err != nil {
		return err
	}
	f := &file{cfg: &t.cfg, state: s}
	if err = f.open(t.cfg.path(dataName), &t.cfg); err == nil {
		err = f.openBolt(t.cfg.path(dataName))
	}
	if err != nil {
		return errors.Join(err, f.close())
	}
	t.useFile(l, f)
	return nil
}

func (t *Tier) useFile(l *log, f *file) {
	size := f.size()
	t.mu.Lock()
	defer t.mu.Unlock()
	l.file.Store(f)
	t.stored, t.stats.DiskBytes = l, size
}

// closeFile closes the data file, if it is open, once no read is using it.
func (t *Tier) closeFile() error {
	l := t.stored
	if t.stored = nil; l == nil || l.file.Load() == nil {
		return nil
	}
	l.retire()
	return l.file.Load().close()
}

// keepLock locks the directory again if someone has removed it meanwhile, as the names in it may be another cache's by now.
func (t *Tier) keepLock() error {
	ours, _ := t.marker.os.Stat()
	if there, _ := os.Stat(t.cfg.path(markerName)); os.SameFile(ours, there) {
		return nil
	}
	m, err := openMarker(&t.cfg)
	if err != nil {
		return err
	}
	m, t.marker = t.marker, m
	return m.close()
}

// removeFile durably removes the data file, if there is one.
func (t *Tier) removeFile() error {
	_ = t.closeFile() // whatever went wrong goes with the file
	if err := t.cfg.remove(dataName); err != nil {
		return err
	}
	return t.cfg.syncDir()
}

func (t *Tier) release() error { return errors.Join(t.closeFile(), t.marker.close()) }

// setAside makes way for a new data file after the old one has failed its checks. A file with no trace of us is
// never deleted: it is renamed if the directory has been a cache before, and otherwise refused.
func (t *Tier) setAside() error {
	path := t.cfg.path(dataName)
	switch ours, err := isOurs(path); {
	case err == nil && ours:
		return t.removeFile()
	case !t.marker.used:
		return errors.Join(fmt.Errorf("%s is not a readthrough file", path), err)
	}
	aside := fmt.Sprintf("%s.unknown-%d", path, time.Now().UnixNano())
	t.cfg.Logger.Warn("readthrough: moved a file that is not ours out of the way", "to", aside)
	return t.cfg.do("rename", func() error { return os.Rename(path, aside) })
}

// isOurs reports whether a file has one of our names where bbolt would put it, or nothing but zeros.
func isOurs(path string) (bool, error) {
	f, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer f.Close()
	p, zeros := make([]byte, pageSize), make([]byte, pageSize)
	for blank := true; ; {
		n, err := io.ReadFull(f, p)
		name := p[min(n, pageHead+elementSize):n]
		if bytes.HasPrefix(name, []byte(topBucket)) && page(p).flags() == leafPage {
			return true, nil
		}
		blank = blank && bytes.Equal(p[:n], zeros[:n])
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return blank, nil
		} else if err != nil {
			return false, err
		}
	}
}
