package readthrough_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cespare/xxhash/v2"
	bolt "go.etcd.io/bbolt"

	rt "github.com/readthrough/readthrough"
)

const (
	kiB = 1 << 10
	miB = 1 << 20

	dataFile = "readthrough.db"
	lockFile = "readthrough.lock"
)

var (
	bg        = context.Background()
	errOrigin = errors.New("the origin is down")
	errDisk   = errors.New("the disk is broken")
)

func keyOf(n int) []byte { return fmt.Appendf(nil, "key-%012d", n) }

// valueOf returns size bytes that depend on the key and the version, which the first four spell out.
func valueOf(key []byte, version, size int) []byte {
	b := binary.LittleEndian.AppendUint32(make([]byte, 0, size+8), uint32(version))
	for x := xxhash.Sum64(key) + uint64(version)<<32 + uint64(size); len(b) < size; x = x*6364136223846793005 + 1 {
		b = binary.LittleEndian.AppendUint64(b, x)
	}
	return b[:size]
}

// versionOf returns the version of a value of at least 12 bytes, or -1 if it is none of key's values.
func versionOf(key, value []byte) int {
	if len(value) < 12 {
		return -1
	}
	version := int(binary.LittleEndian.Uint32(value))
	if !bytes.Equal(value, valueOf(key, version, len(value))) {
		return -1
	}
	return version
}

// An origin is a Store whose every key has the same version and size.
type origin struct {
	size    int
	version atomic.Int64
	loads   atomic.Int64
	err     atomic.Pointer[error]
	gate    atomic.Pointer[chan struct{}] // loads wait for it, after they have read the version
}

func (o *origin) Get(ctx context.Context, key []byte) ([]byte, error) {
	version, gate := int(o.version.Load()), o.gate.Load()
	o.loads.Add(1)
	if gate != nil {
		select {
		case <-*gate:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if err := o.err.Load(); err != nil && *err != nil {
		return nil, *err
	}
	return valueOf(key, version, max(o.size, 16)), nil
}

func (o *origin) fail(err error) { o.err.Store(&err) }

// pause holds the loads that start from now until resume. They go on at release.
func (o *origin) pause() (release func()) {
	gate := make(chan struct{})
	o.gate.Store(&gate)
	return func() {
		o.gate.CompareAndSwap(&gate, nil)
		close(gate)
	}
}

func (o *origin) resume() { o.gate.Store(nil) }

// loaderFunc makes a function a Loader.
type loaderFunc func(context.Context, rt.Request) (rt.Response, error)

func (f loaderFunc) Load(ctx context.Context, req rt.Request) (rt.Response, error) {
	return f(ctx, req)
}
func (loaderFunc) Get(context.Context, []byte) ([]byte, error) {
	return nil, errors.New("Get was called on a Loader")
}

// A disk is a Seams.Fault that can be broken or stalled.
type disk struct {
	broken atomic.Bool
	gate   atomic.Pointer[chan struct{}]
}

func (d *disk) fault(op string) error {
	if op == "committed" {
		return nil
	}
	if gate := d.gate.Load(); gate != nil {
		<-*gate
	}
	if d.broken.Load() && op != "mark" {
		return errDisk
	}
	return nil
}

func (d *disk) stall() (release func()) {
	gate := make(chan struct{})
	d.gate.Store(&gate)
	return func() {
		d.gate.Store(nil)
		close(gate)
	}
}

// A logBook collects what a cache logs.
type logBook struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *logBook) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.buf.String(), text)
}

// quietOptions fills in a small hot tier and no log.
func quietOptions(opts rt.Options) *rt.Options {
	if opts.HotBytes == 0 {
		opts.HotBytes = miB
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	return &opts
}

// mustOpen opens a cache that is closed, at the latest, when the test ends.
func mustOpen(t testing.TB, dir string, store rt.Store, opts rt.Options, seams ...rt.Seams) *rt.Cache {
	t.Helper()
	c, err := rt.OpenWithSeams(dir, store, quietOptions(opts), append(seams, rt.Seams{})[0])
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// mustClose closes c, and has bbolt check the file that it leaves.
func mustClose(t testing.TB, c *rt.Cache, dir string) {
	t.Helper()
	must(t, c.Close())
	db, err := bolt.Open(filepath.Join(dir, dataFile), 0, &bolt.Options{ReadOnly: true})
	must(t, err)
	defer db.Close()
	must(t, db.View(func(tx *bolt.Tx) (err error) {
		for fault := range tx.Check() {
			err = errors.Join(err, fault)
		}
		return err
	}))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantErrText(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one that says %q", err, text)
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func wantVersion(t testing.TB, c *rt.Cache, key []byte, want int) {
	t.Helper()
	value, err := c.Get(bg, key)
	if got := versionOf(key, value); err != nil || got != want {
		t.Fatalf("Get(%q): version %d, error %v; want version %d", key, got, err, want)
	}
}

// wantGone requires that neither tier holds key.
func wantGone(t testing.TB, c *rt.Cache, key []byte) {
	t.Helper()
	if r, err := c.Peek(key); !errors.Is(err, rt.ErrNotFound) || r.Source != 0 {
		t.Fatalf("Peek(%q): version %d from %v, error %v; want nothing", key, versionOf(key, r.Value), r.Source, err)
	}
}

func setVersion(t testing.TB, c *rt.Cache, key []byte, version, size int) {
	t.Helper()
	must(t, c.Set(bg, key, valueOf(key, version, size)))
}

// setAsNew sets version 1 of key, after a Delete. TwoQ would take a key that it knows for long-lived, and the record
// would then be stored apart from the new ones.
func setAsNew(t testing.TB, c *rt.Cache, key []byte, size int) {
	t.Helper()
	must(t, c.Delete(bg, key))
	setVersion(t, c, key, 1, size)
}

// setRange sets version 1 of the keys from..to-1.
func setRange(t testing.TB, c *rt.Cache, from, to, size int) {
	t.Helper()
	for i := from; i < to; i++ {
		setVersion(t, c, keyOf(i), 1, size)
	}
}

func countHeld(c *rt.Cache, from, to int) (n int) {
	for i := from; i < to; i++ {
		if c.Contains(keyOf(i)) {
			n++
		}
	}
	return n
}

type reply struct {
	value []byte
	err   error
}

// goGet starts a Get.
func goGet(ctx context.Context, c *rt.Cache, key []byte) <-chan reply {
	ch := make(chan reply, 1)
	go func() {
		value, err := c.Get(ctx, key)
		ch <- reply{value, err}
	}()
	return ch
}

func dirSize(t testing.TB, dir string) (size int64) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, e := range entries {
		if info, err := e.Info(); err == nil { // it may have been renamed since
			size += info.Size()
		}
	}
	return size
}

// crashCopy returns a copy of dir, as kill -9 would leave it now. No commit may be under way.
func crashCopy(t testing.TB, dir string) string {
	t.Helper()
	to := t.TempDir()
	must(t, os.CopyFS(to, os.DirFS(dir)))
	return to
}
