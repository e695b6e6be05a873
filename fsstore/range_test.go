package fsstore_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fsstore"
	"github.com/readthrough/readthrough/object"
)

func openObjects(t *testing.T, s *fsstore.Store) *object.Cache {
	cache, err := object.Open(t.TempDir(), s, &object.Options{ChunkBytes: 4, Options: readthrough.Options{TTL: time.Second}})
	must(t, err)
	t.Cleanup(func() { must(t, cache.Close()) })
	return cache
}

func wantObject(t *testing.T, cache *object.Cache, name, want string) {
	t.Helper()
	if got, err := fs.ReadFile(cache.FS(t.Context()), name); err != nil || string(got) != want {
		t.Fatalf("%s is %q, %v; want %q", name, got, err, want)
	}
}

func TestReadRangeGivesExactlyItsRange(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "f"), "0123456789", lastYear)
	unseekable, err := fsstore.New(hookFS{os.DirFS(dir), func() error { return nil }}, nil)
	must(t, err)
	for _, s := range []*fsstore.Store{openDir(t, dir, &fsstore.Options{MaxBytes: 1}), unseekable} {
		for r, want := range map[[2]int64]string{{0, 1}: "0", {3, 4}: "3456", {8, 100}: "89", {10, 1}: "", {1 << 40, 1}: ""} {
			body, info, err := s.ReadRange(t.Context(), object.Range{Name: "f", Offset: r[0], Length: r[1]})
			must(t, err)
			got, err := io.ReadAll(body)
			must(t, errors.Join(err, body.Close()))
			if file, _ := fsstore.ParseInfo(info.Metadata); string(got) != want || info.Size != 10 || !file.ModTime.Equal(lastYear) {
				t.Errorf("%v gave %q and %+v", r, got, info)
			}
		}
		for want, r := range map[error]object.Range{
			readthrough.ErrNotFound: {Name: "absent", Length: 1},
			fs.ErrInvalid:           {Name: "f", Offset: -1, Length: 1},
		} {
			if _, _, err := s.ReadRange(t.Context(), r); !errors.Is(err, want) {
				t.Errorf("%+v: %v, want %v", r, err, want)
			}
		}
		wantObject(t, openObjects(t, s), "f", "0123456789")
	}
}

func TestAFileThatIsReplacedIsNotSpliced(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "f")
	write(t, path, strings.Repeat("a", 100), lastYear)
	cache := openObjects(t, openDir(t, dir, nil))
	r, err := cache.Open(t.Context(), "f")
	must(t, err)
	defer r.Close()
	_, err = r.ReadAt(make([]byte, 4), 0)
	must(t, err)

	modTime := lastYear.Add(time.Hour)
	if runtime.GOOS == "linux" {
		modTime = lastYear                // as rsync -t would leave it
		time.Sleep(20 * time.Millisecond) // for the next tick of the file system's clock
	}
	write(t, path, strings.Repeat("b", 100), modTime)
	if _, err := r.ReadAt(make([]byte, 4), 50); !errors.Is(err, object.ErrChanged) {
		t.Errorf("the error is %v", err)
	}
	wantObject(t, cache, "f", strings.Repeat("b", 100))
}

func TestAFileWhoseTimeProvesNothingIsReadAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := fstest.MapFS{
			"just written": {Data: []byte("the first"), ModTime: time.Now()},
			"no time":      {Data: []byte("the first")},
		}
		s, err := fsstore.New(files, nil)
		must(t, err)
		cache := openObjects(t, s)
		for name, file := range files {
			wantObject(t, cache, name, "the first")
			file.Data = []byte("the other")
		}
		time.Sleep(time.Minute)
		for name := range files {
			wantObject(t, cache, name, "the other")
		}

		// Its time now proves enough, so a revalidation keeps the chunks.
		time.Sleep(time.Minute)
		fetched := cache.Stats().FetchedBytes
		wantObject(t, cache, "just written", "the other")
		if cache.Stats().FetchedBytes != fetched {
			t.Error("a settled file was read again")
		}
	})
}

func TestADirectoryFollowsADeployThatMovesALink(t *testing.T) {
	base := t.TempDir()
	write(t, filepath.Join(base, "1", "f"), "first", lastYear)
	write(t, filepath.Join(base, "2", "f"), "second", lastYear)
	current := filepath.Join(base, "current")
	if err := os.Symlink("1", current); err != nil {
		t.Skip("no symbolic links:", err)
	}
	s := openDir(t, current, nil)

	must(t, os.Remove(current))
	if _, err := s.Get(t.Context(), []byte("f")); err == nil || errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("while the link is missing, the error is %v", err)
	}
	must(t, os.Symlink("2", current))
	if got, err := s.Get(t.Context(), []byte("f")); err != nil || string(got) != "second" {
		t.Errorf("after the deploy: %q, %v", got, err)
	}
	must(t, s.Close())
	if _, err := s.Get(t.Context(), []byte("f")); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("after Close, the error is %v", err)
	}
}
