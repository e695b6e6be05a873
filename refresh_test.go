package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// openStale returns a cache of so many keys, all within StaleWhileRevalidate, and those keys.
func openStale(t *testing.T, store rt.Store, count int) (*rt.Cache, []string) {
	c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Minute, StaleWhileRevalidate: time.Hour, AsyncInvalidation: true})
	keys := make([]string, count)
	for i := range keys {
		keys[i] = fmt.Sprint("k", i)
		must(t, c.Set(bg, []byte(keys[i]), []byte(keys[i])))
	}
	time.Sleep(time.Minute)
	return c, keys
}

func (s *batchStore) callsSoFar() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls)
}

// callSizes returns how many keys each call so far has had.
func (s *batchStore) callSizes() string {
	var sizes []int
	for _, call := range s.callsSoFar() {
		sizes = append(sizes, 1+strings.Count(call, "+"))
	}
	return fmt.Sprint(sizes)
}

func countStale(t *testing.T, c *rt.Cache, keys []string) (stale int) {
	for _, key := range keys {
		r, err := c.Peek([]byte(key))
		must(t, err)
		if r.Stale {
			stale++
		}
	}
	return stale
}

func TestStaleKeysOfGetManyAreRefreshedInOneBatch(t *testing.T) {
	for _, count := range []int{500, 6000} {
		bubble(t, fmt.Sprint(count), func(t *testing.T) {
			store := &batchStore{}
			c, keys := openStale(t, store, count)
			start := time.Now()
			getMany(c, keys...)
			getMany(c, keys...) // their refresh is under way
			wantEqual(t, "wait", time.Since(start), 0)
			time.Sleep(2 * time.Second)
			wantEqual(t, "keys in each call", store.callSizes(), fmt.Sprint([]int{count}))
			wantEqual(t, "stale keys", countStale(t, c, keys), 0)
		})
	}
}

func TestRefreshesOfSingleReadsAreBatched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &batchStore{}
		c, keys := openStale(t, store, 101)
		for i, key := range keys {
			if i == 100 {
				time.Sleep(10 * time.Millisecond)
			}
			_, err := c.Get(bg, []byte(key))
			must(t, err)
			time.Sleep(10 * time.Microsecond)
		}
		must(t, c.Delete(bg, []byte(keys[0]))) // the batch must not bring it back
		time.Sleep(2 * time.Second)
		wantEqual(t, "keys in each call", store.callSizes(), "[100 1]")
		wantEqual(t, "stale keys", countStale(t, c, keys[1:]), 0)
		wantGone(t, c, []byte(keys[0]))
	})
}

func TestHalfAFailedRefreshKeepsItsValuesAndBacksOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &batchStore{broken: true}
		c, _ := openStale(t, store, 0)
		keys := []string{"a", "x1", "x2", "absent"}
		for _, key := range keys {
			must(t, c.SetEntry(bg, []byte(key), rt.Entry{Value: []byte(key), Age: time.Minute}))
		}
		getMany(c, keys...)
		time.Sleep(time.Second + time.Millisecond)
		wantGone(t, c, []byte("absent"))
		for range 2 {
			wantEqual(t, "results", getMany(c, keys[:3]...), "hot hot hot")
			time.Sleep(200 * time.Millisecond)
		}
		time.Sleep(time.Second)
		wantEqual(t, "calls", fmt.Sprint(store.callsSoFar()), "[a+x1+x2+absent x1+x2]")
	})
}

func TestStaleIfErrorServesAtOnceWhileRetriesBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const delay = 50 * time.Millisecond
		origin, key := originAt(2), keyOf(1)
		store := rt.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
			time.Sleep(delay)
			return origin.Get(ctx, key)
		})
		c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Second, StaleIfError: time.Hour})
		setVersion(t, c, key, 1, 20)
		origin.fail(errOrigin)
		time.Sleep(time.Second)
		wantVersion(t, c, key, 1)

		// Four readers overlap, so that some come while another makes a retry.
		readFor := func(d, every time.Duration) (loads int64) {
			c.ResetStats()
			end := time.Now().Add(d)
			var readers sync.WaitGroup
			for reader := range 4 {
				readers.Go(func() {
					time.Sleep(time.Duration(reader) * time.Microsecond) // reads in the very same instant may share a retry
					for ; time.Now().Before(end); time.Sleep(every) {
						r, err := c.Lookup(bg, nil, key)
						if err != nil || !r.Stale || versionOf(key, r.Value) != 1 {
							t.Errorf("got %+v, %v", r, err)
						}
					}
				})
			}
			readers.Wait()
			s := c.Stats()
			wantEqual(t, "reads that waited", s.Misses, s.Loads)
			wantEqual(t, "stale reads", s.StaleHits, s.Hits+s.Misses)
			return s.Loads
		}
		if loads := readFor(10*time.Second, 4*time.Millisecond); loads < 5 || loads > 7 {
			t.Errorf("%d loads in the first ten seconds", loads)
		}
		if loads := readFor(10*time.Minute, time.Second); loads < 15 || loads > 22 {
			t.Errorf("%d loads in the next ten minutes", loads)
		}
		origin.fail(nil)
		time.Sleep(40 * time.Second)
		wantVersion(t, c, key, 2)
	})
}

func TestBackOffServesNothingExpiredOrInvalidated(t *testing.T) {
	for name, end := range map[string]func(*rt.Cache) error{
		"expired": func(*rt.Cache) error { time.Sleep(50 * time.Millisecond); return nil },
		"deleted": func(c *rt.Cache) error { return c.Delete(bg, keyOf(1)) },
		"set anew": func(c *rt.Cache) error {
			return c.SetEntry(bg, keyOf(1), rt.Entry{Value: valueOf(keyOf(1), 3, 20), TTL: rt.None})
		},
	} {
		bubble(t, name, func(t *testing.T) {
			store := originAt(2)
			c := mustOpen(t, t.TempDir(), store, rt.Options{TTL: time.Second, StaleIfError: 50 * time.Millisecond})
			setVersion(t, c, keyOf(1), 1, 20)
			time.Sleep(time.Second)
			store.fail(errOrigin)
			wantVersion(t, c, keyOf(1), 1)
			store.fail(nil)
			wantVersion(t, c, keyOf(1), 1)
			must(t, end(c))
			wantVersion(t, c, keyOf(1), 2)
		})
	}
}

func TestRefreshLoadsNowAndKeepsTheOldValueIfThatFails(t *testing.T) {
	store, key := originAt(2), keyOf(1)
	c := mustOpen(t, t.TempDir(), store, rt.Options{StaleIfError: time.Hour})
	setVersion(t, c, key, 1, 20)

	store.fail(errOrigin)
	_, err := c.Refresh(bg, key)
	wantErr(t, err, errOrigin)
	wantVersion(t, c, key, 1)

	store.fail(nil)
	r, err := c.Refresh(bg, key) // no back-off holds it up
	if err != nil || r.Source != rt.FromStore || versionOf(key, r.Value) != 2 {
		t.Fatalf("got %+v, %v", r, err)
	}
	wantVersion(t, c, key, 2)

	store.fail(rt.ErrNotFound)
	_, err = c.Refresh(bg, key)
	wantErr(t, err, rt.ErrNotFound)
	wantGone(t, c, key)
	s := c.Stats()
	wantEqual(t, "hits, misses and refreshes", [3]int64{s.Hits, s.Misses, s.Refreshes}, [3]int64{2, 0, 3})

	_, err = c.Refresh(bg, nil)
	wantErr(t, err, rt.ErrNoKey)
	must(t, c.Close())
	_, err = c.Refresh(bg, key)
	wantErr(t, err, rt.ErrClosed)
	_, err = mustOpen(t, t.TempDir(), nil, rt.Options{}).Refresh(bg, key)
	wantErrText(t, err, "needs a Store")
}

func TestRefreshRevalidatesAFreshValue(t *testing.T) {
	c := mustOpen(t, t.TempDir(), loaderFunc(func(ctx context.Context, req rt.Request) (rt.Response, error) {
		if !req.Refresh || string(req.Metadata) != "etag" || ctx.Value(callerKey{}) != 7 {
			return rt.Response{}, fmt.Errorf("got %+v", req)
		}
		return rt.Response{NotModified: true, Entry: rt.Entry{TTL: time.Hour}}, nil
	}), rt.Options{})
	must(t, c.SetEntry(bg, keyOf(1), rt.Entry{Value: []byte("v"), Metadata: []byte("etag")}))
	r, err := c.Refresh(context.WithValue(bg, callerKey{}, 7), keyOf(1))
	if err != nil || string(r.Value) != "v" || string(r.Metadata) != "etag" || r.TTL != time.Hour {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestRefreshTakesNoAnswerFromBeforeItsCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, key := originAt(1), keyOf(1)
		c := mustOpen(t, t.TempDir(), store, rt.Options{})
		releaseFirst := store.pause()
		first := goGet(bg, c, key)
		synctest.Wait()
		store.version.Store(2)
		releaseSecond := store.pause()
		var refreshes sync.WaitGroup
		for range 20 {
			refreshes.Go(func() {
				if r, err := c.Refresh(bg, key); versionOf(key, r.Value) != 2 {
					t.Errorf("got %+v, %v", r, err)
				}
			})
		}
		synctest.Wait()
		releaseFirst()
		must(t, (<-first).err)
		synctest.Wait()
		wantVersion(t, c, key, 1) // at once
		releaseSecond()
		refreshes.Wait()
		wantVersion(t, c, key, 2)
		wantEqual(t, "loads", store.loads.Load(), 2)
	})
}

func TestSlowRefreshCallCannotUndoAWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, key := originAt(1), keyOf(1)
		c := mustOpen(t, t.TempDir(), store, rt.Options{})
		release := store.pause()
		done := make(chan error)
		go func() {
			_, err := c.Refresh(bg, key)
			done <- err
		}()
		synctest.Wait()
		err := c.Set(bg, key, valueOf(key, 2, 20))
		release()
		must(t, errors.Join(err, <-done))
		wantVersion(t, c, key, 2)
	})
}
