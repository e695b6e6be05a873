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

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	snapshotSumBytes = 8
	snapshotBuffer   = 256 << 10
)

var errDamagedSnapshot = fmt.Errorf("%w: the snapshot is damaged or cut short", ErrFormat)

// A frame comes before each entry of a snapshot. A reader skips a frame whose kind it does not know.
type frame struct {
	keyLen, metaLen int
	valueLen        int64
	time            int64 // the entry's deadline, on the wall clock
	kind            placement
}

const (
	frameBytes = 17

	// clockFrame is the kind of the last frame. It has no entry, and its time is when the snapshot was finished.
	clockFrame placement = 3
)

func (f frame) appendTo(b []byte) []byte {
	b = le.AppendUint16(b, uint16(f.keyLen))
	b = le.AppendUint16(b, uint16(f.metaLen))
	b = le.AppendUint32(b, uint32(f.valueLen))
	b = le.AppendUint64(b, uint64(f.time))
	return append(b, byte(f.kind))
}

func parseFrame(b *[frameBytes]byte) frame {
	return frame{
		keyLen:   int(le.Uint16(b[0:])),
		metaLen:  int(le.Uint16(b[2:])),
		valueLen: int64(le.Uint32(b[4:])),
		time:     int64(le.Uint64(b[8:])),
		kind:     placement(b[16]),
	}
}

// bodyBytes is the length of the key, the metadata and the value that follow the frame.
func (f frame) bodyBytes() int64 { return int64(f.keyLen+f.metaLen) + f.valueLen }

// SaveToFile writes a snapshot for [LoadFromFile]. Other calls go on meanwhile: the snapshot has every key that was
// present throughout, each with a value that it had during the call.
//
// It replaces the file at path in one step, once the new one is on disk, and keeps that file's owner and mode.
// It refuses to replace a mapped file of this package, or what is not a regular file.
func (c *Cache) SaveToFile(path string) error {
	if err := c.save(path); err != nil {
		return fileError("saving to", path, err)
	}
	return nil
}

func (c *Cache) save(path string) error {
	if err := checkReplaceable(path); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.tmp")
	if err != nil {
		return err
	}
	osfile.AccessOf(path).Apply(f)
	err = c.writeSnapshot(f)
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return osfile.SyncDir(filepath.Dir(path))
}

// checkReplaceable returns an ErrFormat if path names a mapped file, or what is not a regular file.
func checkReplaceable(path string) error {
	old, _, err := openRegular(path)
	if errors.Is(err, ErrFormat) {
		return err
	}
	if err != nil {
		return nil // there is no file, or the rename will say what is wrong
	}
	defer old.Close()
	var magic [len(mappedMagic)]byte
	n, _ := io.ReadFull(old, magic[:])
	if string(magic[:n]) == mappedMagic {
		return errIsMapped
	}
	return nil
}

func (c *Cache) writeSnapshot(out io.Writer) error {
	sum := xxhash.New()
	w := bufio.NewWriterSize(io.MultiWriter(out, sum), snapshotBuffer) // it keeps its first error for later calls
	b := appendPreamble(nil, snapshotMagic)
	_, _ = w.Write(b)
	lead := c.clock.Save().Lead
	for it := range c.items(func(placement) bool { return true }) {
		f := frame{
			keyLen:   len(it.key),
			metaLen:  len(it.meta),
			valueLen: int64(len(it.value)),
			time:     wallDeadline(it.deadline, lead),
			kind:     it.placement,
		}
		b = f.appendTo(b[:0])
		b = append(b, it.key...)
		b = append(b, it.meta...)
		_, _ = w.Write(b)
		if _, err := w.Write(it.value); err != nil {
			return err
		}
	}
	if c.closed.Load() {
		return ErrClosed // and the iteration may have been cut short
	}
	last := frame{kind: clockFrame, time: c.clock.Now() - lead}
	_, _ = w.Write(last.appendTo(b[:0]))
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := out.Write(le.AppendUint64(nil, sum.Sum64()))
	return err
}

// LoadFromFile returns a new Cache with the entries of a snapshot, which it leaves unchanged. cfg need not be that of
// the cache that was saved: if the entries do not all fit, those that were written or read last come first.
// What the file at cfg.Path held, if there is one, is dropped.
//
// Entries keep their deadlines. If the clock is more than a second earlier than when the snapshot was written,
// their ages are unknown, and those that have a deadline are left out.
//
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
	snap := snapshot{file: f, size: size}

	// The snapshot is checked before anything is taken from it or dropped for it.
	savedAt, err := snap.check()
	if err != nil {
		return nil, fileError("loading", path, err)
	}
	c, err := open(cfg, dropEntries)
	if err != nil {
		return nil, err
	}
	if err := c.restoreSnapshot(snap, savedAt); err != nil {
		c.Reset()
		return nil, fileError("loading", path, errors.Join(err, c.Close()))
	}
	return c, nil
}

// restoreOrder gives the recent entries the first claim on a cache that may be too small for all.
var restoreOrder = [...]placement{restoreRecent, restoreOld}

func (c *Cache) restoreSnapshot(snap snapshot, savedAt int64) error {
	deadlinesHold := c.clock.Resume(lifetime.Reading{Now: savedAt})
	for _, place := range restoreOrder {
		wanted := func(f frame) bool {
			return f.kind == place && f.valueLen <= c.MaxValueBytes() && (deadlinesHold || f.time == noDeadline)
		}
		if err := snap.read(wanted, c.restore); err != nil {
			return err
		}
	}
	return nil
}

// restore stores an item from a file without evicting, unless it has expired.
func (c *Cache) restore(it *item) {
	if it.deadline != noDeadline && it.deadline <= c.nowToWrite() {
		return
	}
	_ = c.store(it) // what does not fit is left out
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

// A snapshot is an open snapshot file, which can be read more than once.
type snapshot struct {
	file io.ReaderAt
	size int64
}

// check reads the whole snapshot, and returns when it was written, or 0 if it does not say.
func (s snapshot) check() (savedAt int64, err error) {
	noteClock := func(f frame) bool {
		if f.kind == clockFrame {
			savedAt = f.time
		}
		return false
	}
	err = s.read(noteClock, nil)
	return savedAt, err
}

// read goes through the whole snapshot, and passes each entry whose frame is wanted to use.
// The checksum is at the end, so it can return an error after it has passed some.
func (s snapshot) read(wanted func(frame) bool, use func(*item)) error {
	var preamble [preambleBytes]byte
	n, err := s.file.ReadAt(preamble[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if err := checkPreamble(preamble[:n], snapshotMagic); err != nil {
		return err
	}
	sumOffset := s.size - snapshotSumBytes
	if sumOffset < preambleBytes {
		return errDamagedSnapshot
	}

	sum := xxhash.New()
	_, _ = sum.Write(preamble[:])
	frames := io.NewSectionReader(s.file, preambleBytes, sumOffset-preambleBytes)
	r := bufio.NewReaderSize(io.TeeReader(frames, sum), snapshotBuffer)
	if err := readFrames(r, frames.Size(), wanted, use); err != nil {
		return err
	}

	var stored [snapshotSumBytes]byte
	if _, err := s.file.ReadAt(stored[:], sumOffset); err != nil {
		return err
	}
	if le.Uint64(stored[:]) != sum.Sum64() {
		return errDamagedSnapshot
	}
	return nil
}

// readFrames reads exactly left bytes of frames and their entries.
func readFrames(r *bufio.Reader, left int64, wanted func(frame) bool, use func(*item)) error {
	var head [frameBytes]byte
	var body []byte
	var it item
	for left > 0 {
		if left < frameBytes {
			return errDamagedSnapshot
		}
		if _, err := io.ReadFull(r, head[:]); err != nil {
			return err
		}
		f := parseFrame(&head)
		left -= frameBytes + f.bodyBytes()
		if left < 0 || f.valueLen > maxValueBytes {
			return errDamagedSnapshot
		}
		n := int(f.bodyBytes())
		if !wanted(f) {
			if _, err := r.Discard(n); err != nil {
				return err
			}
			continue
		}
		body = slices.Grow(body[:0], n)[:n]
		if _, err := io.ReadFull(r, body); err != nil {
			return err
		}
		metaEnd := f.keyLen + f.metaLen
		it = item{key: body[:f.keyLen], meta: body[f.keyLen:metaEnd], value: body[metaEnd:], deadline: f.time, placement: f.kind}
		use(&it)
	}
	return nil
}
