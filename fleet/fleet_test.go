package fleet_test

import (
	"errors"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

func TestItHasEveryMethodOfTheLocalCacheAndNoWayAround(t *testing.T) {
	local, shared := reflect.ValueOf(new(readthrough.Cache)), reflect.ValueOf(new(fleet.Cache))
	for method, want := range local.Methods() {
		if got := shared.MethodByName(method.Name); !got.IsValid() || got.Type() != want.Type() {
			t.Errorf("fleet.Cache lacks %s %v", method.Name, want.Type())
		}
	}
	for field := range shared.Type().Elem().Fields() {
		if field.IsExported() || field.Anonymous {
			t.Errorf("field %s can be reached from outside", field.Name)
		}
	}
}

// It runs alone, for AllocsPerRun counts the whole process.
func TestALocalHitTouchesNeitherNetworkNorHeap(t *testing.T) {
	w := worldOn(t, redistest.Start(t))
	n, key, dst := w.node(), []byte("k"), make([]byte, 0, 64)
	w.must(n.Set(ctx, key, []byte("v")))
	before := n.wire.lookups.Load()
	allocs := testing.AllocsPerRun(1000, func() {
		if value, err := n.AppendValue(ctx, dst, key); err != nil || string(value) != "v" {
			t.Fatal(value, err)
		}
	})
	// The race detector makes sync.Pool drop a share of what it gets, which AllocsPerRun rounds down.
	allocs += testing.AllocsPerRun(1000, func() {
		b, err := n.GetBuffer(ctx, key)
		if err != nil || string(b.Bytes()) != "v" {
			t.Fatal(err)
		}
		b.Close()
	})
	if commands := n.wire.lookups.Load() - before; allocs != 0 || commands != 0 {
		t.Fatalf("%v allocations a hit, and %d commands", allocs, commands)
	}
}

func TestTheLocalViewsSeeThisNodeOnly(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	a.want("k", "k@0")
	w.record("k")
	if _, err := b.Peek([]byte("k")); !errors.Is(err, readthrough.ErrNotFound) || b.Contains([]byte("k")) {
		t.Errorf("Peek on the other node: %v", err)
	}
	var keys []string
	for info := range a.Keys() {
		keys = append(keys, string(info.Key))
	}
	if before := a.ResetStats(); len(keys) != 1 || before.Misses != 1 || a.Stats().Misses != 0 || a.TotalStats().Misses != 1 || a.LinkStats().StoreLoads != 1 {
		t.Errorf("keys %q, stats %+v, %+v", keys, before, a.LinkStats())
	}
}

func TestBadSettingsAreRefusedByName(t *testing.T) {
	t.Parallel()
	connect := func() (rueidis.Client, error) { return nil, errCut }
	for _, tc := range []struct {
		name string
		cfg  fleet.Config
		opts readthrough.Options
	}{
		{name: "Namespace"},
		{name: "Namespace", cfg: fleet.Config{Namespace: "a{b}c"}},
		{name: "Namespace", cfg: fleet.Config{Namespace: strings.Repeat("n", 65)}},
		{name: "Connect", cfg: fleet.Config{Client: &wire{}}},
		{name: "Timeout", cfg: fleet.Config{Timeout: -1}},
		{name: "Lease", cfg: fleet.Config{Lease: time.Microsecond}},
		{name: "MaxOffline", cfg: fleet.Config{MaxOffline: 3 * time.Second}},
		{name: "MaxOffline", cfg: fleet.Config{MaxOffline: -time.Hour}},
		{name: "SharedTTL", cfg: fleet.Config{SharedTTL: -1}},
		{name: "MaxSharedBytes", cfg: fleet.Config{MaxSharedBytes: 1 << 30}},
		{name: "StreamLength", cfg: fleet.Config{StreamLength: 10}},
		{name: "TTLJitter", opts: readthrough.Options{TTLJitter: math.NaN()}},
		{name: "TTL", opts: readthrough.Options{TTL: -1}},
	} {
		if tc.cfg.Connect = connect; tc.name != "Namespace" {
			tc.cfg.Namespace = "test"
		}
		dir := t.TempDir()
		_, err := fleet.Open(dir, nil, &tc.opts, tc.cfg)
		if files, _ := os.ReadDir(dir); err == nil || !strings.Contains(err.Error(), tc.name) || len(files) > 0 {
			t.Errorf("%s: got %v, and %d files", tc.name, err, len(files))
		}
	}
}

func TestBadWritesAreRefusedBeforeTheyArePublished(t *testing.T) {
	w := newWorld(t)
	n, long := w.node(), make([]byte, readthrough.MaxKeyBytes+1)
	n.want("k", "k@0")
	for i, tc := range []struct{ got, want error }{
		{n.Set(ctx, nil, []byte("v")), readthrough.ErrNoKey},
		{n.Set(ctx, []byte("k"), nil), readthrough.ErrNoValue},
		{n.Delete(ctx, []byte("k"), long), readthrough.ErrKeyTooLarge},
		{n.DeletePrefix(ctx, nil), readthrough.ErrNoKey},
		{n.Delete(ctx), nil},
	} {
		if !errors.Is(tc.got, tc.want) {
			t.Errorf("case %d: got %v, want %v", i, tc.got, tc.want)
		}
	}
	if n.wantHeld("k", true); n.LinkStats().Published != 0 {
		t.Errorf("%+v", n.LinkStats())
	}

	w.cfg.Client = w.admin
	if _, err := fleet.Open(n.dir, nil, &w.opts, w.cfg); !errors.Is(err, readthrough.ErrLocked) {
		t.Errorf("a second Open: %v", err)
	}
	w.must(n.Close())
	_, readErr := n.Get(ctx, []byte("k"))
	for _, err := range []error{readErr, n.Empty(ctx), n.Sync(ctx)} {
		if !errors.Is(err, readthrough.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestNamespacesDoNotMix(t *testing.T) {
	w := newWorld(t)
	a := w.node()
	w.must(a.Set(ctx, []byte("k"), []byte("set")))
	w.cfg.Namespace = "another"
	b := w.node()
	b.want("k", "k@0")
	w.must(b.Empty(ctx))
	a.catchUp()
	a.want("k", "set")

	w.must(a.Close())
	a.wire.cut.Store(true)
	a.open()
	a.wantHeld("k", false)
}
