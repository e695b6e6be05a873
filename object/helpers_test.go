package object_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDir); dir != "" {
		runChild(dir, os.Getenv(childTask))
		return
	}
	m.Run()
}

// chunk is the ChunkBytes of most tests.
const chunk = 4 << 10

var (
	ctx     = context.Background()
	errDown = errors.New("the origin is down")
)

// A content is the bytes of one version of an object. They are computed, so it may be of any size.
type content struct {
	seed uint64
	size int64
}

func (c content) version() string { return fmt.Sprint("v", c.seed) }

func (c content) ReadAt(p []byte, offset int64) (int, error) {
	n := int(max(0, min(int64(len(p)), c.size-offset)))
	for i := range n {
		at := uint64(offset) + uint64(i)
		word := (at/8 + c.seed<<40 + 1) * 0x9e3779b97f4a7c15
		p[i] = byte((word ^ word>>29) >> (at % 8 * 8))
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// bytes returns up to length bytes from offset.
func (c content) bytes(offset, length int64) []byte {
	p := make([]byte, max(0, min(length, c.size-offset)))
	_, _ = c.ReadAt(p, offset)
	return p
}

// An origin is a Source that keeps a record of what it is asked.
type origin struct {
	mu       sync.Mutex
	objects  map[string]content
	seeds    uint64
	requests []object.Range
	open     int // bodies that are not closed
	alter    alterFunc
}

// An alterFunc changes the right answer to a request.
type alterFunc func(ctx context.Context, r object.Range, body io.Reader, info *object.Info) (io.Reader, error)

func newOrigin() *origin { return &origin{objects: map[string]content{}} }

// put gives name a new version.
func (o *origin) put(name string, size int64) content {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seeds++
	o.objects[name] = content{o.seeds, size}
	return o.objects[name]
}

func (o *origin) remove(name string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.objects, name)
}

func (o *origin) setAlter(alter alterFunc) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.alter = alter
}

func (o *origin) goDown() {
	o.setAlter(func(context.Context, object.Range, io.Reader, *object.Info) (io.Reader, error) { return nil, errDown })
}

func (o *origin) ReadRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	o.mu.Lock()
	o.requests = append(o.requests, r)
	c, found := o.objects[r.Name]
	alter := o.alter
	o.mu.Unlock()
	if !found {
		return nil, object.Info{}, readthrough.ErrNotFound
	}

	info := object.Info{Size: c.size, Version: c.version()}
	var body io.Reader = io.NewSectionReader(c, r.Offset, r.Length)
	if alter != nil {
		var err error
		if body, err = alter(ctx, r, body, &info); err != nil || body == nil {
			return nil, info, err
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.open++
	return originBody{body, o}, info, nil
}

type originBody struct {
	io.Reader
	origin *origin
}

func (b originBody) Close() error {
	b.origin.mu.Lock()
	defer b.origin.mu.Unlock()
	b.origin.open--
	return nil
}

// take returns the requests since the last call, in the order of their offsets.
func (o *origin) take() []object.Range {
	o.mu.Lock()
	defer o.mu.Unlock()
	requests := o.requests
	o.requests = nil
	slices.SortStableFunc(requests, func(a, b object.Range) int { return int(min(max(a.Offset-b.Offset, -1), 1)) })
	return requests
}

func (o *origin) openBodies() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.open
}

type readerFunc func(p []byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// pauseAfter returns a body that stops after n bytes, until resume is closed or ctx ends.
func pauseAfter(ctx context.Context, body io.Reader, n int64, resume <-chan struct{}) io.Reader {
	return io.MultiReader(io.LimitReader(body, n), readerFunc(func(p []byte) (int, error) {
		select {
		case <-resume:
			return body.Read(p)
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}))
}

// A rig is a cache in front of an origin.
type rig struct {
	*testing.T
	*origin
	dir   string
	opts  object.Options
	cache *object.Cache
}

func smallOptions() object.Options {
	return object.Options{
		Options:    readthrough.Options{HotBytes: 1 << 20, WarmBytes: 16 << 20, Logger: slog.New(slog.DiscardHandler)},
		ChunkBytes: chunk,
	}
}

// newRig opens a cache, and checks at the end of the test that it has closed every body.
func newRig(t *testing.T, configure ...func(*object.Options)) *rig {
	g := &rig{T: t, origin: newOrigin(), dir: t.TempDir(), opts: smallOptions()}
	for _, f := range configure {
		f(&g.opts)
	}
	g.restart()
	t.Cleanup(func() {
		g.must(g.cache.Close())
		if n := g.openBodies(); n != 0 {
			t.Errorf("%d bodies were never closed", n)
		}
	})
	return g
}

// bubble runs test on a fake clock, where synctest.Wait tells that all downloads have got as far as they can.
func bubble(t *testing.T, test func(g *rig), configure ...func(*object.Options)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newRig(t, configure...)) })
}

func (g *rig) restart() {
	g.Helper()
	if g.cache != nil {
		g.must(g.cache.Close())
	}
	cache, err := object.Open(g.dir, g.origin, &g.opts)
	g.must(err)
	g.cache = cache
}

func (g *rig) must(err error) {
	g.Helper()
	if err != nil {
		g.Fatal(err)
	}
}

func (g *rig) reader(name string) *object.Reader {
	g.Helper()
	r, err := g.cache.Open(ctx, name)
	g.must(err)
	g.Cleanup(func() { r.Close() })
	return r
}

// wantAt reads a range that lies within the object.
func (g *rig) wantAt(r *object.Reader, want content, offset, length int64) {
	g.Helper()
	got := make([]byte, length)
	_, err := r.ReadAt(got, offset)
	g.must(err)
	if !bytes.Equal(got, want.bytes(offset, length)) {
		g.Fatalf("the %d bytes at %d are not those of %s", length, offset, want.version())
	}
}

// wantAll opens an object and reads all of it, in small reads.
func (g *rig) wantAll(name string, want content) {
	g.Helper()
	r := g.reader(name)
	defer r.Close()
	var got bytes.Buffer
	_, err := io.CopyBuffer(struct{ io.Writer }{&got}, struct{ io.Reader }{r}, make([]byte, 1500))
	g.must(err)
	if !bytes.Equal(got.Bytes(), want.bytes(0, want.size)) {
		g.Fatalf("%s has %d bytes that are not the %d of %s", name, got.Len(), want.size, want.version())
	}
}

// wantRequests checks the requests since the last look. Each is given as its first chunk and its number of chunks.
func (g *rig) wantRequests(want ...[2]int64) {
	g.Helper()
	var got [][2]int64
	for _, r := range g.take() {
		got = append(got, [2]int64{r.Offset / g.opts.ChunkBytes, (r.Length-1)/g.opts.ChunkBytes + 1})
	}
	if !slices.Equal(got, want) {
		g.Fatalf("the requests, as first chunk and count, are %v, want %v", got, want)
	}
}

func (g *rig) wantError(err, want error) {
	g.Helper()
	if !errors.Is(err, want) {
		g.Fatalf("the error is %v, want %v", err, want)
	}
}

// entries runs f on the cache's directory, between two runs of the cache.
func (g *rig) entries(f func(entries *readthrough.Cache)) {
	g.Helper()
	g.must(g.cache.Close())
	entries, err := readthrough.OpenExisting(g.dir)
	g.must(err)
	f(entries)
	g.must(entries.Close())
	g.restart()
}

// evict removes the chunks with the given indexes, of every object, and restarts the cache.
func (g *rig) evict(indexes ...byte) {
	g.Helper()
	g.entries(func(entries *readthrough.Cache) {
		for entry := range entries.Keys() {
			for _, index := range indexes {
				if bytes.HasSuffix(entry.Key, []byte{0, 0, 0, 0, 0, 0, 0, index}) {
					g.must(entries.Delete(ctx, entry.Key))
				}
			}
		}
	})
}
