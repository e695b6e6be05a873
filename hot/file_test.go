package hot_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/hot"
)

func TestFileThatIsNotOursIsLeftUntouched(t *testing.T) {
	newer := readFixture(t, "mapped")
	newer[8] = 2
	for why, contents := range map[string][]byte{
		"did not write it": []byte("someone's notes\n"),
		"not write it":     make([]byte, mib+4096),
		"write it":         []byte("RT"),
		"version 2":        newer,
		"is a snapshot":    readFixture(t, "snapshot"),
	} {
		path := tempPath(t)
		writeFile(t, path, contents)
		_, err := hot.New(hot.Config{MaxBytes: mib, Path: path})
		if !errors.Is(err, hot.ErrFormat) || !strings.Contains(err.Error(), why) || !bytes.Equal(readFile(t, path), contents) {
			t.Errorf("%s: %v, or the file changed", why, err)
		}
	}
	if _, err := hot.New(hot.Config{MaxBytes: mib, Path: t.TempDir()}); !errors.Is(err, hot.ErrFormat) {
		t.Errorf("a directory: %v", err)
	}
}

func TestFileHasOneOwner(t *testing.T) {
	cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
	writeFile(t, cfg.Path, nil) // an empty file is anyone's
	c := open(t, cfg)
	fill(t, c, 0, 10, 10)
	if _, err := hot.New(hot.Config{MaxBytes: 2 * mib, Path: cfg.Path}); !errors.Is(err, hot.ErrLocked) {
		t.Errorf("a second New: %v", err)
	}
	must(t, c.Close())
	if n := survivors(t, open(t, cfg), 0, 10, 10); n != 10 {
		t.Errorf("%d entries", n)
	}
}

func TestFileLeftInUseIsTrustedOnlyInTheSameBoot(t *testing.T) {
	if !hot.HasBootID() {
		t.Skip("this system has no boot id")
	}
	cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
	c := open(t, cfg)
	must(t, c.Close())
	c = open(t, cfg)
	fill(t, c, 0, 10, 10)
	inUse := readFile(t, cfg.Path)
	must(t, c.Close())
	closed := readFile(t, cfg.Path)
	boot := binary.LittleEndian.Uint64(inUse[16:])
	for _, tc := range []struct {
		name string
		file []byte
		boot uint64
		want int
	}{
		{"in use, this boot", inUse, boot, 10},
		{"in use, another boot", inUse, boot + 1, 0},
		{"in use, an unknown boot", inUse, 0, 0},
		{"closed, another boot", closed, boot + 1, 10},
	} {
		for _, size := range []int64{mib, 2 * mib} {
			b := slices.Clone(tc.file)
			binary.LittleEndian.PutUint64(b[16:], tc.boot)
			binary.LittleEndian.PutUint64(b[48:], xxhash.Sum64(b[:48]))
			writeFile(t, cfg.Path, b)
			c := open(t, hot.Config{MaxBytes: size, Path: cfg.Path})
			if n := survivors(t, c, 0, 10, 10); n != tc.want {
				t.Errorf("%s, MaxBytes %d: %d entries", tc.name, size, n)
			}
			must(t, c.Close())
		}
	}
}

func TestResizeKeepsTheMostUsefulEntries(t *testing.T) {
	path := tempPath(t)
	c := open(t, hot.Config{MaxBytes: 4 * mib, Path: path})
	const n, size = 6000, 420 // 2.6 MiB, of which the first 2 go to the secondaries
	fill(t, c, 0, n, size)
	survivors(t, c, 1000, 1100, size)
	must(t, c.Close())
	must(t, os.Chmod(path, 0o640))
	original := readFile(t, path)

	for maxBytes, least := range map[int64]int{8 * mib: n, mib: mib / 500} {
		writeFile(t, path, original)
		c = open(t, hot.Config{MaxBytes: maxBytes, Path: path})
		if all := survivors(t, c, 0, n, size); all < least || survivors(t, c, 1000, 1100, size)+survivors(t, c, n-300, n, size) != 400 {
			t.Errorf("MaxBytes %d: %d entries, or a useful one is gone", maxBytes, all)
		}
		must(t, c.Close())
		info, err := os.Stat(path)
		must(t, err)
		names, _ := os.ReadDir(filepath.Dir(path))
		if info.Size() != maxBytes+4096 || len(names) != 1 || runtime.GOOS != "windows" && info.Mode().Perm() != 0o640 {
			t.Errorf("MaxBytes %d: %d bytes, mode %v, files %v", maxBytes, info.Size(), info.Mode(), names)
		}
	}
}

func TestResizeReusesOnlyItsOwnLeftover(t *testing.T) {
	path := tempPath(t)
	c := open(t, hot.Config{MaxBytes: mib, Path: path})
	fill(t, c, 0, 10, 10)
	must(t, c.Close())
	writeFile(t, path+".resize", []byte("someone's notes"))
	_, err := hot.New(hot.Config{MaxBytes: 2 * mib, Path: path})
	if !errors.Is(err, hot.ErrFormat) || string(readFile(t, path+".resize")) != "someone's notes" {
		t.Errorf("%v, or the file changed", err)
	}
	writeFile(t, path+".resize", readFixture(t, "mapped"))
	if n := open(t, hot.Config{MaxBytes: 2 * mib, Path: path}).Len(); n != 10 {
		t.Errorf("%d entries", n)
	}
}

func TestExtendWithZerosKeepsTheContents(t *testing.T) {
	f, err := os.Create(tempPath(t))
	must(t, err)
	defer f.Close()
	_, err = f.WriteString("kept")
	must(t, errors.Join(err, hot.ExtendWithZeros(f, 2*mib+7)))
	if !bytes.Equal(readFile(t, f.Name()), append([]byte("kept"), make([]byte, 2*mib+3)...)) {
		t.Error("wrong contents")
	}
}

func TestResizeLeavesALeftoverThatItCannotOpen(t *testing.T) {
	path := tempPath(t)
	must(t, open(t, hot.Config{MaxBytes: mib, Path: path}).Close())
	other := path + ".resize"
	if err := os.Symlink(other, other); err != nil { // not even root can open a loop
		t.Skip(err)
	}
	if c, err := hot.New(hot.Config{MaxBytes: 2 * mib, Path: path}); err == nil {
		t.Fatal("New succeeded; Close:", c.Close())
	}
	_, err := os.Lstat(other)
	must(t, err)
}
