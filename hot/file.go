package hot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"

	"github.com/cespare/xxhash/v2"
	"github.com/edsrzf/mmap-go"

	"github.com/readthrough/readthrough/internal/osfile"
)

// docs/hot.md describes the formats.
const (
	mappedMagic   = "RTHOTMAP"
	snapshotMagic = "RTHOTSNP"
	formatVersion = 1

	preambleBytes   = 12   // the magic and the version
	fileHeaderBytes = 4096 // the first 56 are used
	resizeSuffix    = ".resize"
)

var errNotRegular = fmt.Errorf("%w: it is not a regular file", ErrFormat)

func appendPreamble(b []byte, magic string) []byte {
	return le.AppendUint32(append(b, magic...), formatVersion)
}

// checkPreamble returns an ErrFormat unless b starts as a file of this version with the given magic does.
func checkPreamble(b []byte, magic string) error {
	var found string
	if len(b) >= preambleBytes {
		found = string(b[:len(magic)])
	}
	switch found {
	case magic:
		if v := le.Uint32(b[len(magic):]); v != formatVersion {
			return fmt.Errorf("%w: it has format version %d, and only %d is known", ErrFormat, v, formatVersion)
		}
		return nil
	case snapshotMagic:
		return fmt.Errorf("%w: it is a snapshot, which is for LoadFromFile", ErrFormat)
	case mappedMagic:
		return fmt.Errorf("%w: it is a mapped file, which is for Config.Path", ErrFormat)
	}
	return fmt.Errorf("%w: this package did not write it", ErrFormat)
}

// fileError names the package once, and the file.
func fileError(op, path string, err error) error {
	if errors.Is(err, ErrFormat) || errors.Is(err, ErrLocked) || errors.Is(err, ErrClosed) {
		return fmt.Errorf("%w (%s %q)", err, op, path)
	}
	return fmt.Errorf("hot: %s %q: %w", op, path, err)
}

// A file is a locked cache file and its header.
type file struct {
	*os.File
	fileHeader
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
	b := le.AppendUint32(appendPreamble(nil, mappedMagic), inUse)
	for _, v := range [...]uint64{f.boot, uint64(f.maxBytes), uint64(f.maxEntries), f.salt} {
		b = le.AppendUint64(b, v)
	}
	if _, err := f.WriteAt(le.AppendUint64(b, xxhash.Sum64(b)), 0); err != nil {
		return err
	}
	return f.Sync()
}

// readHeader reports whether the header is intact. It is an error only if the file is not ours to change.
func (f *file) readHeader() (intact bool, err error) {
	var b [56]byte
	n, err := f.ReadAt(b[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	if err := checkPreamble(b[:n], mappedMagic); err != nil {
		return false, err
	}
	f.fileHeader = fileHeader{
		inUse: le.Uint32(b[12:]) != 0, boot: le.Uint64(b[16:]),
		maxBytes: int64(le.Uint64(b[24:])), maxEntries: int64(le.Uint64(b[32:])), salt: le.Uint64(b[40:]),
	}
	return le.Uint64(b[48:]) == xxhash.Sum64(b[:48]), nil
}

// config returns the sizes that the file was made with.
func (h fileHeader) config() Config {
	return Config{MaxBytes: h.maxBytes, MaxEntries: int(min(h.maxEntries, math.MaxInt))}
}

// complete reports whether all that was written to the file can be read from it: either it was synced, or the
// system has been up since, and still has the pages. No checksum could show that a page was lost.
func (h fileHeader) complete() bool { return !h.inUse || h.boot != 0 && h.boot == bootID() }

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
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, 0, err
	}
	var held, named fs.FileInfo
	if err = osfile.TryLock(f); err == nil {
		held, err = f.Stat()
	}
	if err == nil {
		named, err = os.Stat(path)
	}
	// If the name has gone to another file meanwhile, its owner is resizing it.
	if errors.Is(err, osfile.ErrLocked) || err == nil && !os.SameFile(held, named) {
		err = ErrLocked
	}
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return &file{File: f}, held.Size(), nil
}

func (f *file) close() error { return errors.Join(osfile.Unlock(f.File), f.Close()) }

// openFile opens cfg.Path, with what it holds if keep is true and that can be trusted.
func openFile(cfg Config, keep bool) (*Cache, error) {
	f, size, err := lockFile(cfg.Path)
	if err != nil {
		return nil, err
	}
	intact := false
	if size > 0 {
		if intact, err = f.readHeader(); err != nil {
			return nil, errors.Join(err, f.close())
		}
	}
	old := f.config()
	keep = keep && intact && f.complete() && old.validate() == nil
	same := old.MaxBytes == cfg.MaxBytes && old.MaxEntries == cfg.MaxEntries
	if keep && !same && size == fileBytes(old) {
		if err := resize(f, cfg); err != nil {
			return nil, err
		}
		return openFile(cfg, true)
	}

	var c *Cache
	if keep && same {
		c, err = f.resume(cfg, size)
	} else {
		c, err = f.format(cfg)
	}
	if err == nil && size > 0 && !intact {
		c.table[0].corruptions++
	}
	return c, err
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
	for i := range c.table {
		c.table[i].load()
	}
	return c, nil
}

// mapCache gives f, which has so many bytes, all its blocks: a write to a mapped hole on a full disk would kill
// the process. Then it maps it. If it fails, it gives the new blocks back and closes f.
func (f *file) mapCache(cfg Config, size int64) (c *Cache, err error) {
	want := fileBytes(cfg)
	if size > want {
		err = f.Truncate(want)
	}
	if err == nil {
		if err = preallocate(f.File, want); err != nil {
			err = fmt.Errorf("preallocating %d bytes: %w", want, err)
		}
	}
	if err == nil {
		c, err = newCache(cfg, f)
	}
	if err != nil {
		return nil, errors.Join(err, f.Truncate(min(size, want)), f.close())
	}
	return c, nil
}

// extendWithZeros is preallocation for a file system that has no call for it.
func extendWithZeros(f *os.File, size int64) error {
	at, err := f.Seek(0, io.SeekEnd)
	zeros := make([]byte, 1<<20)
	for ; err == nil && at < size; at += int64(len(zeros)) {
		_, err = f.WriteAt(zeros[:min(size-at, int64(len(zeros)))], at)
	}
	return err
}

func (f *file) markInUse() error {
	f.inUse, f.boot = true, bootID()
	return f.writeHeader()
}

// markClean writes out the mapping, and only then says so.
func (f *file) markClean(mem mmap.MMap) error {
	if err := errors.Join(mem.Flush(), f.Sync()); err != nil {
		// The system may have dropped the pages that it could not write, so not even this boot can trust the file.
		f.boot = 0
		return errors.Join(err, f.writeHeader())
	}
	f.inUse = false
	return f.writeHeader()
}

// resize replaces f with a file of cfg's sizes that has as many of its entries as fit. It closes f.
// Up to the rename the old file is whole, and so is the new one from then on.
func resize(f *file, cfg Config) (err error) {
	old, err := f.resume(f.config(), fileBytes(f.config()))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, old.Close()) }()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	path, err := filepath.EvalSymlinks(cfg.Path)
	if err != nil {
		return err
	}
	temp := path + resizeSuffix
	c, err := openFile(Config{MaxBytes: cfg.MaxBytes, MaxEntries: cfg.MaxEntries, Path: temp}, false)
	if err != nil {
		// A file that could not be opened may be anyone's. One that could not be allocated was left empty.
		if left, statErr := os.Lstat(temp); statErr == nil && left.Mode().IsRegular() && left.Size() == 0 &&
			!errors.Is(err, ErrLocked) {
			_ = os.Remove(temp)
		}
		return fmt.Errorf("%w (resizing through %q)", err, temp)
	}
	for _, place := range restoreOrder {
		for it := range old.items(func(p placement) bool { return p == place }) {
			c.restore(it)
		}
	}
	err = errors.Join(os.Chmod(temp, info.Mode().Perm()), c.Close())
	if err == nil && runtime.GOOS == "windows" {
		err = old.Close() // an open file cannot be replaced there
	}
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return osfile.SyncDir(filepath.Dir(path))
}
