package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
)

func runObject(e *env) error {
	if os.Getenv(objectChildVar) != "" {
		return runObjectMemoryChild(e)
	}
	for _, c := range []struct {
		name string
		run  func(*env) error
	}{
		{"cold sequence", objectColdSequence},
		{"cached", objectCached},
		{"scattered", objectScattered},
		{"100 readers", objectMemory},
		{"parquet", objectParquet},
		{"chunk sizes", objectChunkSizes},
	} {
		// The cached cases share one object, and look at -run themselves.
		if c.name == "cached" || e.wants(c.name) {
			if err := c.run(e); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	return nil
}

// A slowSource takes 20 ms to the first byte, and then gives 50 MB/s to each request. All names have the same bytes.
type slowSource struct {
	content io.ReaderAt
	size    int64
	down    atomic.Bool

	requests, sent atomic.Int64
}

const (
	sourceLatency   = 20 * time.Millisecond
	sourceByteTime  = time.Second / 50_000_000
	sourcePieceSize = 64 << 10
)

func (s *slowSource) ReadRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	if s.down.Load() {
		return nil, object.Info{}, errors.New("the source is down")
	}
	s.requests.Add(1)
	time.Sleep(sourceLatency)
	section := io.NewSectionReader(s.content, r.Offset, min(r.Length, s.size-r.Offset))
	body := &slowBody{ctx: ctx, source: s, section: section, due: time.Now()}
	return io.NopCloser(body), object.Info{Size: s.size, Version: "1"}, nil
}

// ReadAt is a plain request, with no cache.
func (s *slowSource) ReadAt(p []byte, offset int64) (int, error) {
	body, _, err := s.ReadRange(context.Background(), object.Range{Offset: offset, Length: int64(len(p))})
	if err != nil {
		return 0, err
	}
	defer body.Close()
	n, err := io.ReadFull(body, p)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = io.EOF
	}
	return n, err
}

type slowBody struct {
	ctx     context.Context
	source  *slowSource
	section io.Reader
	due     time.Time // when the bytes so far have arrived
}

func (b *slowBody) Read(p []byte) (int, error) {
	n, err := b.section.Read(p[:min(len(p), sourcePieceSize)])
	b.source.sent.Add(int64(n))
	// A reader that falls behind can catch up by a socket buffer's worth, which also makes up for late timers.
	if earliest := time.Now().Add(-5 * time.Millisecond); b.due.Before(earliest) {
		b.due = earliest
	}
	b.due = b.due.Add(time.Duration(n) * sourceByteTime)
	time.Sleep(time.Until(b.due))
	return n, cmp.Or(b.ctx.Err(), err)
}

// A pattern is endless content. Its length is a prime, so no two chunks are alike.
type pattern []byte

func newPattern() pattern {
	p := make(pattern, 1_000_003)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p) // it never fails
	return p
}

func (p pattern) ReadAt(b []byte, offset int64) (int, error) {
	for n := 0; n < len(b); {
		n += copy(b[n:], p[(offset+int64(n))%int64(len(p)):])
	}
	return len(b), nil
}

// check compares b with the content at offset.
func (p pattern) check(b []byte, offset int64) error {
	for len(b) > 0 {
		want := p[offset%int64(len(p)):]
		n := min(len(want), len(b))
		if !bytes.Equal(b[:n], want[:n]) {
			return fmt.Errorf("wrong bytes near offset %d", offset)
		}
		b, offset = b[n:], offset+int64(n)
	}
	return nil
}

// A checker is a Writer that expects a pattern. To cost little, it may look only at the start of each 32 KiB.
type checker struct {
	pattern  pattern
	offset   int64
	sampling bool
}

func (c *checker) Write(b []byte) (int, error) {
	for at := 0; at < len(b); at += objectReadBytes {
		piece := b[at:min(len(b), at+objectReadBytes)]
		if c.sampling {
			piece = piece[:min(len(piece), 16)]
		}
		if err := c.pattern.check(piece, c.offset+int64(at)); err != nil {
			return 0, err
		}
	}
	c.offset += int64(len(b))
	return len(b), nil
}

const objectReadBytes = 32 << 10

// A copyFunc is a way to read all of something.
type copyFunc func(w io.Writer, r io.Reader) (int64, error)

func copyByReads(w io.Writer, r io.Reader) (int64, error) {
	return io.CopyBuffer(w, struct{ io.Reader }{r}, make([]byte, objectReadBytes))
}

// megabytesASecond times a copy of size bytes to sink.
func megabytesASecond(copyAll copyFunc, sink *checker, r io.Reader, size int64) (float64, error) {
	start := time.Now()
	n, err := copyAll(sink, r)
	if err == nil && n != size {
		err = fmt.Errorf("it read %d bytes of %d", n, size)
	}
	return float64(n) / 1e6 / time.Since(start).Seconds(), err
}

func objectOptions() *object.Options {
	return &object.Options{Options: readthrough.Options{WarmBytes: 2 << 30}}
}

// withColdCache runs f on a cache in a new directory, and removes that.
func withColdCache(e *env, source object.Source, f func(*object.Cache) error) error {
	dir, err := os.MkdirTemp(e.dir, "cold")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	return withCache(dir, source, f)
}

func withCache(dir string, source object.Source, f func(*object.Cache) error) error {
	return withChunkSize(dir, source, 0, f)
}

func withChunkSize(dir string, source object.Source, chunkBytes int64, f func(*object.Cache) error) error {
	opts := objectOptions()
	opts.ChunkBytes = chunkBytes
	cache, err := object.Open(dir, source, opts)
	if err != nil {
		return err
	}
	return errors.Join(f(cache), cache.Close())
}

func withReader(cache *object.Cache, name string, f func(*object.Reader) error) error {
	r, err := cache.Open(context.Background(), name)
	if err != nil {
		return err
	}
	return errors.Join(f(r), r.Close())
}

// A series is one figure from each round.
type series []float64

// record makes a trial of measure, which adds its figure to s.
func (s *series) record(measure trial) trial {
	return func() (float64, error) {
		v, err := measure()
		*s = append(*s, v)
		return v, err
	}
}

// format gives the median, and the least and the greatest in brackets.
func (s series) format(decimals int) string {
	return fmt.Sprintf("%.*f (%.*f to %.*f)", decimals, medianOf(s), decimals, slices.Min(s), decimals, slices.Max(s))
}

func millisecondsSince(start time.Time) float64 { return time.Since(start).Seconds() * 1e3 }
