package warm

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"

	"github.com/edsrzf/mmap-go"

	"github.com/readthrough/readthrough/internal/prefetch"
)

// A reader reads a file through mappings of its own, made as large as the file may grow,
// or with system calls where that cannot be done.
type reader struct {
	os *os.File

	// The kernel reads ahead around a fault in large, and not in small.
	small, large mmap.MMap
}

// largeRead is the size from which a read gains by reading ahead.
const largeRead = 16 << 10

func (r *reader) open(path string, cfg *Config) error {
	err := cfg.do("read", func() (err error) {
		r.os, err = os.Open(path)
		return err
	})
	if err == nil && !cfg.Seams.NoMap {
		size := max(r.size(), diskBound(cfg.Capacity))
		r.small, r.large = mapFile(r.os, size, false), mapFile(r.os, size, true)
	}
	return err
}

// size returns the length of the file, or 0 if that cannot be had.
func (r *reader) size() int64 {
	info, err := r.os.Stat()
	if err != nil {
		return 0
	}
	return info.Size()
}

// readAt fills dst, and adds it to sum. Any failure is damage.
func (r *reader) readAt(dst []byte, off int64, sum *crc) (err error) {
	m := r.small
	if len(dst) >= largeRead {
		m = r.large
	}
	if off+int64(len(dst)) > int64(len(m)) {
		if _, err := r.os.ReadAt(dst, off); err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		sum.add(dst)
		return nil
	}
	defer catchFault(debug.SetPanicOnFault(true), &err)
	for src := m[off:][:len(dst)]; len(src) > 0; {
		n := min(len(src), pageSize)
		if n < len(src) { // the next piece comes from memory while this one is summed
			prefetch.Bytes(src[n:min(len(src), 2*n)])
		}
		copy(dst, src[:n])
		sum.add(dst[:n])
		src, dst = src[n:], dst[n:]
	}
	return nil
}

// view returns n bytes at off, in place if the file is mapped. The caller defers catchFault.
func (r *reader) view(off int64, n int) ([]byte, error) {
	if off+int64(n) <= int64(len(r.small)) {
		return r.small[off:][:n:n], nil
	}
	b := make([]byte, n)
	return b, r.readAt(b, off, nil)
}

// prefetch starts loading n bytes at off from memory, if they are there.
func (r *reader) prefetch(off int64, n uint16) {
	if off+int64(n) <= int64(len(r.small)) {
		prefetch.Bytes(r.small[off:][:n])
	}
}

// readAhead starts reading a range from the disk, without waiting for it.
func (r *reader) readAhead(off int64, n int) {
	if end := off + int64(n); end <= int64(len(r.small)) {
		willNeed(r.small[off-off%int64(os.Getpagesize()) : end])
	}
}

// catchFault is deferred with the result of debug.SetPanicOnFault(true). It turns a fault on mapped memory,
// as when the file has been cut short or the disk cannot be read, into an error.
func catchFault(old bool, err *error) {
	debug.SetPanicOnFault(old)
	if r := recover(); r != nil {
		if _, ok := r.(interface{ Addr() uintptr }); !ok {
			panic(r)
		}
		*err = fmt.Errorf("%w: %w", ErrDamaged, io.ErrUnexpectedEOF)
	}
}

func (r *reader) close() (err error) {
	for _, m := range []*mmap.MMap{&r.small, &r.large} {
		if *m != nil {
			err = errors.Join(err, m.Unmap())
		}
	}
	if r.os != nil {
		err = errors.Join(err, r.os.Close())
	}
	return err
}
