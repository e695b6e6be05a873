package hot_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/readthrough/readthrough/hot"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, cfg hot.Config) *hot.Cache {
	t.Helper()
	c, err := hot.New(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "cache") }

// inBothModes runs a test in anonymous memory and in a mapped file.
func inBothModes(t *testing.T, test func(t *testing.T, path string)) {
	t.Run("anonymous", func(t *testing.T) { test(t, "") })
	t.Run("file", func(t *testing.T) { test(t, tempPath(t)) })
}

func key(i int) []byte { return fmt.Appendf(nil, "key-%d", i) }

// value repeats its key and version, so that a stale, foreign or mixed one shows.
func value(key []byte, version, size int) []byte {
	unit := fmt.Appendf(nil, "%d of %.20s;", version, key)
	return bytes.Repeat(unit, size/len(unit)+1)[:size]
}

// fill sets the keys from first up to end, to version 0.
func fill(t testing.TB, c *hot.Cache, first, end, size int) {
	t.Helper()
	for i := first; i < end; i++ {
		must(t, c.Set(key(i), value(key(i), 0, size)))
	}
}

// survivors counts the keys of a fill that are there, and checks their values.
func survivors(t testing.TB, c *hot.Cache, first, end, size int) (n int) {
	t.Helper()
	for i := first; i < end; i++ {
		if c.Has(key(i)) {
			wantValue(t, c, key(i), value(key(i), 0, size))
			n++
		}
	}
	return n
}

func wantValue(t testing.TB, c *hot.Cache, key, want []byte) {
	t.Helper()
	if got, ok := c.Get(nil, key); !ok || !bytes.Equal(got, want) {
		t.Fatalf("Get(%.20q) = %.40q (%d bytes), %v; want %.40q (%d bytes)", key, got, len(got), ok, want, len(want))
	}
}

func wantMiss(t testing.TB, c *hot.Cache, key []byte) {
	t.Helper()
	if got, ok := c.Get(nil, key); ok || c.Has(key) {
		t.Fatalf("%.20q is there, with %.40q", key, got)
	}
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	must(t, err)
	return b
}

func writeFile(t testing.TB, path string, b []byte) {
	t.Helper()
	must(t, os.WriteFile(path, b, 0o600))
}

// A filler writes keys that no test reads.
type filler struct {
	t    testing.TB
	c    *hot.Cache
	next int
}

// untilRotation writes until there has been one more rotation. With oneShard, that is of every key's shard.
func (f *filler) untilRotation() {
	for n := f.c.Stats().Rotations; f.c.Stats().Rotations == n; f.next++ {
		must(f.t, f.c.Set(fmt.Appendf(nil, "filler-%d", f.next), nil))
	}
}

// oneShard is a MaxEntries that puts all keys in one shard, whose segments take 50 each.
const oneShard = 100
