package readthrough_test

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	rt "github.com/readthrough/readthrough"
)

// These tests need what only Linux shows or allows: counts of I/O, the page cache, mounts and limits.

// processCount returns a number from a file in /proc/self.
func processCount(t *testing.T, file, name string) int64 {
	text, err := os.ReadFile("/proc/self/" + file)
	if err != nil {
		t.Skip(err)
	}
	_, rest, found := strings.Cut(string(text), name+":")
	if !found {
		t.Skipf("/proc/self/%s has no %s", file, name)
	}
	n, err := strconv.ParseInt(strings.Fields(rest)[0], 10, 64)
	must(t, err)
	return n
}

func majorFaults(t *testing.T) int64 {
	var usage syscall.Rusage
	must(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return int64(usage.Majflt) //nolint:unconvert // it has 32 bits on some systems
}

// dropFromPageCache has the kernel forget the data file, which is synced and of which nothing is mapped.
// It skips the test where the file system keeps its files in memory.
func dropFromPageCache(t *testing.T, dir string) {
	f, err := os.Open(filepath.Join(dir, dataFile))
	must(t, err)
	defer f.Close()
	drop := func() { must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)) }
	must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM))
	drop()
	before := processCount(t, "io", "read_bytes")
	_, err = f.ReadAt(make([]byte, 1), 0)
	must(t, err)
	if processCount(t, "io", "read_bytes") == before {
		t.Skip("the temporary directory is not on a disk")
	}
	drop()
}

func TestColdCacheReadsLittleAndFaultsOnNothing(t *testing.T) {
	const entries, size = 400, 100 * kiB
	dir, opts := t.TempDir(), rt.Options{AsyncInvalidation: true}
	c := mustOpen(t, dir, nil, opts)
	setRange(t, c, 0, entries, size)
	must(t, c.Close())
	dropFromPageCache(t, dir)

	measure := func(what string, maxBytes int64, run func()) {
		bytes, faults := processCount(t, "io", "read_bytes"), majorFaults(t)
		run()
		bytes, faults = processCount(t, "io", "read_bytes")-bytes, majorFaults(t)-faults
		if bytes > maxBytes || faults > 30 { // a few may be the program's own pages, or the top of bbolt's tree
			t.Errorf("%s read %d KiB from the disk, with %d major faults", what, bytes/kiB, faults)
		}
	}
	measure("Open", miB, func() { c = mustOpen(t, dir, nil, opts) })
	measure("a hundred hits", 100*size*13/10, func() {
		for i := range 100 {
			wantVersion(t, c, keyOf(4*i), 1)
		}
	})
	measure("a purge", 3*miB, func() { must(t, errors.Join(c.DeletePrefix(bg, []byte("key-")), c.Sync(bg))) })
	wantEqual(t, "items", c.Stats().NumItems, 0)
}

func TestSmallCommitStaysSmallAfterAPurge(t *testing.T) {
	c := mustOpen(t, t.TempDir(), nil, rt.Options{AsyncInvalidation: true})
	value := make([]byte, miB)
	for i := range 100 {
		must(t, c.Set(bg, keyOf(i), value))
	}
	must(t, errors.Join(c.Sync(bg), c.DeletePrefix(bg, []byte("key-")), c.Sync(bg)))
	const commits = 20
	before := processCount(t, "io", "wchar")
	for range commits {
		must(t, errors.Join(c.Set(bg, keyOf(0), value[:1]), c.Sync(bg)))
	}
	if each := (processCount(t, "io", "wchar") - before) / commits; each > 256*kiB {
		t.Errorf("a Set of one byte writes %d KiB", each/kiB)
	}
}

// underAddressLimit runs body in a child that has so much address space left, as under ulimit -v.
func underAddressLimit(t *testing.T, spare int64, body func(dir string)) {
	if raceEnabled || bits.UintSize < 64 {
		t.Skip("this build has other needs for addresses")
	}
	if dir := os.Getenv("LIMITED_DIR"); dir != "" {
		limit := uint64(processCount(t, "status", "VmSize")*kiB + spare)
		must(t, syscall.Setrlimit(syscall.RLIMIT_AS, &syscall.Rlimit{Cur: limit, Max: limit}))
		body(dir)
		return
	}
	child := exec.Command(os.Args[0], "-test.run=^"+regexp.QuoteMeta(t.Name())+"$")
	child.Env = append(os.Environ(), "LIMITED_DIR="+t.TempDir(), "MALLOC_ARENA_MAX=1")
	if out, err := child.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%.2000s", err, out)
	}
}

func TestLimitedAddressSpaceIsLeftToTheProgram(t *testing.T) {
	underAddressLimit(t, 1800*miB, func(dir string) {
		before := processCount(t, "status", "VmSize")
		c := mustOpen(t, dir, nil, rt.Options{})
		setVersion(t, c, keyOf(1), 1, miB)
		wantVersion(t, c, keyOf(1), 1)
		if grown := (processCount(t, "status", "VmSize") - before) * kiB; grown > 400*miB {
			t.Errorf("a cache with one entry takes %d MiB of addresses", grown/miB)
		}
	})
}

func TestReadOnlyMountCanBeInspected(t *testing.T) {
	dir, _ := smallDisk(t)
	c := mustOpen(t, dir, nil, rt.Options{})
	setRange(t, c, 0, 3, 100*kiB)
	must(t, c.Close())
	must(t, os.Mkdir(filepath.Join(dir, "v1"), 0o700))
	must(t, os.CopyFS(filepath.Join(dir, "v1"), os.DirFS(unpackFixture(t, churnedFixture))))
	must(t, os.Remove(filepath.Join(dir, "v1", lockFile)))
	must(t, syscall.Mount("none", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))

	_, err := rt.Open(dir, nil, nil)
	wantErr(t, err, syscall.EROFS)
	c, err = rt.OpenExisting(dir)
	must(t, err)
	defer c.Close()
	wantVersion(t, c, keyOf(2), 1)
	listed := 0
	for range c.Keys() {
		listed++
	}
	wantEqual(t, "keys listed and counted", [2]int64{int64(listed), c.Stats().NumItems}, [2]int64{3, 3})
	wantErr(t, c.Delete(bg, keyOf(0)), syscall.EROFS)
	wantErr(t, c.Set(bg, keyOf(1), []byte{}), syscall.EROFS)
	wantErr(t, c.Empty(bg), syscall.EROFS)
	_ = c.Close() // it may repeat that the Set was not stored

	c, err = rt.OpenExisting(filepath.Join(dir, "v1"))
	must(t, err)
	wantEqual(t, "held in version 1, with no lock file", countChurned(t, c), churnedHeld)
	must(t, c.Close())
}

func TestReplacedFileKeepsItsOwnerAndMode(t *testing.T) {
	owner := os.Geteuid()
	if owner == 0 {
		owner = 65534 // a service's, whose directory root works on
	}
	for name, replace := range map[string]func(t *testing.T, dir string){
		"Empty": func(t *testing.T, dir string) {
			c, err := rt.OpenExisting(dir)
			must(t, err)
			must(t, errors.Join(c.Empty(bg), c.Close()))
		},
		"a smaller capacity": func(t *testing.T, dir string) {
			must(t, mustOpen(t, dir, nil, rt.Options{WarmBytes: 100 * kiB}).Close())
		},
		"damage": func(t *testing.T, dir string) {
			must(t, os.Truncate(filepath.Join(dir, dataFile), 0))
			must(t, mustOpen(t, dir, nil, rt.Options{}).Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			path := filepath.Join(dir, dataFile)
			c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true})
			setRange(t, c, 0, 20, 10000)
			must(t, errors.Join(c.Close(), os.Chown(path, owner, -1), os.Chmod(path, 0o660)))
			replace(t, dir)
			var stat syscall.Stat_t
			must(t, syscall.Stat(path, &stat))
			wantEqual(t, "owner and mode", fmt.Sprintf("%d %o", stat.Uid, stat.Mode&0o777), fmt.Sprint(owner, " 660"))
			wantEqual(t, "the file was replaced", mustOpen(t, dir, nil, rt.Options{}).Stats().NumItems < 20, true)
		})
	}
}
