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

// readRunAtOnce reads run with preadv, and reports whether that gave all of it.
//
// unix.Preadv would move the callers' buffers to the heap. Here the list of parts stays in this frame, and the compiler
// keeps the stack in place for the call.
func readRunAtOnce(fd int, run Run, head, body []byte) bool {
	var gap [maxRunGap]byte
	var parts [2 * MaxRunBlocks]unix.Iovec
	parts[0] = iovec(head)
	parts[1] = iovec(body[:run.FirstLen])
	count := 2
	for rest := body[run.FirstLen:]; len(rest) > 0; count += 2 {
		n := min(len(rest), run.PartLen)
		parts[count] = iovec(gap[:run.gap()])
		parts[count+1] = iovec(rest[:n])
		rest = rest[n:]
	}
	// The offset goes in two words. With 64 bits, the kernel takes all of it from the first.
	n, _, errno := unix.Syscall6(unix.SYS_PREADV, uintptr(fd), uintptr(unsafe.Pointer(&parts[0])), uintptr(count),
		uintptr(run.Offset), uintptr(run.Offset>>32), 0)
	return errno == 0 && int(n) == run.length(head, body)
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

// loadHugePage reads the region at offset into the page cache, as one huge page if the file system has those.
// Linux does that for a fault on a mapping which asks for them. Before 5.14, or without huge pages, nothing happens.
func loadHugePage(fd int, offset int64) {
	page, err := unix.Mmap(fd, offset, os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return
	}
	for _, advice := range []int{unix.MADV_RANDOM, unix.MADV_HUGEPAGE, unix.MADV_POPULATE_READ} {
		if unix.Madvise(page, advice) != nil {
			break // the read that follows does the work, and reports any failure
		}
	}
	_ = unix.Munmap(page) // it fails only for what is not mapped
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
