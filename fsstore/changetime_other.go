//go:build !linux

package fsstore

import "io/fs"

func changeTime(fs.FileInfo) int64 { return 0 }
