package fleet_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

// wantNoLookups checks that misses are answered without a call to Redis, and so without a timeout.
func (n *node) wantNoLookups() {
	n.w.Helper()
	before, start := n.wire.lookups.Load(), time.Now()
	for _, key := range manyKeys(200) {
		n.want(string(key), string(key)+"@0")
	}
	probes := 2 + int64(time.Since(start)/brief)
	if calls := n.wire.lookups.Load() - before; calls > probes {
		n.w.Fatalf("200 misses made %d calls to Redis", calls)
	}
}

// wantSharing checks that n's loads reach Redis again.
func (n *node) wantSharing() {
	n.w.Helper()
	var loaded []string
	n.w.eventually("loads are shared", func() bool {
		key := time.Now().String()
		if got := n.read(key); !strings.HasPrefix(got, key+"@0") {
			n.w.Fatalf("read %q: got %.100q", key, got)
		}
		loaded = append(loaded, key)
		return slices.ContainsFunc(loaded, func(key string) bool {
			return n.w.admin.Do(ctx, n.w.admin.B().Get().Key(recordKey(key)).Build()).Error() == nil
		})
	})
}

func TestAFrozenRedisIsNotAnOutage(t *testing.T) {
	w := newWorld(t)
	w.cfg.Timeout = brief
	a, b := w.node(), w.node()
	b.want("k", "k@0")
	b.want("kept", "kept@0")
	w.redis.Freeze(t)

	a.want("first", "first@0") // pays the one timeout
	a.awaitLink(false)
	a.wantNoLookups()
	b.awaitLink(false) // which has asked for nothing
	b.wantNoLookups()
	w.origin.bump("k")
	if err := a.Delete(ctx, []byte("k")); !errors.Is(err, fleet.ErrUnpublished) {
		t.Fatal(err)
	}
	w.must(w.nodeWithoutRedis().Close())

	w.redis.Thaw(t)
	b.awaitGone("k")
	b.wantGap(false)
	a.wantSharing()
}

// nodeWithoutRedis opens a node on a client that is there already, and reads from it.
func (w *world) nodeWithoutRedis() *node {
	w.Helper()
	n := &node{w: w, dir: w.TempDir(), wire: &wire{Client: w.admin}}
	n.open()
	n.wantNoLookups()
	return n
}

func TestAFrozenShardStopsSharingButNotInvalidation(t *testing.T) {
	t.Parallel()
	servers := redistest.StartCluster(t)
	w := worldOn(t, servers[0])
	w.cfg.Timeout = brief
	a, b := w.node(), w.node()
	b.want("k", "k@0")
	key := "x"
	for shardOf(w, recordKey(key)) == shardOf(w, logKey) {
		key += "x"
	}
	frozen := servers[shardOf(w, recordKey(key))]
	frozen.Freeze(t)

	a.want(key, key+"@0")
	a.awaitLink(false)
	a.wantNoLookups()
	w.eventually("a write succeeds", func() bool { return a.Set(ctx, []byte("k"), []byte("set")) == nil })
	b.awaitGone("k")
	frozen.Thaw(t)
	a.wantSharing()
}

func TestRedisMayBeDownAtStart(t *testing.T) {
	w := newWorld(t)
	n := w.node()
	n.want("kept", "kept@0")
	n.want("k", "k@0")
	w.must(n.Close())
	w.origin.bump("k")
	writer := w.node()
	w.must(errors.Join(writer.Delete(ctx, []byte("k")), writer.Close()))
	w.redis.Do(t, "SAVE")
	w.redis.Kill()

	var client rueidis.Client
	w.cfg.Connect = func() (_ rueidis.Client, err error) {
		client, err = w.redis.Connect()
		return client, err
	}
	var err error
	n.Cache, err = fleet.Open(n.dir, w.store, &w.opts, w.cfg)
	w.must(err)
	defer n.Close()
	n.want("k", "k@0")
	n.want("new", "new@0")
	if s := n.LinkStats(); s.Connected || s.LastError == "" {
		t.Errorf("%+v", s)
	}

	w.redis.Restart(t)
	n.awaitLink(true)
	n.wantGap(false)
	n.wantSharing()
	w.must(n.Close())
	if err := client.Do(ctx, client.B().Ping().Build()).Error(); !errors.Is(err, rueidis.ErrClosing) {
		t.Errorf("the client after Close: %v", err)
	}
}

func TestWhatWasLoadedBeforeTheFirstContactIsDropped(t *testing.T) {
	w := newWorld(t)
	n := &node{w: w, dir: t.TempDir(), wire: &wire{Client: w.admin}}
	n.wire.cut.Store(true)
	n.open()
	n.want("k", "k@0")
	w.must(n.Close())
	n.open()
	n.wantHeld("k", true)
	n.mend()
	n.wantHeld("k", false)
}

func TestMaxOfflineBoundsTheTrustInLocalEntries(t *testing.T) {
	w := newWorld(t)
	w.cfg.Timeout, w.cfg.MaxOffline = brief, 2*time.Second
	n := w.node()
	n.want("k", "k@0")
	start := time.Now()
	w.eventually("there has been contact for longer than MaxOffline", func() bool {
		return time.Since(start)-n.LinkStats().SinceContact > w.cfg.MaxOffline
	})
	n.wantHeld("k", true) // silence from a Redis that answers is contact

	n.cut()
	for drops := int64(1); drops <= 2; drops++ {
		n.want("k", "k@0")
		w.eventually("the entries are dropped", func() bool { return n.LinkStats().OfflineDrops == drops })
		if n.wantHeld("k", false); n.LinkStats().SinceContact < time.Duration(drops)*w.cfg.MaxOffline {
			t.Fatalf("too early: %+v", n.LinkStats())
		}
	}
}

func TestMaxOfflineHoldsAcrossARestart(t *testing.T) {
	w := newWorld(t)
	n := w.node()
	n.want("k", "k@0")
	w.cfg.Timeout = 250 * time.Millisecond
	reopen := func(bound time.Duration) {
		w.must(n.Close())
		n.wire.cut.Store(true)
		w.cfg.MaxOffline = bound
		n.open()
	}
	w.eventually("the last contact is a second ago", func() bool { return n.LinkStats().SinceContact > time.Second })
	reopen(time.Hour)
	n.wantHeld("k", true)
	reopen(time.Second) // the run in between had no contact, and renewed no trust
	n.wantHeld("k", false)
}

func TestEvictionByRedisCostsOnlyLoads(t *testing.T) {
	t.Parallel()
	w := worldOn(t, redistest.Start(t, "--maxmemory", "4mb", "--maxmemory-policy", "volatile-lru"))
	w.opts.AsyncInvalidation = true
	a, b, keys := w.node(), w.node(), manyKeys(100)
	for _, key := range keys {
		w.must(a.Set(ctx, key, make([]byte, 64<<10)))
	}
	c := w.node()
	for _, key := range keys {
		if got := c.read(string(key)); len(got) != 64<<10 && got != string(key)+"@0" {
			t.Fatalf("%s: %.100q", key, got)
		}
	}
	if s := c.LinkStats(); s.SharedHits == 0 || s.StoreLoads == 0 || b.LinkStats().Gaps != 0 {
		t.Fatalf("%+v, %+v", s, b.LinkStats())
	}
}
