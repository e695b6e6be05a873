package hot

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/readthrough/readthrough/internal/osfile"
)

const resizeSuffix = ".resize"

// resize replaces f with a file of cfg's sizes that has as many of its entries as fit, and the same owner and mode.
// It closes f. Up to the rename the old file is whole, and so is the new one from then on.
func resize(f *file, cfg Config) (err error) {
	old, err := f.resume(f.config(), fileBytes(f.config()))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, old.Close()) }()
	path, err := filepath.EvalSymlinks(cfg.Path)
	if err != nil {
		return err
	}
	temp := path + resizeSuffix
	resized, err := createResized(Config{MaxBytes: cfg.MaxBytes, MaxEntries: cfg.MaxEntries, Path: temp}, osfile.AccessOf(path))
	if err != nil {
		return fmt.Errorf("%w (resizing through %q)", err, temp)
	}

	lead := old.clock.Save().Lead
	for _, place := range restoreOrder {
		for it := range old.items(func(p placement) bool { return p == place }) {
			it.deadline = wallDeadline(it.deadline, lead)
			resized.restore(it)
		}
	}

	err = resized.Close()
	if err == nil && runtime.GOOS == "windows" {
		err = old.Close() // an open file cannot be replaced there
	}
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return osfile.SyncDir(filepath.Dir(path))
}

// createResized makes an empty cache at cfg.Path, in place of any that an earlier resize has left there.
func createResized(cfg Config, access osfile.Access) (*Cache, error) {
	c, err := openFile(cfg, dropEntries)
	if err == nil {
		// A link leads to a file that is not this resize's to give away.
		if info, err := os.Lstat(cfg.Path); err == nil && info.Mode().IsRegular() {
			access.Apply(c.memory.file.File)
		}
		return c, nil
	}
	// A file that could not be opened may be anyone's. One that could not be allocated was left empty.
	left, statErr := os.Lstat(cfg.Path)
	if statErr == nil && left.Mode().IsRegular() && left.Size() == 0 && !errors.Is(err, ErrLocked) {
		_ = os.Remove(cfg.Path)
	}
	return nil, err
}
