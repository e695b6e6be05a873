package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

func runDisk(e *env) error {
	for _, part := range []func(*env) error{diskFills, diskReads, diskDurable, diskOpen, diskScale, diskBound} {
		if err := part(e); err != nil {
			return err
		}
	}
	return nil
}

// A diskSize is a size of value, with the capacity that it is measured at.
type diskSize struct {
	name            string
	value, capacity int
}

func diskSizes(e *env) []diskSize {
	return []diskSize{
		{"256 B", 256, e.size(128<<20, 8<<20)},
		{"4 KiB", 4 << 10, e.size(256<<20, 8<<20)},
		{"1 MiB", 1 << 20, e.size(256<<20, 16<<20)},
	}
}

// charge is what readthrough counts for one entry.
func (s diskSize) charge() int  { return 16 + s.value + 32 }
func (s diskSize) entries() int { return s.capacity / s.charge() }

type diskKeys = hotKeys

// diskValues hands out random values without making any: a key's value is a window on one pool.
type diskValues struct {
	pool []byte
	size int
}

func newDiskValues(size int) diskValues {
	pool := make([]byte, size+1<<16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool) // never fails
	return diskValues{pool, size}
}

func (v diskValues) of(key []byte) []byte { return v.pool[binary.LittleEndian.Uint16(key):][:v.size] }

// check compares the ends of a value, which is enough to tell it from any other.
func (v diskValues) check(key, got []byte) error {
	want := v.of(key)
	if n := len(want) - 8; len(got) != len(want) || !bytes.Equal(got[:8], want[:8]) || !bytes.Equal(got[n:], want[n:]) {
		return fmt.Errorf("wrong value of %d bytes for key %x", len(got), key)
	}
	return nil
}

// load puts keys in a store.
func (v diskValues) load(s diskStore, keys diskKeys) error {
	for i := range keys {
		if err := s.put(keys[i][:], v.of(keys[i][:]), nil); err != nil {
			return err
		}
	}
	return s.flush()
}

// withStores opens each contender in a directory of its name, and closes and removes them after use.
func withStores(e *env, cs []diskContender, capacity int, use func(stores []diskStore, dirs []string) error) error {
	return inTempDir(e, func(dir string) (err error) {
		var stores []diskStore
		var dirs []string
		defer func() {
			for _, s := range stores {
				err = errors.Join(err, s.Close())
			}
		}()
		for _, c := range cs {
			own := filepath.Join(dir, c.name)
			s, err := c.open(own, int64(capacity))
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			stores = append(stores, s)
			dirs = append(dirs, own)
		}
		return use(stores, dirs)
	})
}

// inTurn makes a contender's trial wait until the process and the disk are idle, so that none pays for another's
// compaction, or for the writes that another has left in the page cache.
func inTurn(name string, t trial) trial {
	return func() (float64, error) {
		awaitIdle()
		result, err := t()
		if err != nil {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return result, err
	}
}

func awaitIdle() {
	runtime.GC()
	for range 200 {
		syncDisks()
		before := cpuTime()
		time.Sleep(50 * time.Millisecond)
		if cpuTime()-before < 5*time.Millisecond {
			return
		}
	}
}

// fromPageCache makes a trial read the files in dir first. Some virtual machines drop the pages that have lain unused
// for a few seconds, as during the other contenders' turns.
//
// It turns read-ahead off, since that brings in large pages, and a later write of 4 KiB would count as all of one.
func fromPageCache(dir string, t trial) trial {
	return func() (float64, error) {
		entries, err := os.ReadDir(dir)
		buf := make([]byte, 1<<20)
		for _, entry := range entries {
			readErr := readWhole(filepath.Join(dir, entry.Name()), buf)
			if !errors.Is(readErr, fs.ErrNotExist) { // an open store may have removed it
				err = errors.Join(err, readErr)
			}
		}
		if err != nil {
			return 0, err
		}
		return t()
	}
}

func readWhole(path string, buf []byte) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	_ = turnOffReadAhead(f) // not every system can
	for err == nil {
		_, err = f.Read(buf)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func diskNames(cs []diskContender) (names []string) {
	for _, c := range cs {
		names = append(names, c.name)
	}
	return names
}

// inTempDir runs f in a directory that is removed afterwards.
func inTempDir(e *env, f func(dir string) error) error {
	dir, err := os.MkdirTemp(e.dir, "")
	if err != nil {
		return err
	}
	return errors.Join(f(dir), os.RemoveAll(dir))
}

func dirBytes(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error { // files may come and go meanwhile
		if err == nil && !d.IsDir() {
			if info, err := d.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}

// writtenBytes returns what this process has sent towards the disk, or 0 where the system does not say.
func writtenBytes() float64 { return ioBytes("write_bytes") }

// ioBytes returns one of the counts in /proc/self/io, or 0.
func ioBytes(name string) float64 {
	text, _ := os.ReadFile("/proc/self/io")
	fields := strings.Fields(string(text))
	n, _ := strconv.ParseFloat(append(fields, "")[slices.Index(fields, name+":")+1], 64)
	return n
}
