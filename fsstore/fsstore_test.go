package fsstore_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fsstore"
)

var lastYear = time.Now().AddDate(-1, 0, 0).Truncate(time.Minute)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, path, contents string, modTime time.Time) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(contents), 0o644))
	must(t, os.Chtimes(path, modTime, modTime))
}

func openDir(t *testing.T, dir string, opts *fsstore.Options) *fsstore.Store {
	t.Helper()
	s, err := fsstore.OpenDir(dir, opts)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func TestEmptyAbsentAndInvalidAreDistinct(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "sub", "a b.txt"), "hello", lastYear)
	write(t, filepath.Join(dir, "empty"), "", lastYear)
	s := openDir(t, dir, nil)

	for key, want := range map[string]string{"sub/a b.txt": "hello", "empty": ""} {
		if got, err := s.Get(t.Context(), []byte(key)); err != nil || got == nil || string(got) != want {
			t.Errorf("%q = %#v, %v; want %q", key, got, err, want)
		}
	}
	for want, keys := range map[error][]string{
		readthrough.ErrNotFound: {"missing", "sub", ".", "empty/below"},
		fs.ErrInvalid:           {"", "/empty", "sub/", "sub//a b.txt", "../x", "sub/../empty", "a\x00", "\xff"},
	} {
		for _, key := range keys {
			if _, err := s.Get(t.Context(), []byte(key)); !errors.Is(err, want) {
				t.Errorf("%q: %v, want %v", key, err, want)
			}
		}
	}
}

func TestALinkDoesNotLeadOutOfTheDirectory(t *testing.T) {
	outer := t.TempDir()
	dir := filepath.Join(outer, "public")
	write(t, filepath.Join(outer, "outside"), "outside", lastYear)
	write(t, filepath.Join(dir, "inside"), "inside", lastYear)
	if err := os.Symlink("../outside", filepath.Join(dir, "out")); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	must(t, os.Symlink("inside", filepath.Join(dir, "in")))
	s := openDir(t, dir, nil)

	if got, err := s.Get(t.Context(), []byte("in")); err != nil || string(got) != "inside" {
		t.Errorf("a link inside = %q, %v", got, err)
	}
	if got, err := s.Get(t.Context(), []byte("out")); err == nil || errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("Get of a link out = %q, %v; want a failure", got, err)
	}
	if _, _, err := s.Stream(t.Context(), []byte("out")); err == nil {
		t.Error("Stream followed a link out")
	}
}

func TestARefreshReadsOnlyWhatMayHaveChanged(t *testing.T) {
	soon := time.Now().Add(time.Second)
	for name, c := range map[string]struct {
		first, then time.Time
		contents    string
		notModified bool
	}{
		"untouched":              {lastYear, lastYear, "v1", true},
		"another size":           {lastYear, lastYear, "v22", false},
		"a later time":           {lastYear, lastYear.Add(time.Hour), "v2", false},
		"an earlier time":        {lastYear, lastYear.Add(-time.Hour), "v2", false},
		"rewritten in one tick":  {soon, soon, "v2", false},
		"a system with no times": {time.Time{}, time.Time{}, "v2", false},
	} {
		fsys := fstest.MapFS{"f": {Data: []byte("v1"), ModTime: c.first}}
		s, err := fsstore.New(fsys, nil)
		must(t, err)
		first, err := s.Load(t.Context(), readthrough.Request{Key: []byte("f")})
		must(t, err)
		if info, err := fsstore.ParseInfo(first.Metadata); err != nil || info.Size != 2 || !info.ModTime.Equal(c.first) {
			t.Errorf("%s: info = %v, %v", name, info, err)
		}

		fsys["f"] = &fstest.MapFile{Data: []byte(c.contents), ModTime: c.then}
		got, err := s.Load(t.Context(), readthrough.Request{Key: []byte("f"), Refresh: true, Metadata: first.Metadata})
		if err != nil || got.NotModified != c.notModified || !got.NotModified && string(got.Value) != c.contents {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestACacheFollowsAFileThroughItsLife(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "f")
	write(t, path, "v1", lastYear)
	reads := 0
	s, err := fsstore.New(hookFS{os.DirFS(dir), func() error { reads++; return nil }}, nil)
	must(t, err)
	synctest.Test(t, func(t *testing.T) {
		cache, err := readthrough.Open(t.TempDir(), s, &readthrough.Options{HotBytes: 1 << 20, TTL: time.Second})
		must(t, err)
		defer cache.Close()
		expect := func(want string, wantErr error, wantRead bool) {
			t.Helper()
			time.Sleep(2 * time.Second)
			before := reads
			if got, err := cache.Get(t.Context(), []byte("f")); string(got) != want || !errors.Is(err, wantErr) || reads > before != wantRead {
				t.Errorf("got %q, %v after %d reads; want %q, %v", got, err, reads-before, want, wantErr)
			}
		}
		expect("v1", nil, true)
		expect("v1", nil, false)
		write(t, path, "v2", lastYear.Add(time.Hour))
		expect("v2", nil, true)
		expect("v2", nil, false)
		must(t, os.Remove(path))
		expect("", readthrough.ErrNotFound, false)
	})
}

// hookFS calls beforeRead as each Read starts, and fails the Read with its error.
type hookFS struct {
	fs.FS
	beforeRead func() error
}

type hookFile struct {
	fs.File
	beforeRead func() error
}

func (h hookFS) Open(name string) (fs.File, error) {
	f, err := h.FS.Open(name)
	return hookFile{f, h.beforeRead}, err
}

func (h hookFile) Read(p []byte) (int, error) {
	if err := h.beforeRead(); err != nil {
		return 0, err
	}
	return h.File.Read(p)
}

func TestAFileThatChangesUnderAReadIsNeverServedTorn(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "f")
	write(t, path, "old", lastYear)
	reads, rewriteUntil := 0, 2
	s, err := fsstore.New(hookFS{os.DirFS(dir), func() error {
		if reads++; reads > 1 && reads <= rewriteUntil {
			write(t, path, "new and longer", lastYear.Add(time.Duration(reads)*time.Minute))
		}
		return nil
	}}, nil)
	must(t, err)
	if got, err := s.Get(t.Context(), []byte("f")); err != nil || string(got) != "new and longer" {
		t.Errorf("changed once: %q, %v", got, err)
	}

	rewriteUntil = 1000
	if got, err := s.Get(t.Context(), []byte("f")); err == nil || !strings.Contains(err.Error(), "changed while") {
		t.Errorf("changing all the time: %q, %v", got, err)
	}
}

func TestAStreamFailsOnceItsFileChanges(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "f"), "aaaa", lastYear)
	body, _, err := openDir(t, dir, nil).Stream(t.Context(), []byte("f"))
	must(t, err)
	defer body.Close()
	half := make([]byte, 2)
	_, err = io.ReadFull(body, half)
	must(t, err)

	write(t, filepath.Join(dir, "f"), "bbbb", lastYear.Add(time.Hour))
	if n, err := body.Read(half); n != 0 || err == nil {
		t.Errorf("read %q, %v", half[:n], err)
	}
}

func TestAFailedOrCancelledReadIsAnError(t *testing.T) {
	broken := errors.New("stale file handle")
	s, err := fsstore.New(hookFS{fstest.MapFS{"f": {Data: []byte("v")}}, func() error { return broken }}, nil)
	must(t, err)
	if _, err := s.Get(t.Context(), []byte("f")); !errors.Is(err, broken) {
		t.Errorf("got %v, want %v", err, broken)
	}

	ctx, cancel := context.WithCancel(t.Context())
	s, err = fsstore.New(hookFS{fstest.MapFS{"f": {Data: make([]byte, 3<<20)}}, func() error { cancel(); return nil }}, nil)
	must(t, err)
	if _, err := s.Get(ctx, []byte("f")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want %v", err, context.Canceled)
	}
}

func TestAFileOverTheLimitIsRefusedUnreadButStreams(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "five"), "12345", lastYear)
	write(t, filepath.Join(dir, "four"), "1234", lastYear)
	opts := &fsstore.Options{MaxBytes: 4}
	unreadable, err := fsstore.New(hookFS{os.DirFS(dir), func() error { return errors.New("read") }}, opts)
	must(t, err)
	if _, err := unreadable.Get(t.Context(), []byte("five")); !errors.Is(err, readthrough.ErrValueTooLarge) {
		t.Errorf("over the limit: %v", err)
	}

	s := openDir(t, dir, opts)
	if got, err := s.Get(t.Context(), []byte("four")); err != nil || string(got) != "1234" {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	body, info, err := s.Stream(t.Context(), []byte("five"))
	must(t, err)
	defer body.Close()
	if got, err := io.ReadAll(body); err != nil || string(got) != "12345" || info.Size != 5 {
		t.Errorf("streamed %q, %v, %v", got, info, err)
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	if _, err := fsstore.OpenDir(filepath.Join(t.TempDir(), "typo"), nil); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing directory: %v", err)
	}
	if _, err := fsstore.OpenDir(t.TempDir(), &fsstore.Options{MaxBytes: -1}); err == nil || !strings.Contains(err.Error(), "MaxBytes is -1") {
		t.Errorf("a negative limit: %v", err)
	}
	if _, err := fsstore.New(nil, nil); err == nil {
		t.Error("a nil file system was accepted")
	}
	if _, err := fsstore.ParseInfo([]byte("foreign")); err == nil {
		t.Error("foreign metadata was accepted")
	}
}
