//go:build !linux

package blockfile

import (
	"os"

	"github.com/edsrzf/mmap-go"
)

// mapFile returns nil. Only on Linux does this package find out which pages are in memory, so here it always uses pread.
func mapFile(*os.File, int64) mmap.MMap { return nil }

func residentPages(mmap.MMap, int64) uint32       { return 0 }
func readRunAtOnce(int, Run, []byte, []byte) bool { return false }
func loadHugePage(int, int64)                     {}
func adviseRandom(int)                            {}
func adviseWillNeed(int, int64, int)              {}
func startWriteback(*os.File) (stop func())       { return func() {} }
