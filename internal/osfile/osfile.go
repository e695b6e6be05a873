// Package osfile holds the file operations that several packages need and package os lacks.
package osfile

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
)

// ErrLocked is what TryLock returns when the file is locked through another handle, in any process.
var ErrLocked = errors.New("file is locked")

// WriteSynced writes b at the start of a file, which it creates if need be, and waits for the disk. flags add to how it is opened.
func WriteSynced(path string, flags int, b []byte) error {
	file, err := OpenOrCreate(path, os.O_WRONLY|flags)
	if err != nil {
		return err
	}
	_, err = file.Write(b)
	return errors.Join(err, file.Sync(), file.Close())
}

// SyncDir makes the names in dir durable. Windows has no such call, and journals names by itself.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// Removed reports whether path, where f was opened, now leads to another file or to none.
func Removed(f *os.File, path string) bool {
	there, err := os.Stat(path)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	ours, err := f.Stat()
	return err == nil && !os.SameFile(ours, there)
}
