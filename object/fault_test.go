package object_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
)

func (g *rig) wantMessage(err error, part string) {
	g.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		g.Fatalf("the error is %v, want one with %q", err, part)
	}
}

func TestABodyThatFailsIsResumedWhereItStopped(t *testing.T) {
	failures := map[string]func(ctx context.Context) io.Reader{
		"cut":     func(context.Context) io.Reader { return iotest.ErrReader(errDown) },
		"short":   func(context.Context) io.Reader { return strings.NewReader("") },
		"stalled": func(ctx context.Context) io.Reader { return pauseAfter(ctx, nil, 0, nil) },
	}
	for name, failure := range failures {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(g *rig) {
				want := g.put("a", 100*chunk)
				r := g.reader("a")
				synctest.Wait()
				g.take()
				g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
					return io.MultiReader(io.LimitReader(body, chunk+100), failure(ctx)), nil
				})
				g.wantAt(r, want, 10*chunk, 2*chunk+50)
				requests := g.take()
				for i, r := range requests {
					if want := 10*chunk + int64(i)*(chunk+100); r.Offset != want || r.Offset+r.Length != 13*chunk {
						g.Errorf("request %d is for %d bytes at %d, want the rest from %d", i, r.Length, r.Offset, want)
					}
				}
				if n := g.cache.Stats().Resumes; len(requests) != 3 || n != 2 {
					g.Errorf("there were %d requests, and %d count as resumes", len(requests), n)
				}

				// It gives up on a body that gets nowhere, and a later read tries again.
				g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
					return io.MultiReader(io.LimitReader(body, 1), failure(ctx)), nil
				})
				_, err := r.ReadAt(make([]byte, chunk), 50*chunk)
				g.wantMessage(err, "after 5 tries")
				if n := len(g.take()); n != 5 || errors.Is(err, io.EOF) || g.cache.Stats().FailedDownloads != 1 {
					g.Errorf("%d requests ended with %v, and Stats are %+v", n, err, g.cache.Stats())
				}
				g.setAlter(nil)
				g.wantAll("a", want)
			})
		})
	}
}

func TestAResumeDoesNotWaitForThoseWhoWaitForItsBuffer(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 100*chunk)
		r := g.reader("a")
		g.wantAt(r, want, 0, chunk)
		g.setAlter(func(_ context.Context, r object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			if r.Offset%chunk != 0 {
				return body, nil
			}
			return io.MultiReader(io.LimitReader(body, 10), readerFunc(func([]byte) (int, error) {
				time.Sleep(time.Second) // meanwhile the other downloads line up
				return 0, errDown
			})), nil
		})
		var reads sync.WaitGroup
		for i := range int64(5) {
			reads.Go(func() { g.wantAt(r, want, (i+1)*10*chunk, 100) })
		}
		reads.Wait()
	}, func(o *object.Options) { o.MaxLoads, o.BufferBytes = 1, 2*chunk })
}

func TestADownloadThatMovesOutlastsLoadTimeout(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 3*chunk)
		g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			return readerFunc(func(p []byte) (int, error) {
				time.Sleep(59 * time.Second)
				if ctx.Err() != nil {
					return 0, ctx.Err()
				}
				return body.Read(p[:min(len(p), 1000)])
			}), nil
		})
		g.wantAll("a", want)
		if n := g.cache.Stats().Resumes; n != 0 {
			g.Errorf("it was resumed %d times", n)
		}
	})
}

func TestARequestThatHangsTimesOut(t *testing.T) {
	bubble(t, func(g *rig) {
		g.put("a", 3*chunk)
		g.put("b", 3*chunk)
		r := g.reader("a")
		g.setAlter(func(ctx context.Context, _ object.Range, _ io.Reader, _ *object.Info) (io.Reader, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		_, err := r.ReadAt(make([]byte, 1), chunk)
		g.wantError(err, context.DeadlineExceeded)
		_, err = g.cache.Open(ctx, "b")
		g.wantError(err, context.DeadlineExceeded)
	})
}

func TestABodyThatIgnoresItsContextIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := object.SourceFunc(func(context.Context, object.Range) (io.ReadCloser, object.Info, error) {
			silent, _ := io.Pipe()
			return silent, object.Info{Size: 10, Version: "1"}, nil
		})
		cache, err := object.Open(t.TempDir(), source, nil)
		if err != nil {
			t.Fatal(err)
		}
		defer cache.Close()
		_, err = fs.ReadFile(cache.FS(ctx), "a")
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the error is %v", err)
		}
	})
}

func TestAWrongAnswerIsAnErrorAndIsNotKept(t *testing.T) {
	const size = 100 * chunk
	section := func(offset, length int64) io.Reader { return io.NewSectionReader(content{1, size}, offset, length) }
	cases := map[string]struct {
		answer  func(r object.Range, body io.Reader, info *object.Info) io.Reader
		message string
	}{
		"the whole object": {
			func(object.Range, io.Reader, *object.Info) io.Reader { return section(0, size) },
			"more bytes than its range",
		},
		"a wider range": {
			func(r object.Range, _ io.Reader, _ *object.Info) io.Reader {
				return section(max(0, r.Offset-10), r.Length+10)
			},
			"more bytes than its range",
		},
		"too few bytes": {
			func(r object.Range, _ io.Reader, _ *object.Info) io.Reader { return section(r.Offset, r.Length-1) },
			"1 bytes short",
		},
		"no body": {
			func(object.Range, io.Reader, *object.Info) io.Reader { return nil },
			"neither a body nor an error",
		},
		"no version": {
			func(_ object.Range, body io.Reader, info *object.Info) io.Reader { info.Version = ""; return body },
			"no version",
		},
		"a long version": {
			func(_ object.Range, body io.Reader, info *object.Info) io.Reader {
				info.Version = strings.Repeat("v", object.MaxVersionBytes+1)
				return body
			},
			"a version of 4097 bytes",
		},
		"too much metadata": {
			func(_ object.Range, body io.Reader, info *object.Info) io.Reader {
				info.Metadata = make([]byte, readthrough.MaxMetadataBytes+1)
				return body
			},
			"8193 bytes of metadata",
		},
		"no size": {
			func(_ object.Range, body io.Reader, info *object.Info) io.Reader { info.Size = -1; return body },
			"a size of -1",
		},
		"a panic": {
			func(object.Range, io.Reader, *object.Info) io.Reader { panic("boom") },
			"panicked: boom",
		},
		"a panic in the body": {
			func(object.Range, io.Reader, *object.Info) io.Reader {
				return readerFunc(func([]byte) (int, error) { panic("boom") })
			},
			"panicked: boom",
		},
		"Goexit": {
			func(object.Range, io.Reader, *object.Info) io.Reader { runtime.Goexit(); return nil },
			"ended its goroutine",
		},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(g *rig) {
				want := g.put("a", size)
				wrong := func(_ context.Context, r object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
					return c.answer(r, body, info), nil
				}

				g.setAlter(wrong)
				got, err := fs.ReadFile(g.cache.FS(ctx), "a")
				g.wantMessage(err, c.message)
				if !bytes.Equal(got, want.bytes(0, int64(len(got)))) {
					g.Error("wrong bytes came before the error")
				}
				synctest.Wait()

				g.setAlter(nil)
				g.wantAll("a", want)

				g.must(g.cache.Delete(ctx, "a"))
				r := g.reader("a")
				g.setAlter(wrong)
				n, err := r.ReadAt(make([]byte, 10), 50*chunk)
				g.wantMessage(err, c.message)
				if n != 0 {
					g.Errorf("%d bytes of the wrong answer were read", n)
				}

				g.setAlter(nil)
				g.wantAll("a", want)
			})
		})
	}
}

func TestAReadOfSeveralChunksHasNoByteOfAnAnswerThatIsTooLong(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 100*chunk)
		r := g.reader("a")
		g.wantAt(r, want, 0, chunk)
		g.setAlter(func(context.Context, object.Range, io.Reader, *object.Info) (io.Reader, error) {
			whole := io.NewSectionReader(want, 0, want.size)
			return readerFunc(func(p []byte) (int, error) {
				time.Sleep(time.Millisecond)
				return whole.Read(p)
			}), nil
		})
		n, err := r.ReadAt(make([]byte, 3*chunk), 50*chunk)
		g.wantMessage(err, "more bytes than its range")
		if n != 0 {
			g.Errorf("%d bytes of the wrong answer were read", n)
		}
		g.setAlter(nil)
		g.wantAll("a", want)
	})
}

func TestAFailedReadAheadFailsNoRead(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 100*chunk)
		r := g.reader("a")
		g.wantAt(r, want, 0, 10*chunk)
		g.goDown()
		_, err := r.ReadAt(make([]byte, 1), 10*chunk)
		g.wantError(err, errDown)
		synctest.Wait()
		g.setAlter(nil)
		g.wantAt(r, want, 10*chunk, 90*chunk)
	})
}

func TestBadArgumentsAreRefused(t *testing.T) {
	g := newRig(t)
	longest := strings.Repeat("n", object.MaxNameBytes)
	want := g.put(longest, 10)
	g.wantAll(longest, want)

	_, err := g.cache.Open(ctx, "")
	g.wantError(err, readthrough.ErrNoKey)
	_, err = g.cache.Open(ctx, longest+"n")
	g.wantError(err, readthrough.ErrKeyTooLarge)
	g.wantError(g.cache.Delete(ctx, longest, longest+"n"), readthrough.ErrKeyTooLarge)
	g.goDown()
	r := g.reader(longest)

	_, err = r.ReadAt(make([]byte, 1), -1)
	g.wantMessage(err, "offset -1 is negative")
	_, err = r.Seek(5, io.SeekStart)
	g.must(err)
	for _, seek := range [][2]int64{{-1, io.SeekStart}, {-11, io.SeekEnd}, {math.MaxInt64, io.SeekCurrent}, {0, 3}} {
		_, err = r.Seek(seek[0], int(seek[1]))
		g.wantError(err, fs.ErrInvalid)
	}
	if rest, err := io.ReadAll(r); err != nil || !bytes.Equal(rest, want.bytes(5, 5)) {
		t.Errorf("after the refused seeks it read %d bytes, with the error %v", len(rest), err)
	}
}

func TestBadOptionsAreNamedAndCostNothing(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 1<<20)
	g.wantAll("a", want)
	g.must(g.cache.Close())
	for _, c := range []struct {
		name string
		opts object.Options
	}{
		{"ChunkBytes", object.Options{ChunkBytes: -1}},
		{"ChunkBytes", object.Options{ChunkBytes: 4<<30 + 1}},
		{"ChunkBytes", object.Options{ChunkBytes: 1 << 20, Options: readthrough.Options{WarmBytes: 512 << 10}}},
		{"ChunkBytes", object.Options{ChunkBytes: 1 << 20, Options: readthrough.Options{MaxValueBytes: 1000}}},
		{"ChunkBytes", object.Options{ChunkBytes: 1 << 20, Options: readthrough.Options{Algorithm: readthrough.DefaultBasicLRU(1 << 20)}}},
		{"BufferBytes", object.Options{BufferBytes: -1}},
		{"BufferBytes", object.Options{BufferBytes: 1000, ChunkBytes: 1001}},
		{"WarmBytes", object.Options{Options: readthrough.Options{WarmBytes: -1}}},
		{"MaxLoads", object.Options{Options: readthrough.Options{MaxLoads: -1}}},
	} {
		_, err := object.Open(g.dir, g.origin, &c.opts)
		g.wantMessage(err, "Options."+c.name)
	}
	_, err := object.Open(g.dir, nil, nil)
	g.wantMessage(err, "Source is nil")

	g.restart()
	g.goDown()
	g.wantAll("a", want)
}

func TestOddSizesWork(t *testing.T) {
	for _, opts := range []object.Options{
		{},
		{ChunkBytes: 1},
		{ChunkBytes: 777, BufferBytes: 777},
		{BufferBytes: 1000},
		{BufferBytes: math.MaxInt64},
		{Options: readthrough.Options{WarmBytes: 10_000}},
	} {
		g := newRig(t, func(o *object.Options) { *o = opts })
		want := g.put("a", 5000)
		g.wantAll("a", want)
		g.wantAt(g.reader("a"), want, 1, 4999)
	}
}

func TestUseAfterCloseIsAnError(t *testing.T) {
	bubble(t, func(g *rig) {
		g.put("a", 100*chunk)
		closed, open := g.reader("a"), g.reader("a")
		g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			return pauseAfter(ctx, body, 1, nil), nil
		})
		readers := map[*object.Reader]error{closed: fs.ErrClosed, open: readthrough.ErrClosed}
		for r, want := range readers {
			go func() {
				_, err := r.ReadAt(make([]byte, 10), 50*chunk)
				g.wantError(err, want)
			}()
		}
		synctest.Wait()
		g.must(closed.Close())
		g.must(closed.Close())
		synctest.Wait()
		_, err := closed.Read(make([]byte, 1))
		g.wantError(err, fs.ErrClosed)

		g.must(g.cache.Close())
		synctest.Wait()
		_, err = open.WriteTo(io.Discard)
		g.wantError(err, readthrough.ErrClosed)
		_, err = g.cache.Open(ctx, "a")
		g.wantError(err, readthrough.ErrClosed)
		g.wantError(g.cache.Delete(ctx, "a"), readthrough.ErrClosed)
		g.wantError(g.cache.Sync(ctx), readthrough.ErrClosed)
	})
}

type closingSource struct {
	*origin
	opens, closes atomic.Int64
}

func (s *closingSource) Open() error  { s.opens.Add(1); return nil }
func (s *closingSource) Close() error { s.closes.Add(1); return errDown }

// Buffers of this size are mapped, so a use after Close has freed them would be a fault.
func TestCloseFreesTheBuffersButNotUnderAWriter(t *testing.T) {
	const large = 64 << 10
	bubble(t, func(g *rig) {
		want := g.put("a", 20*large)
		g.wantAt(g.reader("a"), want, 10*large, 3*large/2)
		_, err := g.reader("a").WriteTo(writerFunc(func(p []byte) (int, error) {
			synctest.Wait()
			g.must(g.cache.Close())
			if !bytes.Equal(p, want.bytes(0, int64(len(p)))) {
				g.Error("the bytes changed under the Writer")
			}
			return len(p), nil
		}))
		g.wantError(err, readthrough.ErrClosed)
		if n := g.cache.Stats().BufferedBytes; n != 0 {
			g.Errorf("%d bytes of buffers are left", n)
		}
	}, func(o *object.Options) { o.ChunkBytes = large })
}

func TestTheSourceIsOpenedAndClosed(t *testing.T) {
	source := &closingSource{origin: newOrigin()}
	cache, err := object.Open(t.TempDir(), source, nil)
	if err != nil {
		t.Fatal(err)
	}
	first, second := cache.Close(), cache.Close()
	if !errors.Is(first, errDown) || second != nil || source.opens.Load() != 1 || source.closes.Load() != 1 {
		t.Errorf("Close gave %v and %v, after %d opens and %d closes", first, second, source.opens.Load(), source.closes.Load())
	}
}
