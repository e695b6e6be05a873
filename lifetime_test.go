package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

func TestDeadlineHoldsInEachTierAndOverARestart(t *testing.T) {
	for _, between := range []string{"hot", "warm", "restart"} {
		bubble(t, between, func(t *testing.T) {
			dir, store, opts := t.TempDir(), &origin{}, rt.Options{TTL: time.Minute}
			c := mustOpen(t, dir, store, opts)
			for second := 0; second < 180; second += 10 {
				store.version.Store(int64(second))
				wantVersion(t, c, keyOf(1), second/60*60)
				time.Sleep(10 * time.Second)
				switch between {
				case "warm":
					c.DropHot()
				case "restart":
					mustClose(t, c, dir)
					c = mustOpen(t, dir, store, opts)
				}
			}
			wantEqual(t, "loads", store.loads.Load(), 3)
		})
	}
}

func TestReadChecksTheDeadlineBeforeAnySweep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), originAt(2), rt.Options{TTL: time.Millisecond})
		setRange(t, c, 0, 2, 20)
		c.DropHot()
		time.Sleep(time.Millisecond - 1)
		wantVersion(t, c, keyOf(0), 1) // and it is hot again
		time.Sleep(time.Nanosecond)
		wantEqual(t, "contained", countHeld(c, 0, 2), 0)
		wantEqual(t, "items", c.Stats().NumItems, 2)
		wantVersion(t, c, keyOf(0), 2)
		wantVersion(t, c, keyOf(1), 2)
	})
}

func TestLongestLifetimesDoNotOverflow(t *testing.T) {
	for _, ttl := range []time.Duration{rt.Forever, rt.Forever - 1, time.Second} {
		bubble(t, fmt.Sprint(ttl), func(t *testing.T) {
			dir, opts := t.TempDir(), rt.Options{TTL: ttl, TTLJitter: 0.1, StaleWhileRevalidate: rt.Forever, StaleIfError: rt.Forever}
			c := mustOpen(t, dir, nil, opts)
			setVersion(t, c, keyOf(1), 1, 20)
			time.Sleep(50 * 365 * 24 * time.Hour)
			wantVersion(t, c, keyOf(1), 1)
			mustClose(t, c, dir)
			wantVersion(t, mustOpen(t, dir, nil, opts), keyOf(1), 1)
		})
	}
}

func TestWallClockJumpsAcrossARestart(t *testing.T) {
	for name, test := range map[string]struct {
		jump time.Duration
		held bool
	}{
		"a little ahead": {20 * time.Minute, true},
		"far ahead":      {30 * time.Minute, false},
		"a little back":  {-10 * time.Minute, false},
		"far back":       {-24 * time.Hour, false},
	} {
		bubble(t, name, func(t *testing.T) {
			dir := t.TempDir()
			c := mustOpen(t, dir, nil, rt.Options{TTL: time.Hour})
			setVersion(t, c, keyOf(1), 1, 20)
			must(t, c.SetEntry(bg, keyOf(2), rt.Entry{Value: valueOf(keyOf(2), 1, 20), TTL: rt.Forever}))
			time.Sleep(30 * time.Minute)
			mustClose(t, c, dir)
			for range 2 {
				c = mustOpen(t, dir, nil, rt.Options{}, rt.Seams{Wall: func() time.Time { return time.Now().Add(test.jump) }})
				wantEqual(t, "held", c.Contains(keyOf(1)), test.held)
				wantVersion(t, c, keyOf(2), 1)
				mustClose(t, c, dir)
			}
		})
	}
}

func TestWallClockJumpsWhileOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var jump sync.Map
		jump.Store(0, time.Duration(0))
		c := mustOpen(t, t.TempDir(), nil, rt.Options{TTL: time.Hour}, rt.Seams{Wall: func() time.Time {
			d, _ := jump.Load(0)
			return time.Now().Add(d.(time.Duration))
		}})
		setVersion(t, c, keyOf(1), 1, 20)
		jump.Store(0, 2*time.Hour) // the machine slept
		time.Sleep(time.Second)
		wantEqual(t, "held", c.Contains(keyOf(1)), false)

		setVersion(t, c, keyOf(1), 1, 20)
		jump.Store(0, -24*time.Hour)
		time.Sleep(time.Hour - 1)
		wantEqual(t, "held", c.Contains(keyOf(1)), true)
		time.Sleep(time.Nanosecond)
		wantEqual(t, "held", c.Contains(keyOf(1)), false)
	})
}

func TestStaleValueIsServedWhileOneRefreshRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := originAt(1)
		c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Minute, StaleWhileRevalidate: time.Minute, MaxLoads: 2})
		setRange(t, c, 0, 5, 20)
		time.Sleep(70 * time.Second)
		store.version.Store(2)
		release := store.pause()
		for i := range 50 {
			r, err := c.Lookup(bg, nil, keyOf(i%5))
			if err != nil || !r.Stale || r.Age != 70*time.Second || r.Source != rt.FromHot || versionOf(keyOf(i%5), r.Value) != 1 {
				t.Fatalf("got %+v, %v", r, err)
			}
		}
		synctest.Wait()
		wantEqual(t, "loads under way", store.loads.Load(), 2)
		release()
		synctest.Wait()
		for i := range 5 {
			wantVersion(t, c, keyOf(i), 2)
		}
		s := c.Stats()
		wantEqual(t, "loads, refreshes, stale hits, misses", [4]int64{s.Loads, s.Refreshes, s.StaleHits, s.Misses}, [4]int64{5, 5, 50, 0})
	})
}

func TestHungRefreshServesNothingPastTheWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := originAt(2)
		c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Second, StaleWhileRevalidate: time.Second})
		setVersion(t, c, keyOf(1), 1, 20)
		store.pause()
		time.Sleep(time.Second)
		wantVersion(t, c, keyOf(1), 1)
		time.Sleep(time.Second)
		_, err := c.Get(bg, keyOf(1))
		wantErr(t, err, context.DeadlineExceeded)
		store.resume()
		wantVersion(t, c, keyOf(1), 2)
	})
}

func TestFailingRefreshesBackOffAndNeverStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := originAt(2)
		c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Second, StaleWhileRevalidate: rt.Forever})
		setVersion(t, c, keyOf(1), 1, 20)
		store.fail(errOrigin)
		time.Sleep(time.Second)
		read := func(n int, every time.Duration) (loads int64) {
			before := store.loads.Load()
			for range n {
				wantVersion(t, c, keyOf(1), 1)
				time.Sleep(every)
			}
			return store.loads.Load() - before
		}
		if loads := read(10000, time.Millisecond); loads < 5 || loads > 8 {
			t.Errorf("%d loads in the first ten seconds", loads)
		}
		if loads := read(600, time.Second); loads < 15 || loads > 22 {
			t.Errorf("%d loads in the next ten minutes", loads)
		}
		store.fail(nil)
		time.Sleep(time.Minute)
		read(1, time.Millisecond)
		wantVersion(t, c, keyOf(1), 2)
	})
}

func TestStaleIfError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := originAt(2)
		c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Minute, StaleIfError: time.Hour, LoadTimeout: time.Second})
		setRange(t, c, 0, 2, 20)
		time.Sleep(time.Minute)
		wantEqual(t, "Contains", c.Contains(keyOf(0)), false)
		wantVersion(t, c, keyOf(1), 2) // the Store is asked first

		store.fail(errOrigin)
		r, err := c.Lookup(bg, nil, keyOf(0))
		if err != nil || !r.Stale || r.Source != rt.FromHot || versionOf(keyOf(0), r.Value) != 1 {
			t.Fatalf("got %+v, %v", r, err)
		}
		time.Sleep(time.Second) // for the back-off
		store.pause()
		wantVersion(t, c, keyOf(0), 1) // after the timeout
		wantEqual(t, "stale hits", c.Stats().StaleHits, 2)

		store.resume()
		time.Sleep(time.Hour - 2*time.Second)
		_, err = c.Get(bg, keyOf(0))
		wantErr(t, err, errOrigin)
	})
}

func TestRefreshRemovesAKeyThatHasVanished(t *testing.T) {
	for name, opts := range map[string]rt.Options{
		"in the background": {TTL: time.Second, StaleWhileRevalidate: time.Hour},
		"in the foreground": {TTL: time.Second, StaleIfError: time.Hour},
	} {
		bubble(t, name, func(t *testing.T) {
			dir, store := t.TempDir(), &origin{}
			c := mustOpen(t, dir, store, opts)
			setVersion(t, c, keyOf(1), 1, 20)
			time.Sleep(time.Second)
			store.fail(rt.ErrNotFound)
			_, _ = c.Get(bg, keyOf(1))
			synctest.Wait()
			_, err := c.Get(bg, keyOf(1))
			wantErr(t, err, rt.ErrNotFound)
			mustClose(t, c, dir)
			wantGone(t, mustOpen(t, dir, nil, opts), keyOf(1))
		})
	}
}

func TestAbsenceIsCachedAndErrorsAreNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, store := t.TempDir(), &origin{}
		opts := rt.Options{NotFoundTTL: time.Minute, StaleIfError: time.Hour, StaleWhileRevalidate: time.Hour}
		c := mustOpen(t, dir, store, opts)
		store.fail(rt.ErrNotFound)
		for _, want := range []rt.Source{rt.FromStore, rt.FromHot, rt.FromWarm} {
			if want == rt.FromWarm {
				mustClose(t, c, dir)
				c = mustOpen(t, dir, store, opts)
			}
			r, err := c.Lookup(bg, nil, keyOf(1))
			wantErr(t, err, rt.ErrNotFound)
			wantEqual(t, "source", r.Source, want)
			wantEqual(t, "Contains", c.Contains(keyOf(1)), false)
		}
		time.Sleep(time.Minute)
		store.fail(errOrigin)
		_, err := c.Get(bg, keyOf(1))
		wantErr(t, err, errOrigin)
		store.fail(nil)
		wantVersion(t, c, keyOf(1), 0)
	})
}

func TestJitterSpreadsDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), nil, rt.Options{TTL: 100 * time.Second, TTLJitter: 0.2, AsyncInvalidation: true})
		setRange(t, c, 0, 1000, 20)
		time.Sleep(80*time.Second - 1)
		wantEqual(t, "held at 80%", countHeld(c, 0, 1000), 1000)
		time.Sleep(10 * time.Second)
		if n := countHeld(c, 0, 1000); n < 350 || n > 650 {
			t.Errorf("%d held at 90%%", n)
		}
		time.Sleep(10*time.Second + 1)
		wantEqual(t, "held at 100%", countHeld(c, 0, 1000), 0)
	})
}

func TestEntryLifetimesOverrideTheOptions(t *testing.T) {
	const def, own = time.Hour, time.Minute
	lifetimes := func(e rt.Entry) [4]time.Duration {
		return [4]time.Duration{e.Age, e.TTL, e.StaleWhileRevalidate, e.StaleIfError}
	}
	for name, test := range map[string]struct {
		given rt.Entry
		want  [4]time.Duration
		stale bool
	}{
		"defaults":      {rt.Entry{}, [4]time.Duration{0, def, def, def}, false},
		"own":           {rt.Entry{TTL: own, StaleIfError: own}, [4]time.Duration{0, own, def, own}, false},
		"none":          {rt.Entry{StaleWhileRevalidate: rt.None, StaleIfError: -own}, [4]time.Duration{0, def, rt.None, rt.None}, false},
		"already stale": {rt.Entry{TTL: rt.None}, [4]time.Duration{0, rt.None, def, def}, true},
		"aged":          {rt.Entry{Age: own, TTL: own}, [4]time.Duration{own, own, def, def}, true},
		"for ever":      {rt.Entry{TTL: rt.Forever}, [4]time.Duration{0, rt.Forever, rt.None, rt.None}, false},
	} {
		bubble(t, name, func(t *testing.T) {
			dir, e := t.TempDir(), test.given
			e.Value, e.Metadata = []byte("value"), valueOf(keyOf(0), 1, rt.MaxMetadataBytes)
			c := mustOpen(t, dir, loaderFunc(func(context.Context, rt.Request) (rt.Response, error) {
				return rt.Response{Entry: e}, nil
			}), rt.Options{TTL: def, StaleWhileRevalidate: def, StaleIfError: def})
			check := func(r rt.Result, err error) {
				t.Helper()
				must(t, err)
				wantEqual(t, "lifetimes", lifetimes(r.Entry), test.want)
				wantEqual(t, "value and metadata", string(r.Value)+string(r.Metadata), "value"+string(e.Metadata))
				wantEqual(t, "stale", r.Stale, test.stale && r.Source != rt.FromStore)
			}
			check(c.Lookup(bg, nil, keyOf(1)))
			must(t, c.SetEntry(bg, keyOf(2), e))
			for range 2 {
				check(c.Peek(keyOf(1)))
				check(c.Peek(keyOf(2)))
				mustClose(t, c, dir)
				c = mustOpen(t, dir, nil, rt.Options{})
			}
		})
	}
}

func TestNotModifiedRenewsTheValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked []string
		var newMetadata []byte
		store := loaderFunc(func(_ context.Context, req rt.Request) (rt.Response, error) {
			asked = append(asked, fmt.Sprintf("%v:%s", req.Refresh, req.Metadata))
			if clear(req.Metadata); req.Refresh || string(req.Key) == "new" {
				return rt.Response{NotModified: true, Entry: rt.Entry{Metadata: newMetadata}}, nil
			}
			return rt.Response{Entry: rt.Entry{Value: valueOf(req.Key, 1, 200*kiB), Metadata: []byte("a")}}, nil
		})
		dir, opts := t.TempDir(), rt.Options{TTL: time.Minute}
		for _, newMetadata = range [][]byte{nil, nil, []byte("b"), nil} {
			c := mustOpen(t, dir, store, opts)
			time.Sleep(time.Hour) // past all windows, and not swept
			wantVersion(t, c, keyOf(1), 1)
			wantVersion(t, c, keyOf(1), 1)
			mustClose(t, c, dir)
		}
		wantEqual(t, "requests", fmt.Sprint(asked), "[false: true:a true:a true:b]")
		_, err := mustOpen(t, dir, store, opts).Get(bg, []byte("new"))
		wantErrText(t, err, "NotModified")
	})
}

// A removalLog collects the calls of OnRemove.
type removalLog struct {
	mu      sync.Mutex
	reasons map[rt.RemoveReason]int
}

func (l *removalLog) add(_ []byte, reason rt.RemoveReason) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reasons == nil {
		l.reasons = map[rt.RemoveReason]int{}
	}
	l.reasons[reason]++
}

func (l *removalLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprint(l.reasons)
}

func TestEntriesPastAllUseAreSwept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, removed := t.TempDir(), &removalLog{}
		opts := rt.Options{TTL: time.Minute, StaleIfError: time.Minute, AsyncInvalidation: true, OnRemove: removed.add}
		c := mustOpen(t, dir, nil, opts)
		setRange(t, c, 0, 1000, 500)
		time.Sleep(time.Minute)
		setRange(t, c, 500, 1500, 500)
		must(t, c.SetEntry(bg, keyOf(-1), rt.Entry{Value: []byte{}, TTL: rt.Forever}))
		time.Sleep(59 * time.Second)
		wantEqual(t, "items", c.Stats().NumItems, 1501)
		time.Sleep(3 * time.Second)
		wantEqual(t, "items", c.Stats().NumItems, 1001)
		mustClose(t, c, dir)

		c = mustOpen(t, dir, nil, opts)
		time.Sleep(time.Minute)
		wantEqual(t, "items and expired", [2]int64{c.Stats().NumItems, c.Stats().Expired}, [2]int64{1, 1000})
		wantEqual(t, "removals", removed.String(), "map[expired:1500]")
	})
}

func TestOnRemoveTellsWhyAnEntryLeft(t *testing.T) {
	removed := &removalLog{}
	const charge = 16 + 1000 + 32
	c := mustOpen(t, t.TempDir(), nil, rt.Options{Algorithm: rt.NewBasicLRU(3000*charge, 0), AsyncInvalidation: true, OnRemove: removed.add})
	setRange(t, c, 0, 3010, 1000)    // the hot tier swaps many times
	setRange(t, c, 3000, 3010, 1000) // these replace
	must(t, errors.Join(c.Delete(bg, keyOf(0), keyOf(20)), c.DeletePrefix(bg, keyOf(100)[:14]), c.Empty(bg), c.Close()))
	wantEqual(t, "removals", removed.String(), "map[evicted:10 deleted:3000]")
}

func TestWaitingRefreshesHoldNoValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := &origin{}
		c := mustOpen(t, t.TempDir(), o, rt.Options{TTL: time.Minute, StaleWhileRevalidate: time.Hour, MaxLoads: 1, AsyncInvalidation: true})
		setRange(t, c, 0, 40, miB)
		must(t, c.Sync(bg))
		time.Sleep(2 * time.Minute)
		defer o.pause()()
		before := liveHeap()
		for i := range 40 {
			wantVersion(t, c, keyOf(i), 1)
		}
		synctest.Wait()
		if grown := liveHeap() - before; grown > 15*miB {
			t.Errorf("with MaxLoads 1 and a plain Store, the heap grew by %d MiB", grown/miB)
		}
	})
}

func TestClockStepLongBeforeARestartCostsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var step atomic.Int64
		seams := rt.Seams{Wall: func() time.Time { return time.Now().Add(time.Duration(step.Load())) }}
		dir, opts := t.TempDir(), rt.Options{TTL: 30 * 24 * time.Hour}
		c := mustOpen(t, dir, nil, opts, seams)
		step.Store(int64(-2 * time.Second))
		time.Sleep(24 * time.Hour)
		setRange(t, c, 0, 10, 16)
		must(t, c.Close())
		wantEqual(t, "entries", countHeld(mustOpen(t, dir, nil, opts, seams), 0, 10), 10)
	})
}

func TestStaleIfErrorCoversTheCallersDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := &origin{}
		c := mustOpen(t, t.TempDir(), o, rt.Options{TTL: time.Minute, StaleIfError: time.Hour})
		wantVersion(t, c, keyOf(1), 0)
		time.Sleep(2 * time.Minute)
		defer o.pause()()
		ctx, cancel := context.WithTimeout(bg, 5*time.Second)
		defer cancel()
		_, err := c.Get(ctx, keyOf(1))
		must(t, err)
	})
}
