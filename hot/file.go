package hot

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"

	"github.com/cespare/xxhash/v2"
	"github.com/edsrzf/mmap-go"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	fileHeaderBytes = 4096 // the fields of fileHeader, the clock's reading, and zeros
	headerSumOffset = 48   // of the checksum that follows those fields
)

// A file is a locked cache file and its header.
//
// The system writes a mapping's pages to disk when it likes, in any order. So the file is trusted only if it was
// closed, or if the system has been up since it was last open and so still has every page: see complete.
// That makes a write as cheap as one to memory, and in return a power cut empties the cache.
type file struct {
	*os.File
	fileHeader
	clockSaver clockSaver
}

type fileHeader struct {
	inUse      bool   // pages may be waiting to be written
	boot       uint64 // in which it was last opened; 0 if unknown
	maxBytes   int64
	maxEntries int64
	salt       uint64
}

func (f *file) writeHeader() error {
	var inUse uint32
	if f.inUse {
		inUse = 1
	}
	b := appendPreamble(nil, mappedMagic)
	b = le.AppendUint32(b, inUse)
	b = le.AppendUint64(b, f.boot)
	b = le.AppendUint64(b, uint64(f.maxBytes))
	b = le.AppendUint64(b, uint64(f.maxEntries))
	b = le.AppendUint64(b, f.salt)
	b = le.AppendUint64(b, xxhash.Sum64(b))
	if _, err := f.WriteAt(b, 0); err != nil {
		return err
	}
	return f.Sync()
}

// readHeader reports whether the header is intact. It is an error only if the file is not ours to change.
func (f *file) readHeader() (intact bool, err error) {
	var b [headerSumOffset + 8]byte
	n, err := f.ReadAt(b[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	if err := checkPreamble(b[:n], mappedMagic); err != nil {
		return false, err
	}
	f.fileHeader = fileHeader{
		inUse:      le.Uint32(b[12:]) != 0,
		boot:       le.Uint64(b[16:]),
		maxBytes:   int64(le.Uint64(b[24:])),
		maxEntries: int64(le.Uint64(b[32:])),
		salt:       le.Uint64(b[40:]),
	}
	return le.Uint64(b[headerSumOffset:]) == xxhash.Sum64(b[:headerSumOffset]), nil
}

// config returns the sizes that the file was made with.
func (h fileHeader) config() Config {
	return Config{MaxBytes: h.maxBytes, MaxEntries: int(min(h.maxEntries, math.MaxInt))}
}

// complete reports whether all that was written to the file can be read from it: either it was synced, or the
// system has been up since, and still has the pages. No checksum could show that a page was lost.
func (h fileHeader) complete() bool { return !h.inUse || (h.boot != 0 && h.boot == bootID()) }

// bootID identifies this run of the operating system, or is 0.
func bootID() uint64 {
	id, err := readBootID()
	if err != nil || len(id) == 0 {
		return 0
	}
	return xxhash.Sum64(id)
}

func fileBytes(cfg Config) int64 {
	l := newLayout(cfg)
	return fileHeaderBytes + int64(l.dataBytes())
}

// lockFile opens or creates a regular file, and locks it. It returns its size.
func lockFile(path string) (*file, int64, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, 0, errNotRegular
	}
	f, err := osfile.OpenOrCreate(path, os.O_RDWR)
	if err != nil {
		return nil, 0, err
	}
	size, err := lockAndMeasure(f, path)
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return &file{File: f}, size, nil
}

func lockAndMeasure(f *os.File, path string) (size int64, err error) {
	err = osfile.TryLock(f)
	if errors.Is(err, osfile.ErrLocked) {
		return 0, ErrLocked
	}
	if err != nil {
		return 0, err
	}
	held, err := f.Stat()
	if err != nil {
		return 0, err
	}
	named, err := os.Stat(path)
	if err != nil {
		return 0, err
	}
	if !os.SameFile(held, named) {
		return 0, ErrLocked // the name has gone to another file meanwhile, so another Cache is resizing it
	}
	return held.Size(), nil
}

func (f *file) close() error { return errors.Join(osfile.Unlock(f.File), f.Close()) }

// openFile opens cfg.Path. With keepEntries, the Cache has what the file holds, if that can be trusted.
func openFile(cfg Config, mode openMode) (*Cache, error) {
	f, size, err := lockFile(cfg.Path)
	if err != nil {
		return nil, err
	}
	if size == 0 {
		return f.format(cfg)
	}
	intact, err := f.readHeader()
	if err != nil {
		return nil, errors.Join(err, f.close())
	}
	if !intact {
		c, err := f.format(cfg)
		if err == nil {
			c.table[0].corruptions++
		}
		return c, err
	}

	old := f.config()
	switch {
	case mode == dropEntries || !f.complete() || old.validate() != nil:
		return f.format(cfg)
	case old.MaxBytes == cfg.MaxBytes && old.MaxEntries == cfg.MaxEntries:
		return f.resume(cfg, size)
	case size != fileBytes(old):
		return f.format(cfg)
	}
	if err := resize(f, cfg); err != nil {
		return nil, err
	}
	return openFile(cfg, keepEntries)
}

// format makes an empty cache in f. It closes f if it fails.
func (f *file) format(cfg Config) (*Cache, error) {
	// The header comes first, so that the file is known to be ours, and incomplete, wherever this is cut short.
	f.fileHeader = fileHeader{inUse: true, maxBytes: cfg.MaxBytes, maxEntries: int64(cfg.MaxEntries), salt: rand.Uint64()}
	err := f.Truncate(0)
	if err == nil {
		err = f.writeHeader()
	}
	if err != nil {
		return nil, errors.Join(err, f.close())
	}
	c, err := f.mapCache(cfg, 0)
	if err != nil {
		return nil, err
	}
	for i := range c.table {
		c.table[i].reset()
	}
	if err := f.markInUse(); err != nil {
		return nil, errors.Join(err, c.memory.release())
	}
	return c, nil
}

// resume makes a cache of what f holds. It closes f if it fails.
func (f *file) resume(cfg Config, size int64) (*Cache, error) {
	c, err := f.mapCache(cfg, size)
	if err != nil {
		return nil, err
	}
	if err := f.markInUse(); err != nil {
		return nil, errors.Join(err, c.memory.release())
	}
	deadlinesHold, err := f.resumeClock(c.clock)
	if err != nil {
		return nil, errors.Join(err, c.memory.release())
	}
	// The file keeps the old reading until a Set or Close. So if the process dies here, the next one drops them too.
	for i := range c.table {
		s := &c.table[i]
		s.load()
		if !deadlinesHold {
			s.dropDeadlines()
		}
	}
	return c, nil
}

// mapCache gives f, which has so many bytes, its full size, and maps it.
// If it fails, it gives the new blocks back and closes f.
func (f *file) mapCache(cfg Config, size int64) (*Cache, error) {
	want := fileBytes(cfg)
	var c *Cache
	err := f.allocate(size, want)
	if err == nil {
		c, err = newCache(cfg, f)
	}
	if err != nil {
		return nil, errors.Join(err, f.Truncate(min(size, want)), f.close())
	}
	return c, nil
}

// allocate changes f's size, and gives it all its blocks: a write to a mapped hole on a full disk would kill the process.
func (f *file) allocate(size, want int64) error {
	if size > want {
		if err := f.Truncate(want); err != nil {
			return err
		}
	}
	if err := preallocate(f.File, want); err != nil {
		return fmt.Errorf("preallocating %d bytes: %w", want, err)
	}
	return nil
}

// extendWithZeros is preallocation for a file system that has no call for it.
func extendWithZeros(f *os.File, size int64) error {
	at, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	zeros := make([]byte, 1<<20)
	for at < size {
		n, err := f.WriteAt(zeros[:min(size-at, int64(len(zeros)))], at)
		if err != nil {
			return err
		}
		at += int64(n)
	}
	return nil
}

func (f *file) markInUse() error {
	f.inUse = true
	f.boot = bootID()
	return f.writeHeader()
}

// markClean writes the clock's reading and the mapping to disk, and only then records that the file is closed.
func (f *file) markClean(mem mmap.MMap, clock *lifetime.Clock) error {
	err := errors.Join(f.saveClock(clock), mem.Flush(), f.Sync())
	if err != nil {
		// The system may have dropped the pages that it could not write, so not even this boot can trust the file.
		f.boot = 0
		return errors.Join(err, f.writeHeader())
	}
	f.inUse = false
	return f.writeHeader()
}
