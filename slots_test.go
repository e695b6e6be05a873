package readthrough_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// A hangingStore ignores its context, and does not return from a call with a key that starts with "hangs" until it is healed.
type hangingStore struct {
	healed chan struct{}
	hung   atomic.Int64
}

func (s *hangingStore) Get(_ context.Context, key []byte) ([]byte, error) {
	if strings.HasPrefix(string(key), "hangs") {
		s.hung.Add(1)
		<-s.healed
	}
	return key, nil
}

func (s *hangingStore) LoadMany(ctx context.Context, reqs []rt.Request, answer func(int, rt.Response, error)) error {
	for _, req := range reqs {
		_, _ = s.Get(ctx, req.Key)
	}
	for i, req := range reqs {
		answer(i, rt.Response{Entry: rt.Entry{Value: req.Key}}, nil)
	}
	return nil
}

func TestOneHungKeyCannotTakeAllTheSlots(t *testing.T) {
	key := []byte("hangs")
	withinASecond := func(call func(context.Context)) {
		ctx, cancel := context.WithTimeout(bg, time.Second)
		defer cancel()
		call(ctx)
	}
	// Each of these starts one more load of the key, and leaves it behind.
	ways := map[string]func(*rt.Cache){
		"timed out":  func(c *rt.Cache) { _, _ = c.Get(bg, key) },
		"refreshed":  func(c *rt.Cache) { _, _ = c.Refresh(bg, key) },
		"in a batch": func(c *rt.Cache) { c.GetMany(bg, key, []byte("beside it")) },
		"in the background": func(c *rt.Cache) {
			_ = c.SetEntry(bg, key, rt.Entry{Value: key, TTL: rt.None, StaleWhileRevalidate: time.Second})
			_, _ = c.Get(bg, key)
			time.Sleep(10 * time.Millisecond)
		},
		"deleted": func(c *rt.Cache) {
			withinASecond(func(ctx context.Context) { _, _ = c.Get(ctx, key) })
			_ = c.Delete(bg, key)
		},
	}
	for name, abandon := range ways {
		for _, maxLoads := range []int{4, 32} {
			bubble(t, fmt.Sprint(name, " ", maxLoads), func(t *testing.T) {
				store := &hangingStore{healed: make(chan struct{})}
				c := mustOpen(t, t.TempDir(), store, rt.Options{MaxLoads: maxLoads, AsyncInvalidation: true})
				for range maxLoads + 5 {
					abandon(c)
				}
				if hung := int(store.hung.Load()); hung < 2 || hung > maxLoads/2+1 {
					t.Errorf("%d calls hang", hung)
				}
				start := time.Now()
				wantEqual(t, "other keys", strings.Count(getMany(c, "healthy", "beside it"), "other"), 0)
				wantEqual(t, "their wait", time.Since(start), 0)

				must(t, c.Delete(bg, key))
				_, err := c.Get(bg, key)
				wantErr(t, err, context.DeadlineExceeded)
				close(store.healed)
				_, err = c.Get(bg, key)
				must(t, err)
			})
		}
	}
}

func TestLoadThatNeverGotASlotSaysSo(t *testing.T) {
	for name, test := range map[string]struct {
		hung       []string
		key, cause string
	}{
		"all are taken":       {[]string{"hangs 1", "hangs 2", "hangs 3", "hangs 4"}, "healthy", "all 4 of Options.MaxLoads"},
		"the key has its own": {slices.Repeat([]string{"hangs"}, 2), "hangs", "2 earlier calls of the Store for this key"},
	} {
		bubble(t, name, func(t *testing.T) {
			var log logBook
			store := &hangingStore{healed: make(chan struct{})}
			defer close(store.healed)
			c := mustOpen(t, t.TempDir(), store, rt.Options{MaxLoads: 4, Logger: log.logger()})
			for _, key := range test.hung {
				_, err := c.Get(bg, []byte(key))
				wantErrText(t, err, "timed out after 1m0s")
				wantEqual(t, "a load that began blames MaxLoads", strings.Contains(err.Error(), "MaxLoads"), false)
			}

			soon, cancel := context.WithTimeout(bg, time.Second)
			defer cancel()
			for _, ctx := range []context.Context{soon, bg} {
				_, err := c.Get(ctx, []byte(test.key))
				wantErr(t, err, context.DeadlineExceeded)
				wantErrText(t, err, test.cause)
				wantErrText(t, err, "MaxLoads")
			}
			synctest.Wait()
			wantEqual(t, "lines in the log", log.count("MaxLoads"), 1)
		})
	}
}
