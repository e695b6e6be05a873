package blockfile

import (
	"math/bits"
	"os"
	"time"
	"unsafe"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

const zfsMagic = 0x2FC12FC1

// mapFile maps size bytes of f, which may be shorter, or returns nil where a mapping would do harm.
func mapFile(f *os.File, size int64) mmap.MMap {
	// With 32 bits or under ulimit -v, bbolt and the heap need the addresses more.
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_AS, &limit); err != nil || limit.Cur != unix.RLIM_INFINITY || bits.UintSize < 64 {
		return nil
	}
	// ZFS has a cache of its own, which a mapping would double, and mincore has misbehaved there.
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(f.Fd()), &fs); err != nil || fs.Type == zfsMagic {
		return nil
	}
	m, err := mmap.MapRegion(f, int(size), mmap.RDONLY, 0, 0)
	if err != nil {
		return nil
	}
	_ = unix.Madvise(m, unix.MADV_RANDOM) // only advice
	return m
}

// residentPages returns a bit for each of the blockPages pages from offset on that is in the page cache.
// The system's pages may be larger than the file's.
//
// The two pointers stay valid: one is into the mapping, and the compiler keeps the other's array in place for the call.
func residentPages(m mmap.MMap, offset int64) uint32 {
	systemPage := int64(os.Getpagesize())
	start := offset - offset%systemPage
	var resident [blockPages + 1]byte
	_, _, errno := unix.Syscall(unix.SYS_MINCORE,
		uintptr(unsafe.Pointer(&m[start])), uintptr(offset+BlockSpan-start), uintptr(unsafe.Pointer(&resident[0])))
	if errno != 0 {
		return 0
	}
	var mask uint32
	for i := range int64(blockPages) {
		state := resident[(offset+i*PageSize-start)/systemPage]
		mask |= uint32(state&1) << i
	}
	return mask
}

func adviseRandom(fd int) { _ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) }

func adviseWillNeed(fd int, offset int64, n int) {
	_ = unix.Fadvise(fd, offset, int64(n), unix.FADV_WILLNEED)
}

// startWriteback keeps the disk busy with f's dirty pages until stop is called. bbolt writes all the pages of a commit
// and only then syncs, so without this the disk and the CPU take turns. It waits for nothing and promises nothing.
func startWriteback(f *os.File) (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		tick := time.Tick(500 * time.Microsecond)
		for {
			select {
			case <-quit:
				return
			case <-tick:
				_ = unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE) // the commit's own sync reports errors
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}
