package hot

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	frameBytes       = 17 // before each entry of a snapshot: three lengths, the deadline and the placement
	snapshotSumBytes = 8
	snapshotBuffer   = 256 << 10
)

// restoreOrder gives the recent entries the first claim on a cache that may be too small for all.
var restoreOrder = [...]placement{restoreRecent, restoreOld}

// restore stores an item from a file without evicting, unless it has expired.
func (c *Cache) restore(it *item) {
	if it.deadline == 0 || it.deadline > c.now() {
		_ = c.store(it) // what does not fit is left out
	}
}

// SaveToFile writes a snapshot for [LoadFromFile]. It replaces the file at path in one step, once the new one is
// on disk. Other calls go on meanwhile: the snapshot has every key that was present throughout, each with a value
// that it had during the call. It refuses to replace a mapped file of this package, or what is not a regular file.
func (c *Cache) SaveToFile(path string) error {
	if err := c.save(path); err != nil {
		return fileError("saving to", path, err)
	}
	return nil
}

func (c *Cache) save(path string) error {
	if old, _, err := openRegular(path); err == nil {
		var b [len(mappedMagic)]byte
		n, _ := io.ReadFull(old, b[:])
		old.Close()
		if string(b[:n]) == mappedMagic {
			return checkPreamble(appendPreamble(nil, mappedMagic), snapshotMagic)
		}
	} else if errors.Is(err, ErrFormat) {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.tmp")
	if err != nil {
		return err
	}
	if err = c.writeSnapshot(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return osfile.SyncDir(filepath.Dir(path))
}

func (c *Cache) writeSnapshot(f io.Writer) error {
	sum := xxhash.New()
	w := bufio.NewWriterSize(io.MultiWriter(f, sum), snapshotBuffer)
	b := appendPreamble(nil, snapshotMagic)
	_, _ = w.Write(b) // w keeps its first error for later calls
	for it := range c.items(func(placement) bool { return true }) {
		b = le.AppendUint16(le.AppendUint16(b[:0], uint16(len(it.key))), uint16(len(it.meta)))
		b = le.AppendUint64(le.AppendUint32(b, uint32(len(it.value))), uint64(it.deadline))
		b = append(append(append(b, byte(it.placement)), it.key...), it.meta...)
		_, _ = w.Write(b)
		if _, err := w.Write(it.value); err != nil {
			return err
		}
	}
	if c.closed.Load() {
		return ErrClosed // and the iteration may have been cut short
	}
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := f.Write(le.AppendUint64(nil, sum.Sum64()))
	return err
}

// LoadFromFile returns a new Cache with the entries of a snapshot, which it leaves unchanged. They keep their
// deadlines. cfg need not be that of the cache that was saved: if they do not all fit, those that were written or
// read last come first. What the file at cfg.Path held, if there is one, is dropped.
// A damaged snapshot is an [ErrFormat], and one that does not exist matches [io/fs.ErrNotExist].
func LoadFromFile(path string, cfg Config) (*Cache, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	f, size, err := openRegular(path)
	if err != nil {
		return nil, fileError("loading", path, err)
	}
	defer f.Close()
	// The snapshot is checked before anything is taken from it or dropped for it.
	if err := readSnapshot(f, size, nil, 0); err != nil {
		return nil, fileError("loading", path, err)
	}
	c, err := open(cfg, false)
	if err != nil {
		return nil, err
	}
	for _, place := range restoreOrder {
		if err := readSnapshot(f, size, c, place); err != nil {
			c.Reset()
			return nil, fileError("loading", path, errors.Join(err, c.Close()))
		}
	}
	return c, nil
}

// openRegular opens a file to read, but not a pipe, where that would wait. It returns its size.
func openRegular(path string) (*os.File, int64, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, 0, errNotRegular
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, info.Size(), nil
}

// readSnapshot checks a whole snapshot, and restores the entries of one placement to c unless that is nil.
func readSnapshot(f io.ReaderAt, size int64, c *Cache, place placement) error {
	var preamble [preambleBytes]byte
	n, err := f.ReadAt(preamble[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if err := checkPreamble(preamble[:n], snapshotMagic); err != nil {
		return err
	}
	errDamaged := fmt.Errorf("%w: the snapshot is damaged or cut short", ErrFormat)
	end := size - snapshotSumBytes
	left := end - preambleBytes
	if left < 0 {
		return errDamaged
	}
	sum := xxhash.New()
	_, _ = sum.Write(preamble[:])
	r := bufio.NewReaderSize(io.TeeReader(io.NewSectionReader(f, preambleBytes, left), sum), snapshotBuffer)
	var frame [frameBytes]byte
	var body []byte
	for left >= frameBytes {
		if _, err := io.ReadFull(r, frame[:]); err != nil {
			return err
		}
		keyLen, metaLen, valueLen := int(le.Uint16(frame[0:])), int(le.Uint16(frame[2:])), int64(le.Uint32(frame[4:]))
		if left -= int64(frameBytes+keyLen+metaLen) + valueLen; left < 0 || valueLen > maxValueBytes {
			return errDamaged
		}
		n := keyLen + metaLen + int(valueLen)
		if c == nil || placement(frame[16]) != place || valueLen > c.MaxValueBytes() {
			if _, err := r.Discard(n); err != nil {
				return err
			}
			continue
		}
		body = slices.Grow(body[:0], n)[:n]
		if _, err := io.ReadFull(r, body); err != nil {
			return err
		}
		c.restore(&item{
			key: body[:keyLen], meta: body[keyLen:][:metaLen], value: body[keyLen+metaLen:],
			deadline: int64(le.Uint64(frame[8:])), placement: place,
		})
	}
	var stored [snapshotSumBytes]byte
	if _, err := f.ReadAt(stored[:], end); err != nil {
		return err
	}
	if left != 0 || le.Uint64(stored[:]) != sum.Sum64() {
		return errDamaged
	}
	return nil
}
