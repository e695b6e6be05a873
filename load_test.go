package readthrough_test

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// bubble runs a test on a fake clock.
func bubble(t *testing.T, name string, f func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, f) })
}

func TestOneCallersCancellationHarmsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, key := &origin{}, keyOf(1)
		c := mustOpen(t, t.TempDir(), store, rt.Options{})
		release := store.pause()
		ctx, cancel := context.WithCancel(bg)
		first := goGet(ctx, c, key)
		synctest.Wait()
		var others []<-chan reply
		for range 49 {
			others = append(others, goGet(bg, c, key))
		}
		synctest.Wait()
		cancel()
		wantErr(t, (<-first).err, context.Canceled)
		release()
		for _, other := range others {
			r := <-other
			must(t, r.err)
			wantEqual(t, "version", versionOf(key, r.value), 0)
			clear(r.value) // each has its own
		}
		wantEqual(t, "loads", store.loads.Load(), 1)
	})
}

func TestAbandonedLoadRunsOnForTheRetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &origin{}
		c := mustOpen(t, t.TempDir(), store, rt.Options{})
		release := store.pause()
		ctx, cancel := context.WithTimeout(bg, time.Second)
		defer cancel()
		_, err := c.Get(ctx, keyOf(1))
		wantErr(t, err, context.DeadlineExceeded)
		_, err = c.Get(ctx, keyOf(2)) // starts nothing
		wantErr(t, err, context.DeadlineExceeded)
		release()
		synctest.Wait()
		wantEqual(t, "cached", c.Contains(keyOf(1)), true)
		wantEqual(t, "loads", store.loads.Load(), 1)
	})
}

func TestDyingStoreGivesEveryCallerAnError(t *testing.T) {
	for text, die := range map[string]func(){"boom": func() { panic("boom") }, "goroutine": runtime.Goexit} {
		bubble(t, text, func(t *testing.T) {
			var calls atomic.Int64
			c := mustOpen(t, t.TempDir(), rt.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
				if time.Sleep(time.Second); calls.Add(1) == 1 {
					die()
				}
				return valueOf(key, 1, 20), nil
			}), rt.Options{MaxLoads: 1})
			for _, r := range []<-chan reply{goGet(bg, c, keyOf(1)), goGet(bg, c, keyOf(1)), goGet(bg, c, keyOf(1))} {
				wantErrText(t, (<-r).err, text)
			}
			wantVersion(t, c, keyOf(1), 1)
		})
	}
}

func TestLoadTimesOutEvenIfTheStoreIgnoresItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int64
		c := mustOpen(t, t.TempDir(), rt.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
			version := int(calls.Add(1))
			if version != 2 {
				time.Sleep(time.Hour)
			}
			return valueOf(key, version, 20), nil
		}), rt.Options{LoadTimeout: time.Minute})
		start := time.Now()
		_, err := c.Get(bg, keyOf(1))
		wantErr(t, err, context.DeadlineExceeded)
		wantEqual(t, "wait", time.Since(start), time.Minute)
		wantVersion(t, c, keyOf(1), 2)
		time.Sleep(2 * time.Hour)
		wantVersion(t, c, keyOf(1), 2) // the late answer is not stored

		hung := goGet(bg, c, keyOf(2))
		synctest.Wait()
		start = time.Now()
		must(t, c.Close())
		wantErr(t, (<-hung).err, rt.ErrClosed)
		wantEqual(t, "wait for Close", time.Since(start), time.Second)
		time.Sleep(2 * time.Hour)
	})
}

func TestLoadsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &origin{}
		c := mustOpen(t, t.TempDir(), store, rt.Options{MaxLoads: 3})
		release := store.pause()
		var replies []<-chan reply
		for i := range 20 {
			replies = append(replies, goGet(bg, c, keyOf(i)))
		}
		synctest.Wait()
		wantEqual(t, "loads", store.loads.Load(), 3)
		release()
		for _, r := range replies {
			must(t, (<-r).err)
		}
	})
}

func TestStoreMayReadTheCache(t *testing.T) {
	// The Store's value for a key is that of the next in the chain, and it reads that one after a second.
	open := func(t *testing.T, next map[string]string, maxLoads int) (c *rt.Cache) {
		c = mustOpen(t, t.TempDir(), rt.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
			time.Sleep(time.Second)
			if string(key) == "deletes itself" {
				must(t, c.Delete(ctx, key))
			}
			if other, ok := next[string(key)]; ok {
				return c.Get(ctx, []byte(other))
			}
			return key, nil
		}), rt.Options{MaxLoads: maxLoads})
		return c
	}
	bubble(t, "another key with every slot taken", func(t *testing.T) {
		value, err := open(t, map[string]string{"a": "b", "b": "c"}, 1).Get(bg, []byte("a"))
		must(t, err)
		wantEqual(t, "value", string(value), "c")
	})
	bubble(t, "a key that is waiting for a slot", func(t *testing.T) {
		c := open(t, map[string]string{"a": "b"}, 1)
		a := goGet(bg, c, []byte("a"))
		synctest.Wait()
		must(t, errors.Join((<-goGet(bg, c, []byte("b"))).err, (<-a).err))
	})
	for _, key := range []string{"itself", "deletes itself"} {
		bubble(t, key, func(t *testing.T) {
			_, err := open(t, map[string]string{key: key}, 1).Get(bg, []byte(key))
			wantErrText(t, err, "waits for itself")
		})
	}
	bubble(t, "two loads that read each other", func(t *testing.T) {
		c := open(t, map[string]string{"a": "b", "b": "a"}, 2)
		for _, r := range []<-chan reply{goGet(bg, c, []byte("a")), goGet(bg, c, []byte("b"))} {
			wantErrText(t, (<-r).err, "waits for itself")
		}
	})
}

func TestOneLoadPerKeyWithAnInstantStore(t *testing.T) {
	store := &origin{}
	c := mustOpen(t, t.TempDir(), store, rt.Options{})
	const keys, readers = 5000, 8
	var wg sync.WaitGroup
	for range readers {
		wg.Go(func() {
			for i := range keys {
				if value, err := c.Get(bg, keyOf(i)); versionOf(keyOf(i), value) != 0 {
					t.Errorf("key %d: error %v", i, err)
				}
			}
		})
	}
	wg.Wait()
	wantEqual(t, "loads", store.loads.Load(), keys)
	wantEqual(t, "reads", c.Stats().Hits+c.Stats().Misses, keys*readers)
}

// hookContext runs a function the first time that a read asks it for its error, which is just after the miss.
type hookContext struct {
	context.Context
	hook func()
}

func (c hookContext) Err() error {
	c.hook()
	return nil
}

func TestFlightLooksInTheTiersAgain(t *testing.T) {
	store := &origin{}
	c := mustOpen(t, t.TempDir(), store, rt.Options{})
	_, err := c.Get(hookContext{bg, sync.OnceFunc(func() { wantVersion(t, c, keyOf(1), 0) })}, keyOf(1))
	must(t, err)
	wantEqual(t, "misses", c.Stats().Misses, 2)
	wantEqual(t, "loads", store.loads.Load(), 1)
}

type callerKey struct{}

func TestUnshareableAnswersGoToOneCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), loaderFunc(func(ctx context.Context, _ rt.Request) (rt.Response, error) {
			time.Sleep(time.Second)
			caller := ctx.Value(callerKey{}).(int)
			if caller == 0 {
				return rt.Response{Unshareable: true}, errOrigin
			}
			return rt.Response{Entry: rt.Entry{Value: keyOf(caller)}, Unshareable: true}, nil
		}), rt.Options{})
		for first := range 2 {
			start := time.Now()
			var replies []<-chan reply
			for caller := first; caller < 10; caller++ {
				replies = append(replies, goGet(context.WithValue(bg, callerKey{}, caller), c, keyOf(1)))
				synctest.Wait()
			}
			for i, ch := range replies {
				if r := <-ch; first+i == 0 {
					wantErr(t, r.err, errOrigin)
				} else {
					wantEqual(t, "value", string(r.value), string(keyOf(first+i)))
				}
			}
			wantEqual(t, "time for all", time.Since(start), 2*time.Second)
			wantGone(t, c, keyOf(1))
		}
	})
}

func TestNoCacheIsSharedButNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), loaderFunc(func(_ context.Context, req rt.Request) (rt.Response, error) {
			time.Sleep(time.Second)
			return rt.Response{Entry: rt.Entry{Value: valueOf(req.Key, 2, 20), Metadata: []byte("m")}, NoCache: true}, nil
		}), rt.Options{TTL: time.Second, StaleIfError: time.Hour})
		setVersion(t, c, keyOf(1), 1, 20)
		time.Sleep(time.Second)
		first := goGet(bg, c, keyOf(1))
		synctest.Wait()
		r, err := c.Lookup(bg, nil, keyOf(1))
		must(t, errors.Join(err, (<-first).err))
		if versionOf(keyOf(1), r.Value) != 2 || string(r.Metadata) != "m" || !r.Collapsed || c.Stats().Loads != 1 {
			t.Errorf("got %+v after %d loads", r, c.Stats().Loads)
		}
		wantGone(t, c, keyOf(1))
	})
}

func TestErrorThatPanicsIsAFailedLoad(t *testing.T) {
	var calls atomic.Int64
	c := mustOpen(t, t.TempDir(), rt.StoreFunc(func(context.Context, []byte) ([]byte, error) {
		if calls.Add(1) == 1 {
			var err *fs.PathError
			return []byte("v"), err
		}
		return []byte("v"), nil
	}), rt.Options{LoadTimeout: 100 * time.Millisecond})
	if v, err := c.Get(bg, keyOf(1)); err == nil {
		t.Errorf("first Get: %q with a nil error", v)
	}
	ctx, cancel := context.WithTimeout(bg, time.Second)
	defer cancel()
	if _, err := c.Get(ctx, keyOf(1)); err != nil {
		t.Errorf("second Get: %v, after %d calls of the Store", err, calls.Load())
	}
}

func TestLoadsAbandonedBeforeTheyStartAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), rt.StoreFunc(func(context.Context, []byte) ([]byte, error) {
			time.Sleep(10 * time.Millisecond)
			return []byte("v"), nil
		}), rt.Options{MaxLoads: 2})
		before := runtime.NumGoroutine()
		ctx, cancel := context.WithTimeout(bg, 5*time.Millisecond)
		defer cancel()
		for i := range 2000 {
			goGet(ctx, c, keyOf(i))
		}
		time.Sleep(time.Second)
		left := runtime.NumGoroutine() - before
		ctx, cancel = context.WithTimeout(bg, 5*time.Second)
		defer cancel()
		if _, err := c.Get(ctx, keyOf(-1)); err != nil {
			t.Errorf("the only caller, with a Store of 10 ms: %v; %d goroutines were left", err, left)
		}
		must(t, c.Close())
	})
}
