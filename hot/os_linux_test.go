package hot_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/readthrough/readthrough/hot"
)

func TestFullDiskIsAnErrorFromNew(t *testing.T) {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"); err != nil {
		t.Skipf("cannot mount a small file system: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, 0)) })
	path := filepath.Join(dir, "cache")
	if _, err := hot.New(hot.Config{MaxBytes: 4 * mib, Path: path}); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("a new file: %v", err)
	}
	c := open(t, hot.Config{MaxBytes: mib, Path: path})
	ballast := filepath.Join(dir, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 2*mib), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	fill(t, c, 0, 3000, kib)
	held := c.Len()
	if err := c.SaveToFile(path + ".snapshot"); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("a snapshot: %v", err)
	}
	must(t, c.Close())
	if _, err := hot.New(hot.Config{MaxBytes: 2 * mib, Path: path}); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("a resize: %v", err)
	}
	names, _ := os.ReadDir(dir)
	if n := survivors(t, open(t, hot.Config{MaxBytes: mib, Path: path}), 0, 3000, kib); n != held || len(names) != 2 {
		t.Errorf("%d of %d entries, files %v", n, held, names)
	}
}

func residentMiB(t *testing.T) int {
	debug.FreeOSMemory()
	var size, pages int
	_, err := fmt.Sscan(string(readFile(t, "/proc/self/statm")), &size, &pages)
	must(t, err)
	return pages * os.Getpagesize() / mib
}

func TestMemoryGoesBack(t *testing.T) {
	v := make([]byte, 4*mib)
	filled := func() (*hot.Cache, int) {
		c, err := hot.New(hot.Config{MaxBytes: 64 * mib})
		must(t, err)
		for i := range 12 {
			must(t, c.Set(key(i), v))
		}
		return c, residentMiB(t)
	}
	c, before := filled()
	c.Reset()
	if after := residentMiB(t); before-after < 32 {
		t.Errorf("Reset: from %d MiB to %d", before, after)
	}
	must(t, c.Close())

	_, before = filled()
	for start := time.Now(); before-residentMiB(t) < 32; runtime.Gosched() {
		if time.Since(start) > 20*time.Second {
			t.Fatal("a cache that was dropped without Close is still resident")
		}
	}
}

// The indexes of a cache this large are mapped too, and move as they grow.
func TestMappedIndexesGrowAndReset(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: 16 * mib})
	const n = 200_000
	for round := range byte(2) {
		for i := range n {
			must(t, c.Set([]byte{byte(i), byte(i >> 8), byte(i >> 16)}, []byte{round}))
		}
		for i := 0; i < n; i += 7 {
			wantValue(t, c, []byte{byte(i), byte(i >> 8), byte(i >> 16)}, []byte{round})
		}
		if st := c.Stats(); st.Entries != n || st.IndexBytes < 2*mib {
			t.Fatalf("%+v", st)
		}
		c.Reset()
	}
}
