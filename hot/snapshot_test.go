package hot_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/hot"
)

func load(t testing.TB, path string, cfg hot.Config) *hot.Cache {
	t.Helper()
	c, err := hot.LoadFromFile(path, cfg)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func TestSnapshotBesideTrafficHasEveryKey(t *testing.T) {
	cfg, path := hot.Config{MaxBytes: 8 * mib}, tempPath(t)
	c := open(t, cfg)
	const keys = 20
	write := func(version int) {
		for i := range keys {
			if err := c.Set(key(i), value(key(i), version, versionSize(version))); err != nil {
				t.Error(err)
			}
		}
	}
	write(0)
	var done atomic.Bool
	var wg sync.WaitGroup
	defer wg.Wait()
	defer done.Store(true)
	wg.Go(func() {
		for version := 1; !done.Load(); version++ {
			write(version)
		}
	})
	for range 5 {
		must(t, c.SaveToFile(path))
		saved, n := readFile(t, path), 0
		loaded := load(t, path, cfg)
		for k, v := range loaded.All() {
			_, err := versionOf(k, v)
			must(t, err)
			n++
		}
		loaded.Reset()
		if names, _ := os.ReadDir(filepath.Dir(path)); n != keys || len(names) != 1 || !bytes.Equal(saved, readFile(t, path)) {
			t.Fatalf("%d keys and %d files, or the snapshot changed", n, len(names))
		}
	}
}

func TestFailedSaveKeepsWhatWasThere(t *testing.T) {
	mapped, path := tempPath(t), tempPath(t)
	c := open(t, hot.Config{MaxBytes: mib, Path: mapped})
	fill(t, c, 0, 10, 10)
	must(t, c.SaveToFile(path))
	for _, target := range []string{mapped, t.TempDir()} {
		if err := c.SaveToFile(target); !errors.Is(err, hot.ErrFormat) {
			t.Errorf("saving to %s: %v", target, err)
		}
	}
	if err := c.SaveToFile(filepath.Join(t.TempDir(), "no", "such")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("saving to a missing directory: %v", err)
	}
	must(t, c.Close())
	if err := c.SaveToFile(path); !errors.Is(err, hot.ErrClosed) {
		t.Errorf("saving after Close: %v", err)
	}
	if names, _ := os.ReadDir(filepath.Dir(path)); len(names) != 1 || load(t, path, hot.Config{MaxBytes: mib}).Len() != 10 {
		t.Errorf("files: %v", names)
	}
}

func TestBadSnapshotIsRefusedAndCostsNothing(t *testing.T) {
	cfg, path := hot.Config{MaxBytes: mib, Path: tempPath(t)}, tempPath(t)
	if _, err := hot.LoadFromFile(path, cfg); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing snapshot: %v", err)
	}
	c := open(t, cfg)
	fill(t, c, 0, 3, 10)
	must(t, c.SaveToFile(path))
	must(t, c.Close())
	good := readFile(t, path)
	bad := [][]byte{append(slices.Clone(good), 0), readFile(t, cfg.Path)}
	for i := 0; i < len(good); i += 3 {
		flipped := slices.Clone(good)
		flipped[i] ^= 0x80
		bad = append(bad, flipped, good[:i])
	}
	for i, b := range bad {
		writeFile(t, path, b)
		if _, err := hot.LoadFromFile(path, cfg); !errors.Is(err, hot.ErrFormat) {
			t.Fatalf("case %d: %v", i, err)
		}
	}
	if n := open(t, cfg).Len(); n != 3 {
		t.Errorf("the mapped file has %d entries left", n)
	}
}

// FuzzSnapshot gives each input a good checksum, so that it gets to the parser.
func FuzzSnapshot(f *testing.F) {
	good := readFixture(f, "snapshot")
	f.Add(good[12 : len(good)-8])
	f.Add(make([]byte, 17))
	f.Add(bytes.Repeat([]byte{0xff}, 40))
	path := tempPath(f)
	f.Fuzz(func(t *testing.T, body []byte) {
		b := slices.Concat(good[:12], body)
		writeFile(t, path, binary.LittleEndian.AppendUint64(b, xxhash.Sum64(b)))
		c, err := hot.LoadFromFile(path, hot.Config{MaxBytes: mib})
		if errors.Is(err, hot.ErrFormat) {
			return
		}
		must(t, err)
		defer c.Close()
		for k, v := range c.All() {
			if !bytes.Contains(body, k) || !bytes.Contains(body, v) {
				t.Fatalf("%q: %q is not in the file", k, v)
			}
		}
	})
}
