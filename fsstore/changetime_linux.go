package fsstore

import (
	"io/fs"
	"syscall"
)

// changeTime returns when the file's inode last changed, or 0. Unlike the modification time, no program can set it.
func changeTime(fi fs.FileInfo) int64 {
	if stat, ok := fi.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return 0
}
