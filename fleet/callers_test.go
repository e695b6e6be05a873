package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/readthrough/readthrough"
)

func TestACallerThatGivesUpHarmsNoOtherNode(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	g := w.origin.hold("k")
	impatient, giveUp := context.WithCancel(ctx)
	first := make(chan error)
	go func() {
		_, err := a.Get(impatient, []byte("k"))
		first <- err
	}()
	<-g.reached
	second := b.readLater("k")
	w.eventually("the other node waits", func() bool { return b.LinkStats().LeaseWaits == 1 })

	giveUp()
	if err := <-first; !errors.Is(err, context.Canceled) {
		t.Errorf("the caller that gave up got %v", err)
	}
	g.open()
	if got := <-second; got != "k@0" {
		t.Errorf("the other node got %q", got)
	}
	w.wantLoads("k", 1)
}

// The lease outlasts the test, so the second node would never get the key if the first kept it.
func TestALoadThatEndsBadlyGivesUpItsLease(t *testing.T) {
	t.Parallel()
	for name, load := range map[string]func(context.Context, *node) error{
		"its goroutine exits": func(context.Context, *node) error {
			runtime.Goexit()
			return nil
		},
		"it reads its own key": func(ctx context.Context, n *node) error {
			_, err := n.Get(ctx, []byte("k"))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			var a *node
			w.store = readthrough.StoreFunc(func(ctx context.Context, _ []byte) ([]byte, error) { return nil, load(ctx, a) })
			a = w.node()
			w.store = w.origin
			b := w.node()
			if got := a.read("k"); !strings.HasPrefix(got, "error: ") || strings.Contains(got, "deadline") {
				t.Errorf("got %q", got)
			}
			b.want("k", "k@0")
		})
	}
}

func TestALoadThatNeverReturnsGivesUpItsLease(t *testing.T) {
	w := newWorld(t)
	b := w.node()
	stuck := newGate()
	defer stuck.open()
	w.opts.LoadTimeout = brief
	w.store = readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) { return nil, stuck.pass(ctx) })
	a := w.node()
	w.eventually("the Store is called", func() bool {
		a.read("k")
		return a.LinkStats().StoreLoads > 0
	})
	b.want("k", "k@0")
}

func TestWhatGoesToRedisDoesNotChangeWithTheCallersSlices(t *testing.T) {
	w := newWorld(t)
	loaded := []byte("loaded")
	w.store = readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) { return loaded, nil })
	a, b := w.node(), w.node()

	records := holdAt(&a.wire.records)
	key := []byte("k")
	got, err := a.Get(ctx, key)
	w.must(err)
	<-records.reached
	clear(key)
	clear(got)
	clear(loaded)
	records.open()
	b.want("k", "loaded")

	key, value := []byte("k2"), []byte("set")
	w.must(a.Set(ctx, key, value))
	clear(key)
	clear(value)
	a.want("k2", "set")
	b.want("k2", "set")
}

func TestTheLongestLifetimesTravel(t *testing.T) {
	w := newWorld(t)
	const forever = readthrough.Forever
	w.opts.TTL, w.opts.StaleWhileRevalidate, w.opts.StaleIfError = forever, forever, forever
	w.cfg.SharedTTL = forever
	a, b := w.node(), w.node()
	a.want("k", "k@0")
	got, err := b.Lookup(ctx, nil, []byte("k"))
	if err != nil || got.Stale || got.TTL != forever {
		t.Errorf("got %+v, %v", got, err)
	}
	b.wantHeld("k", true)
	w.wantLoads("k", 1)
}

func TestABackgroundRefreshRemovesAKeyThatHasGoneFromEveryNode(t *testing.T) {
	w := newWorld(t)
	var gone atomic.Bool
	w.store = readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		if gone.Load() {
			return nil, readthrough.ErrNotFound
		}
		return w.origin.Get(ctx, key)
	})
	w.opts.TTL, w.opts.StaleWhileRevalidate = brief, never
	nodes := []*node{w.node(), w.node()}
	for _, n := range nodes {
		n.want("k", "k@0")
	}
	gone.Store(true)
	notFound := "error: " + readthrough.ErrNotFound.Error()
	for _, n := range nodes {
		w.eventually("the key is not found", func() bool { return n.read("k") == notFound })
	}
	for _, n := range nodes {
		n.want("k", notFound)
	}
}

func TestCallbacksAndLoopsMayWriteToTheFleet(t *testing.T) {
	w := newWorld(t)
	writer := w.node()
	var n *node
	opened := make(chan struct{})
	w.opts.OnRemove = func(key []byte, _ readthrough.RemoveReason) {
		<-opened
		if string(key) == "parent" {
			_ = n.Delete(ctx, []byte("child")) // the test waits for its effect
		}
	}
	n = w.node()
	close(opened)

	n.want("parent", "parent@0")
	writer.want("child", "child@0")
	w.must(writer.Delete(ctx, []byte("parent")))
	writer.awaitGone("child")

	n.want("k", "k@0")
	writer.want("k", "k@0")
	for info := range n.Keys() {
		w.must(n.Delete(ctx, info.Key))
	}
	writer.awaitGone("k")
}

func TestCloseAmidTraffic(t *testing.T) {
	w := newWorld(t)
	n, other := w.node(), w.node()
	g := w.origin.hold("paused")
	paused := n.readLater("paused")
	<-g.reached

	var calls atomic.Int64
	var traffic sync.WaitGroup
	for worker, call := range []func(key []byte) error{
		func(key []byte) error { _, err := n.Get(ctx, key); return err },
		func(key []byte) error { _, err := n.Refresh(ctx, key); return err },
		func(key []byte) error { return n.Set(ctx, key, key) },
		func(key []byte) error { return n.Delete(ctx, key) },
	} {
		traffic.Go(func() {
			for i := 0; ; i++ {
				err := call(fmt.Append(nil, worker, "/", i))
				calls.Add(1)
				if errors.Is(err, readthrough.ErrClosed) {
					return
				}
				if err != nil {
					t.Errorf("worker %d: %v", worker, err)
					return
				}
			}
		})
	}
	w.eventually("there is traffic", func() bool { return calls.Load() > 50 })
	for range 2 {
		traffic.Go(func() {
			if err := n.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	traffic.Wait()
	if got := <-paused; !strings.Contains(got, readthrough.ErrClosed.Error()) {
		t.Errorf("the paused read got %q", got)
	}
	other.want("paused", "paused@0")
}
