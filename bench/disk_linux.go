package main

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// cpuTime returns what the process has used so far.
func cpuTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now) // fails only for an unknown clock
	return time.Duration(now.Nano())
}

// dropPageCache has the kernel forget the files in dir, which are synced. Pages that a process has mapped stay.
func dropPageCache(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		dropErr := dropFile(filepath.Join(dir, entry.Name()))
		if !errors.Is(dropErr, os.ErrNotExist) { // an open store may have removed it
			err = errors.Join(err, dropErr)
		}
	}
	return err
}

func dropFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close())
}

func turnOffReadAhead(f *os.File) error { return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM) }

func syncDisks() { unix.Sync() }
