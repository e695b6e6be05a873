package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// forEachInvalidation runs a test for each way to make version 1 of a key a thing of the past.
// What is read afterwards should be version 2, which the test's Store should have by then.
func forEachInvalidation(t *testing.T, test func(t *testing.T, invalidate func(*rt.Cache, []byte))) {
	for name, call := range map[string]func(*rt.Cache, []byte) error{
		"Set":          func(c *rt.Cache, key []byte) error { return c.Set(bg, key, valueOf(key, 2, 20)) },
		"Delete":       func(c *rt.Cache, key []byte) error { return c.Delete(bg, keyOf(-1), key) },
		"DeletePrefix": func(c *rt.Cache, key []byte) error { return c.DeletePrefix(bg, key[:5]) },
		"Empty":        func(c *rt.Cache, _ []byte) error { return c.Empty(bg) },
		"refused Set": func(c *rt.Cache, key []byte) error {
			err := c.SetEntry(bg, key, rt.Entry{Value: key, Metadata: make([]byte, rt.MaxMetadataBytes+1)})
			if !errors.Is(err, rt.ErrValueTooLarge) {
				return fmt.Errorf("not refused: %w", err)
			}
			return nil
		},
	} {
		bubble(t, name, func(t *testing.T) {
			test(t, func(c *rt.Cache, key []byte) {
				if err := call(c, key); err != nil {
					t.Error(err)
				}
			})
		})
	}
}

func originAt(version int64) *origin {
	o := &origin{}
	o.version.Store(version)
	return o
}

// wantVersion2ForGood reads from memory, from disk, and after a crash.
func wantVersion2ForGood(t *testing.T, c *rt.Cache, dir string, key []byte) {
	t.Helper()
	const version = 2
	synctest.Wait()
	wantVersion(t, mustOpen(t, crashCopy(t, dir), originAt(version), rt.Options{}), key, version)
	wantVersion(t, c, key, version)
	c.DropHot()
	wantVersion(t, c, key, version)
}

func TestSlowLoadCannotUndoAnInvalidation(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, invalidate func(*rt.Cache, []byte)) {
		dir, store, key := t.TempDir(), originAt(1), keyOf(1)
		c := mustOpen(t, dir, store, rt.Options{})
		release := store.pause()
		slow := goGet(bg, c, key)
		synctest.Wait()
		store.resume()
		store.version.Store(2)
		invalidate(c, key)
		wantVersion(t, c, key, 2) // does not join the old flight
		release()
		must(t, (<-slow).err)
		must(t, c.Sync(bg))
		wantVersion2ForGood(t, c, dir, key)
	})
}

func TestSlowRefreshCannotUndoAnInvalidation(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, invalidate func(*rt.Cache, []byte)) {
		dir, store, key := t.TempDir(), originAt(1), keyOf(1)
		c := mustOpen(t, dir, store, rt.Options{TTL: time.Hour, StaleWhileRevalidate: time.Hour})
		wantVersion(t, c, key, 1)
		time.Sleep(time.Hour)
		release := store.pause()
		wantVersion(t, c, key, 1)
		synctest.Wait()
		store.version.Store(2)
		invalidate(c, key)
		release()
		wantVersion2ForGood(t, c, dir, key)
	})
}

func TestSlowPromotionCannotUndoAnInvalidation(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, invalidate func(*rt.Cache, []byte)) {
		dir, key := t.TempDir(), keyOf(1)
		var c *rt.Cache
		c = mustOpen(t, dir, originAt(2), rt.Options{}, rt.Seams{Promote: sync.OnceFunc(func() { invalidate(c, key) })})
		setVersion(t, c, key, 1, 20)
		c.DropHot()
		wantVersion(t, c, key, 1)
		wantVersion2ForGood(t, c, dir, key)
	})
}

func TestFailedLoadCannotFallBackOnAnInvalidatedValue(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, invalidate func(*rt.Cache, []byte)) {
		store, key := originAt(1), keyOf(1)
		c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Second, StaleIfError: time.Hour})
		wantVersion(t, c, key, 1)
		time.Sleep(time.Second)
		release := store.pause()
		slow := goGet(bg, c, key)
		synctest.Wait()
		invalidate(c, key)
		store.fail(errOrigin)
		release()
		if r := <-slow; versionOf(key, r.value) == 1 {
			t.Error("got the invalidated value")
		}
	})
}

func TestQueuedFillCannotOvertakeAnInvalidation(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, invalidate func(*rt.Cache, []byte)) {
		dir, store, key, d := t.TempDir(), originAt(1), keyOf(1), &disk{}
		c := mustOpen(t, dir, store, rt.Options{}, rt.Seams{Fault: d.fault})
		release := d.stall()
		wantVersion(t, c, key, 1)
		time.Sleep(time.Second) // the writer has the fill in hand
		store.version.Store(2)
		time.AfterFunc(time.Millisecond, release)
		invalidate(c, key)
		wantVersion2ForGood(t, c, dir, key)
	})
}

func TestInvalidationReachesTheOtherSegment(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, invalidate func(*rt.Cache, []byte)) {
		dir := t.TempDir()
		c := mustOpen(t, dir, originAt(2), rt.Options{AsyncInvalidation: true})
		setRange(t, c, 0, 1500, 1000) // some of these are in a secondary segment
		for i := range 1500 {
			if i%50 == 0 {
				invalidate(c, keyOf(i))
				wantVersion(t, c, keyOf(i), 2)
			}
		}
	})
}

func TestDeleteOfAnEvictedKeyIsDurable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := mustOpen(t, dir, &origin{size: 1000}, rt.Options{Algorithm: rt.DefaultBasicLRU(10 * kiB)})
		setVersion(t, c, keyOf(0), 1, 1000)
		for i := 1; c.Contains(keyOf(0)); i++ {
			wantVersion(t, c, keyOf(i), 0)
		}
		must(t, c.Delete(bg, keyOf(0))) // no time has passed, so nothing else has made a commit
		synctest.Wait()
		wantGone(t, mustOpen(t, crashCopy(t, dir), nil, rt.Options{}), keyOf(0))
	})
}

func TestRefusedWriteRemovesTheOldCopy(t *testing.T) {
	dir, opts := t.TempDir(), rt.Options{MaxValueBytes: miB}
	c := mustOpen(t, dir, nil, opts)
	setRange(t, c, 1, 3, 20)
	setVersion(t, c, keyOf(1), 2, 200*kiB) // too large for the hot tier
	wantErr(t, c.Set(bg, keyOf(2), make([]byte, miB+1)), rt.ErrValueTooLarge)
	for range 2 {
		wantVersion(t, c, keyOf(1), 2)
		wantGone(t, c, keyOf(2))
		mustClose(t, c, dir)
		c = mustOpen(t, dir, nil, opts)
	}
}

func TestInvalidationHidesTheKeyEvenIfTheCallerGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), nil, rt.Options{})
		setRange(t, c, 1, 3, 20)
		ctx, cancel := context.WithCancel(bg)
		cancel()
		wantErr(t, c.Delete(ctx, keyOf(1)), context.Canceled)
		wantErr(t, c.Set(ctx, keyOf(2), valueOf(keyOf(2), 2, 20)), context.Canceled)
		wantGone(t, c, keyOf(1))
		wantVersion(t, c, keyOf(2), 2)
	})
}

func TestConcurrentInvalidationsShareACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		commits := 0
		c := mustOpen(t, t.TempDir(), nil, rt.Options{}, rt.Seams{Fault: func(op string) error {
			if op == "commit" {
				commits++
				time.Sleep(time.Millisecond)
			}
			return nil
		}})
		commits = 0
		var wg sync.WaitGroup
		for i := range 64 {
			wg.Go(func() {
				if err := c.Set(bg, keyOf(i), keyOf(i)); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if commits > 2 {
			t.Errorf("%d commits", commits)
		}
	})
}

func TestFillsReachTheDiskByThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := mustOpen(t, dir, &origin{}, rt.Options{})
		for i := range 3 {
			wantVersion(t, c, keyOf(i), 0)
			time.Sleep(50 * time.Millisecond)
			synctest.Wait()
			wantEqual(t, "held after a crash", countHeld(mustOpen(t, crashCopy(t, dir), nil, rt.Options{}), 0, 3), i+1)
			time.Sleep(time.Hour)
		}
	})
}

func TestDeletePrefixTakesOnlyItsKeys(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true})
	setRange(t, c, 0, 3000, 500)
	must(t, c.DeletePrefix(bg, keyOf(1000)[:13]))
	for range 2 {
		wantEqual(t, "held", [3]int{countHeld(c, 0, 1000), countHeld(c, 1000, 2000), countHeld(c, 2000, 3000)}, [3]int{1000, 0, 1000})
		wantEqual(t, "items", c.Stats().NumItems, 2000)
		mustClose(t, c, dir)
		c = mustOpen(t, dir, nil, rt.Options{})
	}
}
