//go:build unix

package fleet_test

import "syscall"

// fillDisk makes this process's writes fail beyond a file's first KiB: the cache's do, and the position file's do not.
func fillDisk() error {
	return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1024, Max: 1024})
}
