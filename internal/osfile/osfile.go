// Package osfile holds the file operations that both tiers need and package os lacks.
package osfile

import (
	"errors"
	"os"
	"runtime"
)

// ErrLocked is what TryLock returns when the file is locked through another handle, in any process.
var ErrLocked = errors.New("file is locked")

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
