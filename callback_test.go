package readthrough_test

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// useEverything calls each method that takes a lock.
func useEverything(ctx context.Context, c *rt.Cache) error {
	key := []byte("inner")
	err := c.Set(ctx, key, key)
	_, getErr := c.Get(ctx, key)
	for range c.Keys() {
		c.ResetStats()
	}
	return errors.Join(err, getErr, c.Delete(ctx, key), c.DeletePrefix(ctx, key), c.Sync(ctx), c.Empty(ctx))
}

func TestUserCodeRunsUnderNoLock(t *testing.T) {
	var c *rt.Cache
	fromCallback := make(chan error)
	store := rt.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) { return key, useEverything(ctx, c) })
	c = mustOpen(t, t.TempDir(), store, rt.Options{OnRemove: func(key []byte, _ rt.RemoveReason) {
		switch string(key) {
		case "panics":
			panic("boom")
		case "exits":
			runtime.Goexit()
		case "calls":
			fromCallback <- useEverything(bg, c)
		}
	}})
	_, err := c.Get(bg, keyOf(1))
	must(t, err)

	keys := [][]byte{[]byte("panics"), []byte("exits"), []byte("calls")}
	for _, key := range keys {
		must(t, c.Set(bg, key, key))
	}
	must(t, c.Delete(bg, keys...))
	must(t, <-fromCallback)

	setRange(t, c, 0, 3, 20)
	func() {
		defer func() { wantEqual(t, "panic", recover(), "boom") }()
		for range c.Keys() {
			must(t, useEverything(bg, c))
			panic("boom")
		}
	}()
	must(t, useEverything(bg, c))
}

func TestSlowOnRemoveDropsCallsAndCountsThem(t *testing.T) {
	gate, calls := make(chan struct{}), int64(0)
	c := mustOpen(t, t.TempDir(), nil, rt.Options{AsyncInvalidation: true, OnRemove: func([]byte, rt.RemoveReason) {
		<-gate
		calls++
	}})
	key := bytes.Repeat([]byte("k"), rt.MaxKeyBytes)
	for range 200 {
		must(t, errors.Join(c.Set(bg, key, []byte{}), c.Delete(bg, key)))
	}
	close(gate)
	must(t, c.Close())
	if dropped := c.Stats().DroppedRemovals; dropped == 0 || calls+dropped != 200 {
		t.Errorf("%d calls and %d dropped", calls, dropped)
	}
}

func TestKeysListsEachEntryOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &origin{}
		store.fail(rt.ErrNotFound)
		c := mustOpen(t, t.TempDir(), store, rt.Options{WarmBytes: 8 * miB, NotFoundTTL: time.Hour, AsyncInvalidation: true})
		setRange(t, c, 0, 1000, 100)
		_, _ = c.Get(bg, []byte("absent"))
		seen := map[string]int{}
		for info := range c.Keys() {
			seen[string(info.Key)]++
			switch string(info.Key) {
			case "absent":
				wantEqual(t, "absence", info.NotFound && info.Expires.Equal(time.Now().Add(time.Hour)), true)
			case "churn":
			default:
				wantEqual(t, "entry", info.Size == 100 && info.Expires.IsZero() && !info.NotFound, true)
				setVersion(t, c, info.Key, 2, 100)
				setVersion(t, c, []byte("churn"), 1, 20*kiB) // so that the cleaner moves records meanwhile
			}
		}
		delete(seen, "churn")
		wantEqual(t, "keys", len(seen), 1001)
		for key, n := range seen {
			wantEqual(t, key, n, 1)
		}
	})
}
