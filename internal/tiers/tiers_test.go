package tiers

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/testhook"
)

var bg = context.Background()

// lru is the plainest Algorithm.
type lru struct {
	capacity, size int64
	keys           []string // the oldest first
	sizes          map[string]int64
}

func (a *lru) Cap() int64  { return a.capacity }
func (a *lru) Len() int64  { return int64(len(a.keys)) }
func (a *lru) Size() int64 { return a.size }
func (a *lru) Empty()      { *a = lru{capacity: a.capacity, sizes: map[string]int64{}} }

func (a *lru) Get(key []byte) int64 {
	size, held := a.sizes[string(key)]
	if !held {
		return -1
	}
	a.PutAndEvict(key, size)
	return size
}

func (a *lru) PutAndEvict(key []byte, size int64) ([][]byte, int64) {
	a.Remove(key)
	a.keys = append(a.keys, string(key))
	a.sizes[string(key)] = size
	a.size += size
	return a.evictWhile(func() bool { return a.size > a.capacity })
}

func (a *lru) evictWhile(over func() bool) (evicted [][]byte, evictedBytes int64) {
	before := a.size
	for over() {
		oldest := []byte(a.keys[0])
		evicted = append(evicted, oldest)
		a.Remove(oldest)
	}
	return evicted, before - a.size
}

func (a *lru) PutOnStartup(key []byte, size int64) bool {
	if a.size+size > a.capacity {
		return false
	}
	a.PutAndEvict(key, size)
	return true
}

func (a *lru) Remove(key []byte) bool {
	i := slices.Index(a.keys, string(key))
	if i < 0 {
		return false
	}
	a.keys = slices.Delete(a.keys, i, i+1)
	a.size -= a.sizes[string(key)]
	delete(a.sizes, string(key))
	return true
}

func (a *lru) All() iter.Seq2[[]byte, int] { return a.list(func() {}) }

func (a *lru) list(pause func()) iter.Seq2[[]byte, int] {
	return func(yield func([]byte, int) bool) {
		for _, key := range slices.Clone(a.keys) {
			pause()
			if _, held := a.sizes[key]; held && !yield([]byte(key), 0) {
				return
			}
		}
	}
}

// A rig is an open Tiers with no background work, so that each test runs what it needs.
type rig struct {
	*Tiers
	t           *testing.T
	lru         *lru
	invalidated []string
	diskBroken  atomic.Bool
	onPause     func(pause func()) // takes the place of each pause of a listing
}

func newRig(t *testing.T, dir string, maxEntries int64) *rig {
	r := &rig{t: t, lru: &lru{capacity: 20_000}, onPause: func(pause func()) { pause() }}
	extras := Extras{
		Prefetch:        func([]byte) {},
		LimitEntries:    func(n int64) ([][]byte, int64) { return r.lru.evictWhile(func() bool { return r.lru.Len() > n }) },
		List:            func(pause func()) iter.Seq2[[]byte, int] { return r.lru.list(func() { r.onPause(pause) }) },
		MemoryBytes:     func() int64 { return 0 },
		ExpectsLongLife: func() bool { return true },
	}
	var hooks testhook.Hooks
	hooks.Warm.Fault = func(op string) error {
		if op == "commit" && r.diskBroken.Load() {
			return errors.New("the disk is broken")
		}
		return nil
	}
	var err error
	r.Tiers, err = Open(Config{
		Dir: dir, HotBytes: 1 << 20, WarmBytes: r.lru.capacity, MaxEntries: maxEntries, MaxValueBytes: 5000,
		Logger: slog.New(slog.DiscardHandler), Clock: lifetime.NewClock(time.Now), AsyncInvalidation: true,
		NewAlgorithm:       func(int64) (Algorithm, Extras) { return r.lru, extras },
		OnInvalidate:       func(key []byte) { r.invalidated = append(r.invalidated, string(key)) },
		OnInvalidatePrefix: func(prefix []byte) { r.invalidated = append(r.invalidated, string(prefix)+"*") },
	}, hooks)
	r.must(err)
	t.Cleanup(func() {
		if !r.closed.Load() {
			r.must(r.Close())
		}
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func entryOf(value string) *Entry {
	return &Entry{Stamp: lifetime.Stamp{TTL: lifetime.Forever}, Value: []byte(value), Metadata: []byte("of " + value[:1])}
}

func (r *rig) set(keys ...string) {
	for _, key := range keys {
		r.must(r.Set(bg, []byte(key), entryOf(key)))
	}
}

func (r *rig) find(key string) (string, Tier) {
	var info Info
	value := r.Find(&info, nil, []byte(key), FindOptions{Promote: true, Metadata: true})
	if info.Found() && string(info.Metadata) != "of "+string(value[:1]) {
		r.t.Fatalf("%s has the metadata %q", key, info.Metadata)
	}
	return string(value), info.Tier
}

func (r *rig) want(what string, got any, want string) {
	r.t.Helper()
	if text := fmt.Sprint(got); text != want {
		r.t.Fatalf("%s: got %s, want %s", what, text, want)
	}
}

// checkInvariants tests what the comment on Tiers says.
func (r *rig) checkInvariants() {
	r.t.Helper()
	inWarm := int64(0)
	for item := range r.warm.All() {
		inWarm++
		if _, held := r.lru.sizes[string(item.Key)]; !held {
			r.t.Fatalf("the Algorithm lacks %s of the warm tier", item.Key)
		}
	}
	if !r.hasGap() && inWarm != r.lru.Len() {
		r.t.Fatalf("the warm tier has %d keys, and the Algorithm %d", inWarm, r.lru.Len())
	}
	for key := range r.hot.Keys() {
		if _, held := r.lru.sizes[string(key)]; !held {
			r.t.Fatalf("the Algorithm lacks %s of the hot tier", key)
		}
		var info Info
		inHot, _ := r.copyFromHot(key)
		value := r.Find(&info, nil, key, FindOptions{SkipHot: true})
		if info.Found() && !bytes.Equal(value, inHot.Value) {
			r.t.Fatalf("the tiers differ on %s", key)
		}
	}
}

func TestRandomChangesKeepTheInvariants(t *testing.T) {
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 1))
	const maxEntries = 30
	r := newRig(t, dir, maxEntries)
	last := map[string]string{}
	for step := range 3000 {
		key := fmt.Sprint(rng.IntN(60))
		value := fmt.Sprintf("%-*d", rng.IntN(1500), step)
		switch op := rng.IntN(200); {
		case op < 50:
			r.must(r.Set(bg, []byte(key), entryOf(value)))
			last[key] = value
		case op < 100:
			wanted := op%2 == 0
			r.Fill([]byte(key), entryOf(value), func() bool { return wanted })
			if wanted {
				last[key] = value
			}
		case op < 110:
			r.must(r.Delete(bg, []byte(key)))
			delete(last, key)
		case op < 120:
			r.DropHot()
		case op == 120:
			r.must(r.Close())
			r = newRig(t, dir, maxEntries)
		default:
			got, tier := r.find(key)
			_, held := r.lru.sizes[key]
			if held != (tier != Nowhere) || held && got != last[key] {
				t.Fatalf("step %d: %s is %.9q in tier %d, want %.9q", step, key, got, tier, last[key])
			}
			r.RecordUse(0, []byte(key))
		}
		if step%10 == 0 {
			r.checkInvariants()
		}
		if s := r.Stats(); s.NumItems > maxEntries || s.Size > r.Capacity() {
			t.Fatalf("step %d: %d entries of %d bytes", step, s.NumItems, s.Size)
		}
	}
}

func TestWarmHitIsPromotedButStatIsNot(t *testing.T) {
	r := newRig(t, t.TempDir(), 0)
	r.set("a")
	r.DropHot()
	stat := r.Stat([]byte("a"))
	_, first := r.find("a")
	_, second := r.find("a")
	r.want("tiers", fmt.Sprint(stat.Tier, first, second), fmt.Sprint(Warm, Warm, Hot))
}

func TestInvalidationsAreAnnouncedAndFillsAreNot(t *testing.T) {
	r := newRig(t, t.TempDir(), 0)
	r.Fill([]byte("ab"), entryOf("v"), func() bool { return true })
	r.set("b")
	r.must(r.Delete(bg, []byte("not held")))
	r.must(r.DeletePrefix(bg, []byte("a")))
	r.want("keys", r.lru.keys, "[b]")
	r.must(r.Empty(bg))
	r.want("announced", r.invalidated, "[b not held a* ab a* *]")
	r.checkInvariants()
}

func TestFillsGoOnWhileTheOrderIsListed(t *testing.T) {
	r := newRig(t, t.TempDir(), 0)
	r.set("a", "b", "c")
	filled := make(chan error, 1)
	r.onPause = func(pause func()) {
		r.onPause = func(pause func()) { pause() }
		r.RecordUse(0, []byte("a"))
		go func() { filled <- r.Set(bg, []byte("d"), entryOf("d")) }()
		for deadline := time.Now().Add(time.Minute); len(filled) == 0 && time.Now().Before(deadline); {
			pause()
		}
	}
	r.saveOrder()
	r.want("fills during the listing", len(filled), "1")
	r.want("the order, with the use held back", r.lru.keys, "[a b c d]")
	r.set("e")
	r.want("the order after the next fill", r.lru.keys, "[b c d a e]")
}

func TestSyncCatchesUpAfterAFailedDisk(t *testing.T) {
	r := newRig(t, t.TempDir(), 0)
	r.diskBroken.Store(true)
	r.set("queued")
	if r.Sync(bg) == nil {
		t.Fatal("Sync has succeeded on a broken disk")
	}
	r.set("lost")
	r.DropHot()
	r.set("hot only")
	r.want("a gap is open", r.hasGap(), "true")
	r.checkInvariants()

	r.diskBroken.Store(false)
	if r.Sync(bg) != nil { // it may have met a try that began before the disk was whole
		r.must(r.Sync(bg))
	}
	r.want("a gap is open", r.hasGap(), "false")
	r.want("keys", r.lru.keys, "[queued hot only]")
	r.checkInvariants()
}
