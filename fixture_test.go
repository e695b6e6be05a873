package readthrough_test

import (
	"archive/zip"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

var writeFixture = flag.String("fixture", "", "write a fixture of the current format to this `file`; never replace a released one")

// fixtureEntries are what each fixture holds, stored at the start of a synctest bubble: 1 January 2000.
func fixtureEntries() map[string]rt.Entry {
	text := func(word string, size int) []byte { return fmt.Appendf(nil, "%-*s", size, word) }
	return map[string]rt.Entry{
		"empty":                {Value: []byte{}},
		"replaced":             {Value: text("second", 10)},
		"spans blocks":         {Value: text("large", 150000)},
		"lifetimes":            {Value: text("timed", 5), Metadata: []byte("etag"), Age: time.Second, TTL: time.Hour, StaleWhileRevalidate: time.Minute, StaleIfError: 2 * time.Minute},
		string(text("", 3000)): {Value: text("long key", 8)},
	}
}

// makeFixture leaves a directory with every kind of block in it.
func makeFixture(t *testing.T, path string) {
	dir := t.TempDir()
	absent := rt.StoreFunc(func(context.Context, []byte) ([]byte, error) { return nil, rt.ErrNotFound })
	c := mustOpen(t, dir, absent, rt.Options{WarmBytes: miB, NotFoundTTL: time.Hour, AsyncInvalidation: true})
	for i := range 100 { // a survivor in each block, until the cleaner has to move some
		must(t, errors.Join(c.Set(bg, keyOf(i), keyOf(i)), c.Set(bg, []byte("deleted"), make([]byte, 60000)), c.Sync(bg)))
	}
	must(t, errors.Join(c.Set(bg, []byte("replaced"), []byte("first")), c.Delete(bg, []byte("deleted"))))
	for key, e := range fixtureEntries() {
		must(t, c.SetEntry(bg, []byte(key), e))
	}
	_, _ = c.Get(bg, []byte("absent"))
	_, _ = c.Get(bg, keyOf(7))
	mustClose(t, c, dir)

	f, err := os.Create(path)
	must(t, err)
	w := zip.NewWriter(f)
	must(t, errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), f.Close()))
}

// unpackFixture returns a new directory with the files of a fixture.
func unpackFixture(t *testing.T, name string) string {
	t.Helper()
	fixture, err := zip.OpenReader(filepath.Join("testdata", name))
	must(t, err)
	defer fixture.Close()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, fixture))
	return dir
}

func TestEveryFormatOpensWhole(t *testing.T) {
	if *writeFixture != "" {
		synctest.Test(t, func(t *testing.T) { makeFixture(t, *writeFixture) })
	}
	for _, name := range []string{"v1.zip", "v2.zip"} {
		bubble(t, name, func(t *testing.T) {
			dir := unpackFixture(t, name)
			time.Sleep(time.Minute)
			wantFixtureEntries(t, dir)
			wantFixtureEntries(t, dir) // by now it has been written in the current format
		})
	}
}

func wantFixtureEntries(t *testing.T, dir string) {
	order := rt.DefaultTwoQ(miB)
	c := mustOpen(t, dir, nil, rt.Options{Algorithm: order})
	for key, want := range fixtureEntries() {
		got, err := c.Peek([]byte(key))
		must(t, err)
		want.Age += time.Minute
		if want.TTL == 0 {
			want.TTL, want.StaleWhileRevalidate, want.StaleIfError = rt.Forever, rt.None, rt.None
		}
		wantEqual(t, "entry "+key, fmt.Sprint(got.Entry) == fmt.Sprint(want), true)
	}
	for i := range 100 {
		got, err := c.Peek(keyOf(i))
		must(t, err)
		wantEqual(t, "value", string(got.Value), string(keyOf(i)))
	}
	wantGone(t, c, []byte("deleted"))
	absence, err := c.Peek([]byte("absent"))
	wantErr(t, err, rt.ErrNotFound)
	wantEqual(t, "TTL of the absence", absence.TTL, time.Hour)
	wantEqual(t, "items and corruptions", [2]int64{c.Stats().NumItems, c.Stats().Corruptions}, [2]int64{106, 0})
	mustClose(t, c, dir)

	var last string
	for key := range order.All() {
		last = string(key)
	}
	wantEqual(t, "the most useful key", last, string(keyOf(7)))
}

// The fixture is the state of a SizeAware of 1,050 bytes that was put the keys 0 to 19, of 100 bytes each.
func TestSizeAwareStateVersion1Loads(t *testing.T) {
	state, err := os.ReadFile("testdata/size-aware-v1")
	must(t, err)
	s := rt.NewSizeAware(1050)
	for i := 10; i < 20; i++ {
		s.PutOnStartup(keyOf(i), 100)
	}
	must(t, s.UnmarshalBinary(state))
	s.PutAndEvict(keyOf(3), 1)
	for key, uses := range s.All() {
		wantEqual(t, string(key)+" was used before", uses > 0, string(key) == string(keyOf(3)))
	}
}
