//go:build !linux

package hot

import (
	"os"

	"github.com/edsrzf/mmap-go"
)

func mapAnonymous(size int) (mapping, error) {
	mem, err := mmap.MapRegion(nil, size, mmap.RDWR, mmap.ANON, 0)
	return mapping{mem: mem, unmap: unmapPortable}, err
}

func adviseHuge([]byte)   {}
func collapseHuge([]byte) {}

func preallocate(f *os.File, size int64) error { return extendWithZeros(f, size) }
