package hot

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// mapAnonymous reserves addresses, and takes memory only as it is written. From the size of a huge page up, it
// aligns the memory to one, and sees that the last one that it touches lies within the mapping too.
func mapAnonymous(size int) (mapping, error) {
	margin := 0
	if size >= hugePageBytes {
		margin = hugePageBytes
	}
	const flags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE
	whole, err := unix.Mmap(-1, 0, size+2*margin, unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return mapping{}, err
	}
	skip := int(-address(whole) & uintptr(max(margin-1, 0)))
	return mapping{mem: whole[skip:][:size], unmap: func([]byte) error { return unix.Munmap(whole) }}, nil
}

// adviseHuge asks for huge pages for the part of b that is yet to be touched.
func adviseHuge(b []byte) { advise(b, unix.MADV_HUGEPAGE) }

// collapseHuge asks for the huge pages that b touches, now, in place of the small ones.
func collapseHuge(b []byte) { advise(b, unix.MADV_COLLAPSE) }

// advise gives advice on the huge pages that b touches. It is only advice, so a refusal does not matter.
func advise(b []byte, advice uintptr) {
	start := address(b) &^ (hugePageBytes - 1)
	end := (address(b) + uintptr(len(b)) + hugePageBytes - 1) &^ (hugePageBytes - 1)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, advice)
}

func preallocate(f *os.File, size int64) error {
	for {
		switch err := unix.Fallocate(int(f.Fd()), 0, 0, size); {
		case errors.Is(err, errors.ErrUnsupported):
			return extendWithZeros(f, size)
		case !errors.Is(err, unix.EINTR):
			return err
		}
	}
}

func readBootID() ([]byte, error) { return os.ReadFile("/proc/sys/kernel/random/boot_id") }
