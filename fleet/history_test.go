package fleet

import (
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
)

func TestTheHistoryAgreesWithAScanOfItsEvents(t *testing.T) {
	const limit = 50
	r, h := rand.New(rand.NewPCG(1, 2)), newHistory(limit)
	word := func() string {
		return string([]byte{"ab"[r.IntN(2)], "abc"[r.IntN(3)], "abcd"[r.IntN(4)]}[:1+r.IntN(3)])
	}
	var run []event
	last := position{epoch: 1}
	for range 5000 {
		e := event{position{1, last.seq + 1, r.Uint64()}, change{opDelete, word()}, last.tag}
		switch n := r.IntN(200); {
		case n == 0:
			e.change, run = change{op: opEmpty}, nil
		case n == 1:
			e.prev, run = e.prev+1, nil
		case n < 12:
			e.op = opPrefix
		}
		h.add(e, time.Time{})
		run, last = append(run, e), e.position
		run = run[max(0, len(run)-limit):]

		key, want := word(), run[0].seq
		for _, e := range run {
			if e.key == key || e.op == opPrefix && strings.HasPrefix(key, e.key) {
				want = e.seq
			}
		}
		if got := h.lastCovering([]byte(key)).seq; got != want || len(h.latest) > limit {
			t.Fatalf("at %d the fence of %q is %d, want %d; %d fences", e.seq, key, got, want, len(h.latest))
		}
		p := run[r.IntN(len(run))].position
		for _, other := range []position{{2, p.seq, p.tag}, {1, p.seq, p.tag + 1}, {1, run[0].seq - 1, run[0].prev}, {1, e.seq + 1, 0}, {}} {
			if !h.holds(p) || h.holds(other) {
				t.Fatalf("at %d: holds(%v) = %v, holds(%v) = %v", e.seq, p, h.holds(p), other, h.holds(other))
			}
		}
	}
}

func TestOpenDropsTheEntriesWhenPrefixesTakeTooLong(t *testing.T) {
	opts := &readthrough.Options{HotBytes: 1 << 20, Logger: slog.New(slog.DiscardHandler)}
	c, err := Open(t.TempDir(), nil, opts, Config{Namespace: "test", Connect: func() (rueidis.Client, error) { return nil, errLinkDown }})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	key := []byte("k")
	if err := c.local.Set(t.Context(), key, key); err != nil {
		t.Fatal(err)
	}
	f := follower{Cache: c, opening: true, scanTime: maxReplayScans}
	for _, want := range []bool{true, false} {
		f.apply([]event{{position{seq: f.applied.seq + 1}, change{opPrefix, "other"}, 0}})
		if c.Contains(key) != want {
			t.Fatalf("Contains = %v after %v of scans", !want, f.scanTime)
		}
		f.scanTime++
	}
}
