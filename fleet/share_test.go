package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
)

func TestOneLoadPerFleet(t *testing.T) {
	everywhere(t, func(w *world) {
		nodes, keys := []*node{w.node(), w.node(), w.node()}, manyKeys(100)
		var wg sync.WaitGroup
		for _, n := range nodes {
			wg.Go(func() {
				for _, key := range keys {
					if got := n.read(string(key)); got != string(key)+"@0" {
						w.Errorf("read %s: %s", key, got)
					}
				}
			})
		}
		wg.Wait()
		var shared, loads int64
		for _, n := range nodes {
			shared, loads = shared+n.LinkStats().SharedHits, loads+n.LinkStats().StoreLoads
		}
		if shared != 200 || loads != 100 {
			w.Errorf("%d shared hits and %d loads, want 200 and 100", shared, loads)
		}
		for _, key := range keys {
			w.wantLoads(string(key), 1)
			if ttl, _ := w.do("PTTL", recordKey(string(key))).AsInt64(); ttl <= 0 || ttl > time.Hour.Milliseconds() {
				w.Fatalf("the record of %s has a TTL of %d ms", key, ttl)
			}
		}
		for addr, server := range w.admin.Nodes() {
			if n, _ := server.Do(ctx, server.B().Dbsize().Build()).AsInt64(); n < 10 {
				w.Errorf("%s holds only %d keys", addr, n)
			}
		}
	})
}

func TestALiveHolderKeepsItsLease(t *testing.T) {
	w := newWorld(t)
	w.cfg.Lease = 1500 * time.Millisecond
	a, b, g := w.node(), w.node(), w.origin.hold("k")
	first := a.readLater("k")
	<-g.reached
	second := b.readLater("k")
	w.eventually("the first term of the lease is over", func() bool { return a.wire.renewals.Load() > 4 })
	g.open()
	if x, y := <-first, <-second; x != "k@0" || y != x || b.LinkStats().LeaseWaits != 1 {
		t.Fatalf("got %q and %q, with %+v", x, y, b.LinkStats())
	}
	w.wantLoads("k", 1)
}

func TestAHolderThatClosesHandsOver(t *testing.T) {
	w := newWorld(t)
	a, b, g := w.node(), w.node(), w.origin.hold("k")
	a.readLater("k")
	<-g.reached
	waiting := b.readLater("k")
	w.must(a.Close())
	if got := <-waiting; got != "k@0" {
		t.Fatal(got)
	}
}

// awaitRedisClock waits until Redis's clock, on which ages are measured, has moved on by d.
func (w *world) awaitRedisClock(d time.Duration) {
	now := func() time.Time {
		reply, err := w.admin.Do(ctx, w.admin.B().Time().Build()).AsIntSlice()
		w.must(err)
		return time.Unix(reply[0], reply[1]*1000)
	}
	start := now()
	w.eventually("Redis's clock has moved on", func() bool { return now().Sub(start) >= d })
}

func TestInvalidateOnlyKeepsValuesOutOfRedis(t *testing.T) {
	w := newWorld(t)
	sharing := w.node()
	w.cfg.InvalidateOnly = true
	a, b := w.node(), w.node()
	for _, write := range writes {
		b.read("p/k")
		w.must(write(a))
		b.awaitGone("p/k")
	}
	w.must(a.Set(ctx, []byte("set"), []byte("mine")))
	a.want("set", "mine")
	for _, n := range []*node{b, sharing} {
		n.catchUp()
		n.want("set", "set@0") // and waits for no record
	}
	w.record("set")
	w.node().want("set", "set@0")
	w.wantLoads("set", 3)
	keys, _ := w.redis.Do(t, "KEYS", "*").AsStrSlice()
	if lookups := a.wire.lookups.Load() + b.wire.lookups.Load(); lookups != 0 || len(keys) != 2 {
		t.Errorf("%d commands on records, and Redis has the keys %q", lookups, keys)
	}
}

func TestLifetimesMetadataAndAbsenceTravel(t *testing.T) {
	w := newWorld(t)
	var loads atomic.Int64
	w.store = loaderFunc(func(_ context.Context, req readthrough.Request) (resp readthrough.Response, err error) {
		loads.Add(1)
		resp.Entry = readthrough.Entry{Value: []byte{}, Metadata: req.Key, Age: time.Minute, StaleIfError: 3 * time.Hour}
		if string(req.Key) == "absent" {
			err = readthrough.ErrNotFound
		}
		return resp, err
	})
	w.opts.TTL, w.opts.NotFoundTTL, w.opts.TTLJitter = 4*time.Hour, time.Hour, 0.5
	a := w.node()
	w.opts.TTL, w.opts.NotFoundTTL, w.opts.StaleWhileRevalidate = time.Second, 0, time.Hour
	b := w.node()

	for key, wantErr := range map[string]error{"empty": nil, "absent": readthrough.ErrNotFound} {
		first, errA := a.Lookup(ctx, []byte{}, []byte(key))
		w.record(key)
		const pause = 100 * time.Millisecond
		w.awaitRedisClock(pause)
		second, errB := b.Lookup(ctx, []byte{}, []byte(key))
		if !errors.Is(errA, wantErr) || !errors.Is(errB, wantErr) || string(second.Metadata) != key {
			t.Fatalf("%s: %v, %v, %+v", key, errA, errB, second)
		}
		if second.Age < time.Minute+pause || second.Age > 2*time.Minute {
			t.Errorf("%s: the age is %v, %v after it was a minute", key, second.Age, pause)
		}
		if first.TTL < 30*time.Minute || first.TTL%time.Hour == 0 {
			t.Errorf("%s: the TTL is %v, want one with jitter", key, first.TTL)
		}
		if first.Age = second.Age; !reflect.DeepEqual(first, second) {
			t.Errorf("%s:\n%+v on one node,\n%+v on the other", key, first, second)
		}
	}
	if loads.Load() != 2 {
		t.Errorf("%d loads, want 2", loads.Load())
	}
}

func TestARecordThatIsLateDoesNotGetYounger(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	g := holdAt(&a.wire.records)
	a.want("k", "k@0")
	const delay = 200 * time.Millisecond
	w.awaitRedisClock(delay)
	g.open()
	if r, err := b.Lookup(ctx, nil, []byte("k")); err != nil || r.Age < delay {
		t.Fatalf("got %+v, %v; want an age of %v or more", r, err, delay)
	}
	w.wantLoads("k", 1)
}

func TestOneNodeRevalidatesForAll(t *testing.T) {
	w := newWorld(t)
	var loads, refreshes atomic.Int64
	w.store = loaderFunc(func(_ context.Context, req readthrough.Request) (readthrough.Response, error) {
		if req.Refresh && string(req.Metadata) == "etag" {
			refreshes.Add(1)
			return readthrough.Response{NotModified: true, Entry: readthrough.Entry{TTL: time.Hour}}, nil
		}
		loads.Add(1)
		return readthrough.Response{Entry: readthrough.Entry{Value: []byte("v"), Metadata: []byte("etag"), TTL: 50 * time.Millisecond}}, nil
	})
	a, cold := w.node(), w.node()
	a.want("k", "v")
	w.eventually("the entry is refreshed", func() bool { return a.read("k") == "v" && refreshes.Load() > 0 })
	w.eventually("the refresh is shared", func() bool {
		ttl, _ := w.do("PTTL", recordKey("k")).AsInt64()
		return ttl > 1000
	})
	r, err := cold.Lookup(ctx, nil, []byte("k"))
	if err != nil || string(r.Value) != "v" || string(r.Metadata) != "etag" || r.TTL != time.Hour || loads.Load() != 1 || refreshes.Load() != 1 {
		t.Fatalf("got %+v, %v after %d loads and %d refreshes", r, err, loads.Load(), refreshes.Load())
	}
}

// The first load ends once the others wait for it. Theirs end only when both have begun.
func TestWhatCannotBeSharedIsLoadedSideBySide(t *testing.T) {
	t.Parallel()
	errOrigin := errors.New("the origin failed")
	small := readthrough.Entry{Value: []byte("v")}
	for name, tc := range map[string]struct {
		resp readthrough.Response
		err  error
	}{
		"NoCache":     {resp: readthrough.Response{Entry: small, NoCache: true}},
		"Unshareable": {resp: readthrough.Response{Entry: small, Unshareable: true}},
		"stale":       {resp: readthrough.Response{Entry: readthrough.Entry{Value: []byte("v"), TTL: readthrough.None}}},
		"large":       {resp: readthrough.Response{Entry: readthrough.Entry{Value: make([]byte, 1<<20+1)}}},
		"metadata":    {resp: readthrough.Response{Entry: readthrough.Entry{Value: []byte("v"), Metadata: make([]byte, 70000)}}},
		"absent":      {err: readthrough.ErrNotFound},
		"no value":    {err: readthrough.ErrNoValue},
		"error":       {err: errOrigin},
		"panic":       {err: errOrigin},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			var loads atomic.Int64
			first, rest := newGate(), newGate()
			w.store = loaderFunc(func(ctx context.Context, _ readthrough.Request) (readthrough.Response, error) {
				g := rest
				if loads.Add(1) == 1 {
					g = first
				}
				_ = g.pass(ctx)
				switch name {
				case "panic":
					panic(tc.err)
				case "no value":
					return tc.resp, nil
				}
				return tc.resp, tc.err
			})
			var wg sync.WaitGroup
			for i, n := range []*node{w.node(), w.node(), w.node()} {
				wg.Go(func() {
					value, err := n.Get(ctx, []byte("k"))
					if panicked := name == "panic" && err != nil; !panicked && !errors.Is(err, tc.err) || len(value) != len(tc.resp.Value) {
						t.Errorf("got %d bytes and %v", len(value), err)
					}
				})
				<-first.reached
				w.eventually("the node waits", func() bool { return i == 0 || n.LinkStats().LeaseWaits == 1 })
			}
			first.open()
			w.eventually("both load", func() bool { return loads.Load() == 3 })
			rest.open()
			wg.Wait()
			if w.do("GET", recordKey("k")).Error() == nil {
				t.Error("the answer reached Redis")
			}
		})
	}
}

// A batchOrigin says "absent" of many/0, and leaves many/1 to the error of the batch.
type batchOrigin struct {
	*origin
	batches atomic.Int64
	gate    *gate
}

func (o *batchOrigin) LoadMany(ctx context.Context, reqs []readthrough.Request, answer func(int, readthrough.Response, error)) error {
	if o.batches.Add(1) == 1 {
		_ = o.gate.pass(ctx)
	}
	for i, req := range reqs {
		value, err := o.Get(ctx, req.Key)
		switch string(req.Key) {
		case "many/0":
			answer(i, readthrough.Response{}, readthrough.ErrNotFound)
		case "many/1":
		default:
			answer(i, readthrough.Response{Entry: readthrough.Entry{Value: value}}, err)
		}
	}
	return errCut
}

func TestBatchesShareTheirLoads(t *testing.T) {
	everywhere(t, func(w *world) {
		store := &batchOrigin{origin: w.origin, gate: newGate()}
		w.store, w.opts.NotFoundTTL = store, time.Hour
		a, b, keys := w.node(), w.node(), manyKeys(600)
		var wg sync.WaitGroup
		getMany := func(n *node, keys [][]byte) {
			results, errs := n.GetMany(ctx, keys...)
			if !errors.Is(errs[0], readthrough.ErrNotFound) || !errors.Is(errs[1], errCut) {
				w.Errorf("got %v and %v, want an absence and a failure", errs[0], errs[1])
			}
			for i := 2; i < len(keys); i++ {
				if errs[i] != nil || string(results[i].Value) != string(keys[i])+"@0" {
					w.Errorf("%s: %q, %v", keys[i], results[i].Value, errs[i])
				}
			}
		}
		wg.Go(func() { getMany(a, keys[:300]) })
		<-store.gate.reached
		wg.Go(func() { getMany(b, keys) })
		w.eventually("b loads its half while it waits for a's", func() bool { return w.origin.loadsOf("many/599") == 1 })
		store.gate.open()
		wg.Wait()
		w.wantLoads("many/0", 1)
		w.wantLoads("many/1", 2)
		for _, key := range keys[2:] {
			w.wantLoads(string(key), 1)
		}
		if n := store.batches.Load(); n != 3 {
			w.Errorf("%d batches, want one for each half and one for the failed key", n)
		}
	})
}

func TestWithoutAStoreTheFleetServesWhatWasSet(t *testing.T) {
	w := newWorld(t)
	w.store, w.opts.NotFoundTTL = nil, time.Hour
	a, b := w.node(), w.node()
	if _, err := b.Get(ctx, []byte("k")); !errors.Is(err, readthrough.ErrNotFound) || b.Stats().NumItems != 0 {
		t.Fatalf("got %v, and %d entries", err, b.Stats().NumItems)
	}
	w.must(a.Set(ctx, []byte("k"), []byte("v")))
	b.want("k", "v")
}

func TestABadRecordIsReplaced(t *testing.T) {
	w := newWorld(t)
	a, b, c := w.node(), w.node(), w.node()
	a.want("other", "other@0")
	for key, spoil := range map[string]func(record string) string{
		"flipped":   func(r string) string { return r[:len(r)-1] + "!" },
		"truncated": func(r string) string { return r[:30] },
		"tiny":      func(string) string { return "x" },
		"text":      func(string) string { return strings.Repeat("text", 50) },
		"another's": func(string) string { return w.record("other") },
	} {
		a.want(key, key+"@0")
		w.do("SET", recordKey(key), spoil(w.record(key)))
		b.want(key, key+"@0")
		c.want(key, key+"@0")
		w.wantLoads(key, 2)
	}
	w.do("LPUSH", recordKey("list"), "x")
	a.want("list", "list@0")
}

type openCloser struct {
	readthrough.Store
	calls   []string
	openErr error
}

func (s *openCloser) Open() error  { s.calls = append(s.calls, "open"); return s.openErr }
func (s *openCloser) Close() error { s.calls = append(s.calls, "close"); return nil }

func TestTheStoreIsOpenedAndClosed(t *testing.T) {
	w := newWorld(t)
	store := &openCloser{Store: w.origin}
	w.store = store
	n := w.node()
	w.must(n.Close())
	w.must(n.Close())
	store.openErr, w.cfg.Client = errCut, w.admin
	_, err := fleet.Open(n.dir, store, &w.opts, w.cfg)
	if got := fmt.Sprint(store.calls); got != "[open close open]" || !errors.Is(err, errCut) {
		t.Fatal(got, err)
	}
}

func TestTheStoreGetsTheReadsContextAndMayReadTheCache(t *testing.T) {
	w := newWorld(t)
	type name struct{}
	var n *node
	w.opts.MaxLoads = 1
	w.store = readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		if string(key) == "outer" {
			return n.Get(ctx, []byte("inner"))
		}
		return fmt.Append(nil, ctx.Value(name{})), nil
	})
	n = w.node()
	if value, err := n.Get(context.WithValue(ctx, name{}, "mine"), []byte("outer")); string(value) != "mine" {
		t.Fatal(value, err)
	}
}
