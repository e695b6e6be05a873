//go:build unix

package warm

import (
	"math/bits"
	"os"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

// mapFile maps size bytes of f, which may be shorter, or returns nil. On 32 bits bbolt needs all the addresses there are.
func mapFile(f *os.File, size int64, readAhead bool) mmap.MMap {
	if bits.UintSize < 64 {
		return nil
	}
	m, err := mmap.MapRegion(f, int(size), mmap.RDONLY, 0, 0)
	if err != nil {
		return nil
	}
	if !readAhead {
		_ = unix.Madvise(m, unix.MADV_RANDOM) // only advice
	}
	return m
}

func willNeed(b []byte) { _ = unix.Madvise(b, unix.MADV_WILLNEED) }
