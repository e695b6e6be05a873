package object_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough/object"
)

func TestEverySizeAndRangeNearAnEdge(t *testing.T) {
	g := newRig(t)
	for _, size := range []int64{0, 1, chunk - 1, chunk, chunk + 1, 3 * chunk} {
		name := fmt.Sprint(size)
		want := g.put(name, size)
		for _, pass := range []string{"cold", "cached"} {
			r := g.reader(name)
			if r.Info().Size != size {
				t.Fatalf("%s: Size is %d, want %d", pass, r.Info().Size, size)
			}
			for _, offset := range []int64{2 * chunk, size + 1, size, chunk + 1, chunk, chunk - 1, 1, 0, math.MaxInt64} {
				for _, length := range []int64{1, 2, chunk, chunk + 1, 4 * chunk} {
					got := make([]byte, length)
					n, err := r.ReadAt(got, offset)
					var wantErr error
					if length > size-offset {
						wantErr = io.EOF
					}
					if err != wantErr || !bytes.Equal(got[:n], want.bytes(offset, length)) { //nolint:errorlint // EOF is never wrapped
						t.Fatalf("%s: %d bytes at %d of %d gave %d and %v", pass, length, offset, size, n, err)
					}
				}
			}
			g.must(iotest.TestReader(r, want.bytes(0, size)))
			r.Close()
		}
	}
}

func TestWriteToStartsAtThePositionAndMovesIt(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 40*chunk+7)
	r := g.reader("a")
	_, err := r.Seek(-30*chunk, io.SeekEnd)
	g.must(err)
	var got bytes.Buffer
	n, err := r.WriteTo(&got)
	g.must(err)
	if n != 30*chunk || !bytes.Equal(got.Bytes(), want.bytes(10*chunk+7, n)) {
		t.Fatalf("it wrote %d bytes, or the wrong ones", n)
	}
	if n, err := r.WriteTo(&got); n != 0 || err != nil {
		t.Fatalf("at the end it wrote %d bytes, with the error %v", n, err)
	}

	_, err = r.Seek(0, io.SeekStart)
	g.must(err)
	n, err = r.WriteTo(writerFunc(func([]byte) (int, error) { return 5, nil }))
	g.wantError(err, io.ErrShortWrite)
	if position, _ := r.Seek(0, io.SeekCurrent); n != 5 || position != 5 {
		t.Fatalf("after a short write it counts %d bytes, and is at %d", n, position)
	}
}

func TestASmallReadCostsAboutAChunk(t *testing.T) {
	bubble(t, func(g *rig) {
		const chunks = 10 << 30 / chunk
		want := g.put("huge", chunks*chunk)
		r := g.reader("huge")
		g.wantAt(r, want, 0, 100)
		synctest.Wait()
		g.wantRequests([2]int64{0, 1})

		g.wantAt(r, want, want.size-100, 100)
		synctest.Wait()
		g.wantRequests([2]int64{chunks - 1, 1})

		random := rand.New(rand.NewPCG(1, 1))
		for range 50 {
			index := 1 + random.Int64N(chunks-2)
			g.wantAt(r, want, index*chunk+10, 100)
			g.wantAt(r, want, index*chunk+110, 100)
			synctest.Wait()
			g.wantRequests([2]int64{index, 1})
		}
	})
}

func TestMissingNeighboursGoInOneRequest(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 100*chunk)
		r := g.reader("a")
		g.wantAt(r, want, 25*chunk, 1)
		g.take()
		g.wantAt(r, want, 20*chunk+1, 10*chunk)
		synctest.Wait()
		g.wantRequests([2]int64{20, 5}, [2]int64{26, 5})
	})
}

func TestOnlyAHoleIsFetched(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 100*chunk)
	g.wantAll("a", want)
	g.evict(0, 2)
	g.take()
	g.wantAll("a", want)
	g.wantRequests([2]int64{0, 1}, [2]int64{2, 1})
}

func TestAHoleAfterManyHitsIsFetchedInOneRequest(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 200*chunk)
	g.wantAll("a", want)
	g.evict(100, 101, 102, 103, 150)
	g.take()
	r := g.reader("a")
	g.wantAt(r, want, 0, 50*chunk)
	g.wantAt(r, want, 95*chunk, 40*chunk)
	g.wantRequests([2]int64{100, 4})
	g.wantAll("a", want)
	g.wantRequests([2]int64{150, 1})
}

func TestManyReadersOfOneRangeMakeOneRequest(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 100*chunk)
		g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			time.Sleep(time.Second)
			return body, nil
		})
		var readers sync.WaitGroup
		for range 50 {
			readers.Go(func() { g.wantAt(g.reader("a"), want, 50*chunk, 3*chunk) })
		}
		readers.Wait()
		g.wantRequests([2]int64{0, 1}, [2]int64{50, 3})
	})
}

func TestAReaderThatGivesUpHarmsNoOther(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 100*chunk)
		impatientCtx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		impatient, err := g.cache.Open(impatientCtx, "a")
		g.must(err)
		g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			time.Sleep(10 * time.Second)
			return body, ctx.Err()
		})
		go func() {
			_, err := impatient.ReadAt(make([]byte, 1), 50*chunk)
			g.wantError(err, context.DeadlineExceeded)
		}()
		synctest.Wait()
		g.wantAt(g.reader("a"), want, 50*chunk, 1)
		g.wantRequests([2]int64{0, 1}, [2]int64{50, 1})
	})
}

func TestReadsInSequenceAreReadAheadSideBySide(t *testing.T) {
	bubble(t, func(g *rig) {
		const latency = 20 * time.Millisecond
		want := g.put("a", 2000*chunk)
		var waiting, most atomic.Int64
		g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			if n := waiting.Add(1); n > most.Load() {
				most.Store(n)
			}
			time.Sleep(latency)
			waiting.Add(-1)
			return body, nil
		})
		start := time.Now()
		g.wantAll("a", want)
		if trips := time.Since(start) / latency; trips > 30 || most.Load() < 4 {
			g.Errorf("2,000 chunks took %d round trips, with up to %d requests at once", trips, most.Load())
		}
		var next int64
		for _, r := range g.take() {
			if r.Offset != next {
				g.Fatalf("a request starts at %d, and the one before it ends at %d", r.Offset, next)
			}
			next += r.Length
		}
	})
}

func TestInterleavedSequencesAreEachReadAhead(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 4000*chunk)
		r := g.reader("a")
		for i := range int64(40) {
			for column := range int64(4) {
				g.wantAt(r, want, column*1000*chunk+i*chunk/2, chunk/2)
			}
		}
		synctest.Wait()
		g.goDown()
		for column := range int64(4) {
			g.wantAt(r, want, (column*1000+30)*chunk, chunk)
		}
	})
}

func TestBytesAreHandedOnAsTheyArrive(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 10*chunk)
		resume := make(chan struct{})
		g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			return pauseAfter(ctx, body, 10, resume), nil
		})
		start := time.Now()
		first, second := g.reader("a"), g.reader("a")
		for _, r := range []*object.Reader{first, second} {
			got := make([]byte, 1000)
			n, err := r.Read(got)
			g.must(err)
			if !bytes.Equal(got[:n], want.bytes(0, 10)) || time.Since(start) > 0 {
				g.Fatalf("Read gave %d bytes after %v", n, time.Since(start))
			}
			r.Close()
		}

		// The rest of a chunk that was read in part is cached, though its Readers have gone.
		time.AfterFunc(time.Millisecond, func() { close(resume) })
		g.restart()
		g.goDown()
		g.wantAt(g.reader("a"), want, 0, chunk)
	})
}

func TestReadAheadEndsWithItsReader(t *testing.T) {
	ends := map[string]func(g *rig, r *object.Reader, cancel func()){
		"Close":   func(_ *rig, r *object.Reader, _ func()) { r.Close() },
		"context": func(_ *rig, _ *object.Reader, cancel func()) { cancel() },
		"Delete":  func(g *rig, _ *object.Reader, _ func()) { g.must(g.cache.Delete(ctx, "a")) },
	}
	for name, end := range ends {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(g *rig) {
				want := g.put("a", 1000*chunk)
				g.setAlter(func(ctx context.Context, r object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
					if r.Offset+r.Length <= 100*chunk {
						return body, nil
					}
					return pauseAfter(ctx, body, max(0, 100*chunk-r.Offset), nil), nil
				})
				readCtx, cancel := context.WithCancel(ctx)
				defer cancel()
				r, err := g.cache.Open(readCtx, "a")
				g.must(err)
				for i := range int64(90) {
					g.wantAt(r, want, i*chunk, chunk)
				}
				synctest.Wait()
				if g.openBodies() == 0 {
					g.Fatal("nothing is being read ahead")
				}
				g.take()

				end(g, r, cancel)
				synctest.Wait()
				if n := g.openBodies(); n != 0 {
					g.Errorf("%d downloads go on", n)
				}
				time.Sleep(time.Hour)
				g.wantRequests()
				r.Close()
				if s := g.cache.Stats(); s.Readers != 0 || s.Downloads != 0 || s.BufferedBytes != 0 {
					g.Errorf("something is left: %+v", s)
				}
			})
		})
	}
}

func TestOneBudgetHoldsForAllAndStarvesNone(t *testing.T) {
	const budget = 16 * chunk
	bubble(t, func(g *rig) {
		wantWithinBudget := func() {
			if used := g.cache.Stats().BufferedBytes; used > budget {
				g.Errorf("%d bytes are in buffers", used)
			}
		}
		// Some Readers stop in mid-sequence, and some Writers block.
		unblock := make(chan struct{})
		var stuck sync.WaitGroup
		for i := range 40 {
			name := fmt.Sprint("stuck", i)
			want := g.put(name, 50*chunk)
			r := g.reader(name)
			g.wantAt(r, want, 0, 2*chunk)
			g.wantAt(r, want, 2*chunk, 10)
			stuck.Go(func() {
				var got bytes.Buffer
				_, err := g.reader(name).WriteTo(writerFunc(func(p []byte) (int, error) {
					<-unblock
					return got.Write(p)
				}))
				if err != nil || !bytes.Equal(got.Bytes(), want.bytes(0, want.size)) {
					g.Errorf("a Writer that blocked got other bytes, or the error %v", err)
				}
			})
		}
		synctest.Wait()

		var slow sync.WaitGroup
		for i := range 200 {
			name := fmt.Sprint("slow", i)
			want := g.put(name, 5*chunk)
			slow.Go(func() {
				r := g.reader(name)
				for offset := int64(0); offset < want.size; offset += chunk / 2 {
					g.wantAt(r, want, offset, chunk/2)
					wantWithinBudget()
					time.Sleep(time.Second)
				}
			})
		}
		slow.Wait()
		close(unblock)
		stuck.Wait()
	}, func(o *object.Options) { o.BufferBytes = budget })
}

func TestStalledDownloadsLeaveBuffersForCachedReads(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("cached", 20*chunk)
		g.wantAll("cached", want)
		g.setAlter(func(ctx context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			return pauseAfter(ctx, body, 1, nil), nil
		})
		for i := range 20 {
			g.put(fmt.Sprint(i), chunk)
			g.reader(fmt.Sprint(i))
		}
		synctest.Wait()
		start := time.Now()
		g.wantAll("cached", want)
		if waited := time.Since(start); waited > 0 {
			g.Errorf("a cached object waited for %v", waited)
		}
	}, func(o *object.Options) { o.BufferBytes = 8 * chunk })
}

func TestMaxLoadsBoundsTheRequests(t *testing.T) {
	bubble(t, func(g *rig) {
		want := g.put("a", 300*chunk)
		g.wantAt(g.reader("a"), want, 0, chunk)
		var waiting atomic.Int64
		g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, _ *object.Info) (io.Reader, error) {
			if n := waiting.Add(1); n > 2 {
				g.Errorf("%d requests run at once", n)
			}
			time.Sleep(time.Millisecond)
			waiting.Add(-1)
			return body, nil
		})
		g.wantAll("a", want)
	}, func(o *object.Options) { o.MaxLoads = 2 })
}

func TestAScanLeavesThePopularObjects(t *testing.T) {
	const capacity = 1 << 20
	// With few buffers and a second reader, what was read ahead is often read back from the cache.
	for _, buffers := range []int64{2, 1000} {
		bubble(t, func(g *rig) {
			popular := g.put("popular", 50*chunk+1)
			g.wantAll("popular", popular)
			g.wantAll("popular", popular)

			scan := g.put("scan", 8*capacity)
			var readers sync.WaitGroup
			for i := range 3 {
				other := g.put(fmt.Sprint(i), capacity)
				readers.Go(func() { g.wantAll(fmt.Sprint(i), other) })
			}
			g.wantAll("scan", scan)
			readers.Wait()
			for i := range 300 {
				name := fmt.Sprint("small", i)
				g.wantAll(name, g.put(name, chunk))
			}

			g.must(g.cache.Sync(ctx))
			if s := g.cache.Stats().Entries; s.Size > capacity || s.DiskBytes > capacity*3/2+32<<20 {
				g.Errorf("the cache holds %d bytes, and %d on disk", s.Size, s.DiskBytes)
			}
			g.goDown()
			g.wantAll("popular", popular)
		}, func(o *object.Options) { o.WarmBytes, o.BufferBytes = capacity, buffers*chunk })
	}
}

func TestALongReadKeepsItsObjectReachable(t *testing.T) {
	g := newRig(t, func(o *object.Options) { o.WarmBytes, o.BufferBytes = 1<<20, 16*chunk })
	want := g.put("a", 4<<20)
	g.wantAll("a", want)
	g.restart()
	g.goDown()
	g.wantAt(g.reader("a"), want, want.size-100*chunk, 100*chunk)
}

func TestTheCountsAreInBytes(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 10*chunk)
	g.wantAt(g.reader("a"), want, 0, chunk)
	g.restart()
	g.take()

	g.wantAll("a", want)
	s := g.cache.Stats()
	if s.ServedBytes != 10*chunk || s.CachedBytes != chunk || s.FetchedBytes != 9*chunk || s.Requests != int64(len(g.take())) {
		t.Errorf("with the first chunk cached: %+v", s)
	}
	_, err := g.reader("a").WriteTo(io.Discard)
	g.must(err)
	s = g.cache.Stats()
	if s.ServedBytes != 20*chunk || s.CachedBytes != 11*chunk || s.FetchedBytes != 9*chunk {
		t.Errorf("after a second read: %+v", s)
	}
}
