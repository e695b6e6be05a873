package blockfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/readthrough/readthrough/internal/crc"
	"github.com/readthrough/readthrough/internal/prefetch"
)

const (
	// maxDiskReads is how many reads may wait for the disk at once. Each one holds a thread.
	maxDiskReads = 256

	// residencyTime is how long a page that was seen in the page cache is taken to be still there.
	residencyTime = 4 * time.Second

	// maxReadAhead is the most that one piece of advice asks for. Linux cuts it to what the device takes in one request.
	maxReadAhead = 512 << 10
)

// A reader reads blocks from the page cache or the disk.
//
// Copying from a mapping is several times faster than a system call. But a goroutine that faults on a page from the
// disk keeps its place in Go's scheduler while it waits, so a few such reads stop the whole program. The mapping is
// therefore used only for pages that are known to be in memory, and all else is read with pread.
// The kernel is told not to read around either, so a read takes from the disk only the pages that it needs.
type reader struct {
	os        *os.File
	fd        int
	mapping   mmap.MMap     // may be nil, and may be longer than the file
	diskReads chan struct{} // has an element for each read that may be waiting for the disk
	threads   int           // GOMAXPROCS
	scan      scan

	epoch      atomic.Uint32 // in the upper half, as in a Residency; it goes up residencyTime after its first use
	epochInUse atomic.Bool
	epochTimer *time.Timer
}

// A Residency remembers which of a block's pages are in the page cache. It belongs to one block, and is only a hint.
// The lower half has a bit for each page, and the upper half has the epoch in which they were seen.
type Residency struct{ bits atomic.Uint32 }

const (
	pageBits  = 1<<blockPages - 1
	epochStep = 1 << blockPages
)

// Add notes that n bytes from off in the block at offset have just been read.
func (r *Residency) Add(offset int64, off, n int) { r.bits.Or(pageMask(offset, off, n)) }

// Forget is for a Residency that passes to another block.
func (r *Residency) Forget() { r.bits.Store(0) }

func (r *reader) startReading() {
	r.fd = int(r.os.Fd())
	r.diskReads = make(chan struct{}, maxDiskReads)
	r.threads = runtime.GOMAXPROCS(0)
	adviseRandom(r.fd)
	r.epoch.Store(epochStep)
	r.epochTimer = time.AfterFunc(residencyTime, func() {
		r.epochInUse.Store(false)
		r.epoch.Add(epochStep)
	})
	r.epochTimer.Stop()
}

// pageMask returns the bits of the pages that hold n bytes from off in the block at offset.
func pageMask(offset int64, off, n int) uint32 {
	start := uint(offset%PageSize) + uint(off)
	first, end := start/PageSize, (start+uint(n)+PageSize-1)/PageSize
	return (1<<end - 1<<first) & pageBits
}

// InMemory reports whether n bytes from off in the block at offset can be copied from the mapping.
func (r *reader) InMemory(residency *Residency, offset int64, off, n int) bool {
	return r.inMemory(residency, offset, off, n, residentPages)
}

// KnownInMemory is InMemory for a part of a large value in a scan. It counts only the pages that have been read of late:
// to ask the system about each block and then fault on its pages costs more than to read them all with one call.
func (r *reader) KnownInMemory(residency *Residency, offset int64, off, n int) bool {
	return r.inMemory(residency, offset, off, n, func(mmap.MMap, int64) uint32 { return 0 })
}

func (r *reader) inMemory(residency *Residency, offset int64, off, n int, findPages func(mmap.MMap, int64) uint32) bool {
	if offset+BlockSpan > int64(len(r.mapping)) {
		return false
	}
	bits, epoch := residency.bits.Load(), r.epoch.Load()
	if bits&^pageBits != epoch {
		bits = epoch | findPages(r.mapping, offset-offset%PageSize)
		residency.bits.Store(bits)
		if !r.epochInUse.Load() && r.epochInUse.CompareAndSwap(false, true) {
			r.epochTimer.Reset(residencyTime)
		}
	}
	mask := pageMask(offset, off, n)
	return bits&mask == mask
}

// Read fills dst from off in the block at offset, and adds it to sum, which may be nil. Any failure is ErrDamaged.
func (r *reader) Read(residency *Residency, offset int64, off int, dst []byte, sum *crc.Sum) error {
	if r.InMemory(residency, offset, off, len(dst)) {
		return r.CopyMapped(offset+int64(off), nil, dst, sum)
	}
	if err := r.ReadAt(dst, offset+int64(off)); err != nil {
		return err
	}
	residency.Add(offset, off, len(dst))
	sum.Add(dst)
	return nil
}

// Prefetch starts loading n bytes at offset into the CPU's cache, if they are mapped.
func (r *reader) Prefetch(offset int64, n int) {
	if offset+int64(n) <= int64(len(r.mapping)) {
		prefetch.Bytes(r.mapping[offset:][:n])
	}
}

// CopyMapped fills head and then dst from offset in the file, and adds dst to sum, which may be nil.
// InMemory must have reported true for those bytes. Any failure is ErrDamaged.
func (r *reader) CopyMapped(offset int64, head, dst []byte, sum *crc.Sum) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	copy(head, r.mapping[offset:])
	sum.Copy(dst, r.mapping[offset:][len(head):][:len(dst)])
	return nil
}

// catchFault is deferred with the result of debug.SetPanicOnFault(true). It turns a fault on mapped memory,
// as when the file has been cut short or the disk cannot be read, into an error.
func catchFault(panicOnFault bool, err *error) {
	debug.SetPanicOnFault(panicOnFault)
	if r := recover(); r != nil {
		if _, isFault := r.(interface{ Addr() uintptr }); !isFault {
			panic(r)
		}
		*err = fmt.Errorf("%w: %w", ErrDamaged, io.ErrUnexpectedEOF)
	}
}

// ReadAt fills dst from offset in the file, with a system call. Any failure is ErrDamaged.
func (r *reader) ReadAt(dst []byte, offset int64) error {
	r.diskReads <- struct{}{}
	err := r.readNow(dst, offset)
	<-r.diskReads
	return err
}

// readNow is ReadAt for a commit, which does not queue behind the other readers.
func (r *reader) readNow(dst []byte, offset int64) error {
	if _, err := r.os.ReadAt(dst, offset); err != nil {
		return fmt.Errorf("%w: reading at offset %d: %w", ErrDamaged, offset, err)
	}
	return nil
}

// ReadAhead starts reading n bytes at offset from the disk, and does not wait for them. It is only advice.
func (r *reader) ReadAhead(offset int64, n int) {
	for n > 0 {
		part := min(n, maxReadAhead-int(offset%PageSize))
		adviseWillNeed(r.fd, offset, part)
		offset += int64(part)
		n -= part
	}
}

func (r *reader) stopReading() error {
	r.epochTimer.Stop()
	var err error
	if r.mapping != nil {
		err = r.mapping.Unmap()
	}
	return errors.Join(err, r.os.Close())
}
