package object_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
)

func withTTL(o *object.Options) { o.TTL = time.Minute }

func TestTwoVersionsAreNeverSpliced(t *testing.T) {
	changes := map[string]func(g *rig){
		"replaced at the same size": func(g *rig) { g.put("a", 10*chunk) },
		"cut short":                 func(g *rig) { g.put("a", chunk) },
		"removed":                   func(g *rig) { g.remove("a") },
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(g *rig) {
				old := g.put("a", 10*chunk)
				r := g.reader("a")
				g.wantAt(r, old, 0, chunk)
				change(g)
				_, err := r.ReadAt(make([]byte, 10), 5*chunk)
				g.wantError(err, object.ErrChanged)

				if current, found := g.objects["a"]; found {
					g.wantAll("a", current)
				} else {
					_, err := g.cache.Open(ctx, "a")
					g.wantError(err, readthrough.ErrNotFound)
				}
				time.Sleep(time.Hour)
				g.wantAt(r, old, 0, chunk) // what it has cached stays for as long as it is open
			})
		})
	}
}

func TestAChangeThatAnOlderReaderFindsReachesTheNextOpen(t *testing.T) {
	bubble(t, func(g *rig) {
		old := g.put("a", 10*chunk)
		older := g.reader("a")
		g.must(g.cache.Delete(ctx, "a"))
		g.wantAt(g.reader("a"), old, 0, chunk) // the same version, cached anew

		want := g.put("a", 10*chunk)
		_, err := older.ReadAt(make([]byte, 10), 5*chunk)
		g.wantError(err, object.ErrChanged)
		g.wantAll("a", want)
	})
}

func TestARevalidationKeepsEveryChunkOfTheSameVersion(t *testing.T) {
	for _, conditional := range []bool{false, true} {
		bubble(t, func(g *rig) {
			want := g.put("a", 10*chunk)
			g.wantAll("a", want)
			g.take()
			time.Sleep(time.Minute - 1)
			g.wantAll("a", want)
			g.wantRequests()

			g.setAlter(func(_ context.Context, r object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
				info.Metadata = []byte("corrected")
				if conditional && r.Cached != nil && r.Cached.Version == info.Version {
					return nil, nil
				}
				return body, nil
			})
			time.Sleep(24 * time.Hour)
			g.restart()
			g.wantAll("a", want)
			info := g.reader("a").Info()
			g.wantRequests([2]int64{0, 1})
			if string(info.Metadata) != "corrected" || info.Age != 0 || info.TTL != time.Minute || g.cache.Stats().FetchedBytes != 0 {
				g.Errorf("Info is %+v, and Stats are %+v", info, g.cache.Stats())
			}
		}, withTTL)
	}
}

func TestARevalidationServesNoOldChunkAsNew(t *testing.T) {
	bubble(t, func(g *rig) {
		old := g.put("a", 10*chunk)
		r := g.reader("a")
		g.wantAt(r, old, 5*chunk, 2*chunk)
		r.Close()
		want := g.put("a", 10*chunk)
		time.Sleep(time.Minute)
		g.wantAll("a", want)

		time.Sleep(10 * time.Second)
		if n := g.cache.Stats().Entries.NumItems; n != 1+10 {
			g.Errorf("the cache has %d entries: the old version's should have gone", n)
		}
	}, withTTL)
}

func TestStaleWindowsApplyToTheObject(t *testing.T) {
	bubble(t, func(g *rig) {
		old := g.put("a", 10*chunk)
		g.wantAll("a", old)
		want := g.put("a", 10*chunk)
		time.Sleep(time.Minute + time.Second)
		g.wantAll("a", old)
		synctest.Wait()
		g.wantAll("a", want)

		g.goDown()
		time.Sleep(30 * time.Minute)
		g.wantAll("a", want)
		time.Sleep(time.Hour)
		_, err := g.cache.Open(ctx, "a")
		g.wantError(err, errDown)
	}, withTTL, func(o *object.Options) { o.StaleWhileRevalidate, o.StaleIfError = time.Minute, time.Hour })
}

func TestASourceMaySetTheLifetime(t *testing.T) {
	bubble(t, func(g *rig) {
		modTime := time.Date(1969, 7, 20, 20, 17, 40, 5, time.UTC)
		g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
			info.TTL, info.Age, info.ModTime = time.Hour, 10*time.Minute, modTime
			return body, nil
		})
		old := g.put("a", 10)
		g.wantAll("a", old)
		want := g.put("a", 10)
		time.Sleep(49 * time.Minute)
		g.wantAll("a", old)
		if info := g.reader("a").Info(); info.Age != 59*time.Minute || !info.ModTime.Equal(modTime) || info.Version != old.version() {
			g.Errorf("Info is %+v", info)
		}
		time.Sleep(time.Minute)
		g.wantAll("a", want)
	}, withTTL)
}

func TestAbsenceIsCachedOnlyIfAsked(t *testing.T) {
	bubble(t, func(g *rig) {
		for range 2 {
			_, err := g.cache.Open(ctx, "a")
			g.wantError(err, readthrough.ErrNotFound)
		}
		g.wantRequests([2]int64{0, 1})
		want := g.put("a", 10)
		time.Sleep(time.Minute)
		g.wantAll("a", want)
	}, func(o *object.Options) { o.NotFoundTTL = time.Minute })
}

func TestADeleteMissesNoChunk(t *testing.T) {
	cases := map[string]struct {
		holes   []byte
		newSize int64
	}{
		"with holes":          {[]byte{3, 4, 7}, 10 * chunk},
		"with no first chunk": {[]byte{0}, 10 * chunk},
		"that was longer":     {nil, 4*chunk + 1},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			g := newRig(t)
			g.keepVersion("same")
			g.wantAll("a", g.put("a", 10*chunk))
			g.evict(c.holes...)
			g.reader("a") // which keeps the old chunks in the cache
			want := g.put("a", c.newSize)
			g.must(g.cache.Delete(ctx, "a", "absent"))
			g.wantAll("a", want)
			g.restart()
			g.wantAll("a", want)
		})
	}
}

func TestADeleteOvertakesAnOpenInFlight(t *testing.T) {
	bubble(t, func(g *rig) {
		old := g.put("a", 3*chunk)
		resume := make(chan struct{})
		g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
			<-resume
			info.Version = "same"
			return body, nil
		})
		go func() { g.wantAt(g.reader("a"), old, 0, chunk) }()
		synctest.Wait()
		want := g.put("a", 3*chunk)
		g.must(g.cache.Delete(ctx, "a"))
		close(resume)
		synctest.Wait()
		g.wantAll("a", want)
	})
}

func TestADeleteRemovesOneEntryAndTheRestFollow(t *testing.T) {
	var removed []string
	bubble(t, func(g *rig) {
		g.wantAll("a", g.put("a", 1000*chunk))
		g.must(g.cache.Delete(ctx, "a"))
		if n := g.cache.Stats().Entries.NumItems; n != 1000 {
			g.Errorf("Delete left %d entries, want the 1,000 chunks", n)
		}
		time.Sleep(2 * time.Second)
		if n := g.cache.Stats().Entries.NumItems; n != 0 {
			g.Errorf("%d entries stay", n)
		}
	}, func(o *object.Options) {
		o.OnRemove = func(name []byte, reason readthrough.RemoveReason) {
			removed = append(removed, fmt.Sprintf("%s %v", name, reason))
		}
	})
	if len(removed) != 1 || removed[0] != "a deleted" {
		t.Errorf("OnRemove heard of %.100q", removed)
	}
}

// whole makes the origin answer every request with the whole object.
func (g *rig) whole(edit func(info *object.Info)) {
	g.setAlter(func(_ context.Context, r object.Range, _ io.Reader, info *object.Info) (io.Reader, error) {
		g.mu.Lock()
		c := g.objects[r.Name]
		g.mu.Unlock()
		info.Whole = true
		edit(info)
		return io.NewSectionReader(c, 0, c.size), nil
	})
}

func noVersion(info *object.Info) { info.Version = "" }

func TestAnOriginWithNoRangesIsDownloadedOnce(t *testing.T) {
	kinds := map[string]func(*object.Info){
		"with a version":  func(*object.Info) {},
		"with no version": noVersion,
		"with no size":    func(info *object.Info) { info.Size = -1 },
	}
	for name, edit := range kinds {
		t.Run(name, func(t *testing.T) {
			for _, size := range []int64{0, 1, chunk, 30 * chunk, 30*chunk + 1} {
				bubble(t, func(g *rig) {
					g.whole(edit)
					want := g.put("a", size)
					r := g.reader("a")
					if r.Info().Size != size {
						g.Fatalf("Size is %d, want %d", r.Info().Size, size)
					}
					g.wantAt(r, want, size/2, size/4)
					g.wantAt(r, want, size/8, size/4)
					g.wantAll("a", want)
					g.restart()
					g.wantAll("a", want)
					g.wantRequests([2]int64{0, 1})
				})
			}
		})
	}
}

// A lateCloser is a body whose Close waits.
type lateCloser struct {
	io.Reader
	mayClose <-chan struct{}
}

func (c lateCloser) Close() error {
	<-c.mayClose
	return nil
}

func TestAnObjectOfUnknownSizeIsCompleteBeforeItsAnswerIsClosed(t *testing.T) {
	for _, size := range []int64{0, 1, chunk, 3 * chunk, 3*chunk + 1} {
		synctest.Test(t, func(t *testing.T) {
			want := newOrigin().put("a", size).bytes(0, size)
			mayClose := make(chan struct{})
			var requests atomic.Int64
			source := object.SourceFunc(func(context.Context, object.Range) (io.ReadCloser, object.Info, error) {
				requests.Add(1)
				return lateCloser{bytes.NewReader(want), mayClose}, object.Info{Size: -1, Whole: true}, nil
			})
			opts := smallOptions()
			cache, err := object.Open(t.TempDir(), source, &opts)
			if err != nil {
				t.Fatal(err)
			}
			defer cache.Close()
			defer close(mayClose)

			for range 2 {
				r, err := cache.Open(t.Context(), "a")
				if err != nil {
					t.Fatal(err)
				}
				defer r.Close()
				got, err := io.ReadAll(r)
				if err != nil || !bytes.Equal(got, want) {
					t.Fatalf("read %d of %d bytes, or wrong ones: %v", len(got), size, err)
				}
				synctest.Wait()
			}
			if n := requests.Load(); n != 1 {
				t.Errorf("an object of %d bytes took %d requests", size, n)
			}
		})
	}
}

func TestAHoleInAWholeObjectCostsOneDownload(t *testing.T) {
	g := newRig(t)
	g.whole(func(*object.Info) {})
	want := g.put("a", 100*chunk)
	g.wantAll("a", want)
	g.evict(10, 50, 90)
	g.take()
	g.wantAll("a", want)
	if n := len(g.take()); n != 1 {
		t.Errorf("it took %d requests", n)
	}
}

func TestAnswersWithNoVersionAreNeverJoined(t *testing.T) {
	bubble(t, func(g *rig) {
		g.whole(noVersion)

		// The first Reader leaves early, so the download is not complete.
		first := g.put("a", 100*chunk)
		r := g.reader("a")
		g.wantAt(r, first, 0, 3*chunk)
		r.Close()
		synctest.Wait()
		g.wantAll("a", g.put("a", 100*chunk))

		// A chunk is lost between two Readers.
		g.evict(50)
		third := g.put("a", 100*chunk)
		g.wantAll("a", third)

		// A chunk is lost under a Reader.
		r = g.reader("a")
		g.wantAll("flood", g.put("flood", 4<<20))
		g.wantAll("flood", g.objects["flood"])
		fourth := g.put("a", 100*chunk)
		_, err := r.WriteTo(io.Discard)
		g.wantError(err, object.ErrChanged)
		g.wantAll("a", fourth)
	}, func(o *object.Options) { o.Algorithm, o.WarmBytes = readthrough.DefaultBasicLRU(1<<20), 0 })
}

func TestAnObjectOfUnknownSizeMustFit(t *testing.T) {
	g := newRig(t, func(o *object.Options) { o.WarmBytes = 1 << 20 })
	g.whole(func(info *object.Info) { info.Size = -1 })
	g.put("endless", 1<<50)
	_, err := g.cache.Open(ctx, "endless")
	g.wantError(err, readthrough.ErrValueTooLarge)
}

func TestReplicasWithVersionsOfTheirOwnAreNeverJoined(t *testing.T) {
	const size = 200 * chunk
	for _, replicas := range []uint64{2, 3, 1 << 20} {
		bubble(t, func(g *rig) {
			var answers atomic.Uint64
			g.put("a", size)
			g.setAlter(func(_ context.Context, r object.Range, _ io.Reader, info *object.Info) (io.Reader, error) {
				c := content{answers.Add(1) % replicas, size}
				info.Version = c.version()
				return io.NewSectionReader(c, r.Offset, min(r.Length, size)), nil
			})

			got, err := io.ReadAll(g.reader("a"))
			if !bytes.Equal(got, content{1, size}.bytes(0, int64(len(got)))) {
				g.Fatal("the bytes are not those of the first answer's replica")
			}
			if err != nil {
				g.wantError(err, object.ErrChanged)
				synctest.Wait()
				want := content{(answers.Load() + 1) % replicas, size}
				g.wantAll("a", want)
			}
			if n := answers.Load(); n > 30 {
				g.Errorf("%d replicas took %d requests", replicas, n)
			}
		})
	}
}

func TestAnObjectThatIsNotToBeCachedLeavesNothing(t *testing.T) {
	g := newRig(t)
	g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
		info.NoCache = true
		return body, nil
	})
	g.wantAll("a", g.put("a", 100*chunk))
	g.whole(func(info *object.Info) { info.NoCache, info.Version = true, "" })
	g.wantAll("a", g.put("a", 100*chunk))
	if n := g.cache.Stats().Entries.Puts; n != 0 {
		t.Errorf("%d entries were stored", n)
	}
}
