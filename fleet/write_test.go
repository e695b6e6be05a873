package fleet_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
)

// eachWrite runs test once for each kind of write, on a fleet of its own.
func eachWrite(t *testing.T, test func(w *world, write func(*node) error)) {
	t.Parallel()
	for name, write := range writes {
		t.Run(name, func(t *testing.T) { test(newWorld(t), write) })
	}
}

func TestWritesReachEveryNode(t *testing.T) {
	everywhere(t, func(w *world) {
		writer, holder := w.node(), w.node()
		for name, write := range writes {
			w.must(writer.Empty(ctx))
			w.origin.versions["p/k"] = 0
			holder.catchUp()
			holder.want("p/k", "p/k@0")
			holder.want("p", "p@0")
			w.origin.bump("p/k")

			w.must(write(writer)) // which does not hold the key
			writer.want("p/k", "p/k@1")
			holder.catchUp()
			holder.wantHeld("p", name != "Empty")
			holder.want("p/k", "p/k@1")
		}
	})
}

func TestASlowLoadCannotPutAnOlderValueBack(t *testing.T) {
	everywhere(t, func(w *world) {
		slow, writer := w.node(), w.node()
		for name, write := range writes {
			w.must(slow.Empty(ctx))
			w.origin.versions["p/k"] = 0
			load, events := w.origin.hold("p/k"), holdAt(&slow.wire.events)
			old := slow.readLater("p/k")
			<-load.reached
			w.origin.bump("p/k")
			w.must(write(writer))

			// The slow node knows nothing of the write, and its record is the last to reach Redis.
			w.do("DEL", recordKey("p/k"))
			load.open()
			if got := <-old; got != "p/k@0" {
				w.Fatalf("%s: the slow load gave %q", name, got)
			}
			w.record("p/k")
			w.node().want("p/k", "p/k@1")
			writer.want("p/k", "p/k@1")
			events.open()
			slow.catchUp()
			slow.want("p/k", "p/k@1")
		}
	})
}

func TestNobodyWaitsForALoadThatWasOvertaken(t *testing.T) {
	eachWrite(t, func(w *world, write func(*node) error) {
		slow, writer, load := w.node(), w.node(), w.origin.hold("p/k")
		old := slow.readLater("p/k")
		<-load.reached
		w.origin.bump("p/k")
		w.must(write(writer))
		writer.want("p/k", "p/k@1")
		w.record("p/k")
		load.open()
		<-old
		w.must(slow.Close()) // its record has reached Redis

		loads := w.origin.loadsOf("p/k")
		w.node().want("p/k", "p/k@1")
		w.wantLoads("p/k", loads)
	})
}

func TestALaggingNodeWaitsForTheEventBehindARecord(t *testing.T) {
	w := newWorld(t)
	writer, lagging := w.node(), w.node()
	events := holdAt(&lagging.wire.events)
	w.must(writer.Set(ctx, []byte("k"), []byte("set")))
	got := lagging.readLater("k")
	w.eventually("it has looked thrice", func() bool { return lagging.wire.lookups.Load() >= 4 })
	events.open()
	if value := <-got; value != "set" {
		t.Fatal(value)
	}
}

func TestReadersWaitForTheRecordOfASet(t *testing.T) {
	w := newWorld(t)
	writer, reader := w.node(), w.node()
	reader.want("k", "k@0")
	record, done := holdAt(&writer.wire.records), make(chan error)
	go func() { done <- writer.Set(ctx, []byte("k"), []byte("set")) }()
	reader.awaitGone("k")
	before, got := reader.wire.lookups.Load(), reader.readLater("k")
	w.eventually("it has looked twice", func() bool { return reader.wire.lookups.Load() >= before+2 })
	record.open()
	if w.must(<-done); <-got != "set" {
		t.Fatal("the reader went to the Store")
	}
}

func TestNobodyWaitsForASetThatHasExpired(t *testing.T) {
	w := newWorld(t)
	writer, reader := w.node(), w.node()
	w.must(writer.SetEntry(ctx, []byte("k"), readthrough.Entry{Value: []byte("set"), TTL: 20 * time.Millisecond}))
	reader.catchUp()
	w.eventually("the record has expired", func() bool { return w.do("GET", recordKey("k")).Error() != nil })
	reader.want("k", "k@0")
}

func TestOfTwoSetsTheLaterEventWinsThoughItsRecordComesFirst(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	record, done := holdAt(&a.wire.records), make(chan error)
	go func() { done <- a.Set(ctx, []byte("k"), []byte("first")) }()
	<-record.reached
	w.must(b.Set(ctx, []byte("k"), []byte("second")))
	record.open()
	w.must(<-done)
	for _, n := range []*node{a, b, w.node()} {
		n.catchUp()
		n.want("k", "second")
	}
}

func TestRacingSetsEndTheSameEverywhere(t *testing.T) {
	everywhere(t, func(w *world) {
		w.opts.AsyncInvalidation = true
		nodes := []*node{w.node(), w.node(), w.node()}
		for round := range 15 {
			var wg sync.WaitGroup
			for i := range 6 {
				wg.Go(func() {
					if err := nodes[i%3].Set(ctx, []byte("k"), fmt.Appendf(nil, "%d.%d", round, i)); err != nil {
						w.Error(err)
					}
				})
			}
			wg.Wait()
			for _, n := range nodes {
				n.catchUp()
				n.want("k", nodes[0].read("k"))
			}
		}
		w.wantLoads("k", 0)
	})
}

// The value skips Redis, so nothing could bring it back.
func TestANodesOwnEventsDoNotUndoItsLaterSet(t *testing.T) {
	eachWrite(t, func(w *world, write func(*node) error) {
		w.cfg.MaxSharedBytes = 5
		n := w.node()
		set := func() {
			w.Helper()
			w.must(n.Set(ctx, []byte("p/k"), []byte("too large to share")))
			n.catchUp()
			n.want("p/k", "too large to share")
		}
		w.must(write(n))
		set()

		n.cut()
		_ = write(n)
		retry := holdAt(&n.wire.publish)
		n.wire.cut.Store(false)
		<-retry.reached
		time.AfterFunc(brief, retry.open) // a Set that did not wait for it would be done by then
		set()
		n.mend()
		n.want("p/k", "too large to share")

		w.must(n.Close())
		n.open()
		n.want("p/k", "too large to share")
	})
}

func TestARefusedSetStillInvalidatesEverywhere(t *testing.T) {
	w := newWorld(t)
	w.opts.MaxValueBytes = 100
	a, b := w.node(), w.node()
	a.want("k", "k@0")
	b.want("k", "k@0")
	w.origin.bump("k")
	if err := a.Set(ctx, []byte("k"), make([]byte, 101)); !errors.Is(err, readthrough.ErrValueTooLarge) || errors.Is(err, fleet.ErrUnpublished) {
		t.Fatal(err)
	}
	a.want("k", "k@1")
	b.catchUp()
	b.want("k", "k@1")
}

func TestAnyBytesMakeAKey(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.node(), w.node()
		for _, key := range [][]byte{{0}, []byte("{}*\r\n\xff"), bytes.Repeat([]byte{0xfe}, readthrough.MaxKeyBytes)} {
			w.must(a.Set(ctx, key, key))
			b.catchUp()
			b.want(string(key), string(key))
			w.must(a.DeletePrefix(ctx, key))
			b.catchUp()
			b.want(string(key), string(key)+"@0")
		}
	})
}

func TestALongDeleteArrivesWhole(t *testing.T) {
	w := newWorld(t)
	a, b, keys := w.node(), w.node(), manyKeys(700)
	b.GetMany(ctx, keys...)
	b.want("kept", "kept@0")
	w.must(a.Delete(ctx, keys...))
	b.catchUp()
	if items, s := b.Stats().NumItems, b.LinkStats(); items != 1 || s.Applied != 701 || a.LinkStats().Published != 700 {
		t.Fatalf("%d entries, %+v", items, s)
	}
}

func TestAnUnpublishedWriteHoldsHereAndIsRetried(t *testing.T) {
	for _, restart := range []bool{false, true} {
		t.Run(fmt.Sprint("restart=", restart), func(t *testing.T) {
			eachWrite(t, func(w *world, write func(*node) error) {
				a, b := w.node(), w.node()
				a.want("p/k", "p/k@0")
				b.want("p/k", "p/k@0")
				w.origin.bump("p/k")
				a.cut()
				if err := write(a); !errors.Is(err, fleet.ErrUnpublished) || a.LinkStats().Unpublished == 0 {
					w.Fatalf("got %v, %+v", err, a.LinkStats())
				}
				if restart {
					w.must(a.Close())
					a.open()
				}
				a.want("p/k", "p/k@1")
				a.mend()
				a.want("p/k", "p/k@1")
				b.catchUp()
				b.want("p/k", "p/k@1")
			})
		})
	}
}

func TestRedisIsNotReadWhileItRefusesTheWrite(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	a.want("k", "k@0")
	b.want("k", "k@0")
	w.origin.bump("k")
	w.redis.Do(t, "ACL", "SETUSER", "default", "-xadd")
	if err := a.Delete(ctx, []byte("k")); !errors.Is(err, fleet.ErrUnpublished) || !a.LinkStats().Connected {
		t.Fatalf("got %v, %+v", err, a.LinkStats())
	}
	a.want("k", "k@1")
	b.want("new", "new@0")
	w.redis.Do(t, "ACL", "SETUSER", "default", "+xadd")
	b.awaitGone("k")
	b.want("k", "k@1")
}

func TestACancelledWriteIsNotLost(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	a.want("k", "k@0")
	b.want("k", "k@0")
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	if err := a.Delete(cancelled, []byte("k")); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	a.wantHeld("k", false)
	b.awaitGone("k")
}

func TestAFullBacklogBecomesAnEmpty(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	b.want("k", "k@0")
	a.cut()
	for _, tc := range [][2]int{{16384, 16384}, {16385, 1}, {10, 1}} {
		if err := a.Delete(ctx, manyKeys(tc[0])...); err == nil || a.LinkStats().Unpublished != int64(tc[1]) {
			t.Fatalf("after %d keys: %v, %+v", tc[0], err, a.LinkStats())
		}
	}
	a.mend()
	b.awaitGone("k")
}

func TestAStalledDiskFailsAWriteThatStillReachesTheFleet(t *testing.T) {
	w := newWorld(t)
	other := w.node()
	var stall atomic.Pointer[gate]
	w.hooks.Warm.StallTime = 50 * time.Millisecond
	w.hooks.Warm.Fault = func(string) error { return stall.Load().pass(ctx) }
	n := w.node()
	n.want("k", "k@0")
	other.want("k", "k@0")
	w.eventually("the entry is on disk", func() bool { return n.Sync(ctx) == nil })

	g := holdAt(&stall)
	err := n.Delete(ctx, []byte("k"))
	g.open()
	if err == nil || errors.Is(err, fleet.ErrUnpublished) {
		t.Errorf("Delete: %v", err)
	}
	n.wantHeld("k", false)
	other.awaitGone("k")
	w.eventually("the disk has recovered", func() bool { return n.Sync(ctx) == nil })
}
