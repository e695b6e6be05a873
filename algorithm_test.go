package readthrough_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"

	rt "github.com/readthrough/readthrough"
)

type makeAlgorithm func(capacity int64) rt.Algorithm

var builtInAlgorithms = map[string]makeAlgorithm{
	"BasicLRU":  func(c int64) rt.Algorithm { return rt.DefaultBasicLRU(c) },
	"TwoQ":      func(c int64) rt.Algorithm { return rt.DefaultTwoQ(c) },
	"SizeAware": func(c int64) rt.Algorithm { return rt.NewSizeAware(c) },
}

func forEachAlgorithm(t *testing.T, test func(*testing.T, makeAlgorithm)) {
	for name, newAlgorithm := range builtInAlgorithms {
		t.Run(name, func(t *testing.T) { test(t, newAlgorithm) })
	}
}

// putAll puts each letter as a key, and returns the letters evicted.
func putAll(a rt.Algorithm, letters string, size int64) (evicted string) {
	for _, letter := range []byte(letters) {
		keys, _ := a.PutAndEvict([]byte{letter}, size)
		evicted += string(bytes.Join(keys, nil))
	}
	return evicted
}

// listing spells out All as "key:uses key:uses".
func listing(a rt.Algorithm) string {
	var items []string
	for key, uses := range a.All() {
		items = append(items, fmt.Sprintf("%s:%d", key, uses))
	}
	return strings.Join(items, " ")
}

// A requester reads numbered 16-byte keys through an Algorithm, without allocating.
type requester struct {
	rt.Algorithm
	key [16]byte
}

func (r *requester) keyFor(n int) []byte {
	binary.BigEndian.PutUint64(r.key[:], uint64(n))
	return r.key[:]
}

func (r *requester) read(n int, size int64) (hit bool) {
	if hit = r.Get(r.keyFor(n)) >= 0; !hit {
		r.PutAndEvict(r.key[:], size)
	}
	return hit
}

// exercise checks random calls against a map, and returns the keys in the order of their eviction.
func exercise(t *testing.T, a rt.Algorithm, seed uint64) (evictions []byte) {
	rng := rand.New(rand.NewPCG(seed, 0))
	held := map[string]int64{}
	var size int64
	drop := func(key []byte) {
		size -= held[string(key)]
		delete(held, string(key))
	}
	for step := range 20_000 {
		n := rng.IntN(1 + rng.IntN(1500))
		key := fmt.Appendf(nil, "%0*d", 1+n%70, n)
		old, wasHeld := held[string(key)]
		newSize := rng.Int64N(1 << rng.IntN(10))
		switch op := rng.IntN(100); {
		case step%7001 == 7000:
			a.Empty()
			held, size = map[string]int64{}, 0
		case op < 40:
			if !wasHeld {
				old = -1
			}
			wantEqual(t, "Get", a.Get(key), old)
		case op < 45:
			wantEqual(t, "Remove", a.Remove(key), wasHeld)
			drop(key)
		case op < 50:
			drop(key)
			fits := size+newSize <= a.Cap()
			wantEqual(t, "PutOnStartup", a.PutOnStartup(key, newSize), fits)
			if fits {
				held[string(key)], size = newSize, size+newSize
			}
		default:
			held[string(key)], size = newSize, size+newSize-old
			before := size
			evicted, evictedBytes := a.PutAndEvict(key, newSize)
			clear(key) // it must have been copied
			wantEqual(t, "evicts", len(evicted) > 0, before > a.Cap())
			for _, victim := range evicted {
				_, ok := held[string(victim)]
				wantEqual(t, "the victim was held", ok, true)
				drop(victim)
				evictions = append(evictions, victim...)
			}
			wantEqual(t, "evicted bytes", evictedBytes, before-size)
		}
		if a.Len() != int64(len(held)) || a.Size() != size || size > a.Cap() {
			t.Fatalf("seed %d, step %d: %d keys of %d bytes, want %d of %d within %d", seed, step, a.Len(), a.Size(), len(held), size, a.Cap())
		}
	}
	unlisted := maps.Clone(held)
	for key, uses := range a.All() {
		if _, ok := unlisted[string(key)]; !ok || uses < 0 || uses > 15 {
			t.Fatalf("seed %d: All yields %q with %d uses; held and not yet listed: %v", seed, key, uses, ok)
		}
		delete(unlisted, string(key))
	}
	wantEqual(t, "keys that All left out", len(unlisted), 0)
	for range a.All() {
		break // it must stop when told to
	}
	return evictions
}

// Each instance seeds its hash anew, so equal evictions show that the seed decides nothing.
func TestAlgorithmsKeepTheContractAndAreDeterministic(t *testing.T) {
	forEachAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		for seed, capacity := range []int64{1, 300, 20_000} {
			first := exercise(t, newAlgorithm(capacity), uint64(seed))
			second := exercise(t, newAlgorithm(capacity), uint64(seed))
			wantEqual(t, "the same evictions twice", len(first) > 0 && bytes.Equal(first, second), true)
		}
	})
}

func TestAlgorithmsRefuseWhatTheyCannotHold(t *testing.T) {
	forEachAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		for _, c := range []struct{ capacity, size int64 }{{100, 101}, {100, -1}, {math.MaxInt64, 1 << 32}, {math.MaxInt64, math.MaxInt64}} {
			a := newAlgorithm(c.capacity)
			putAll(a, "ab", 10)
			wantEqual(t, "evicted", putAll(a, "bc", c.size), "bc")
			wantEqual(t, "PutOnStartup", a.PutOnStartup([]byte("d"), c.size), false)
			wantEqual(t, "left", listing(a), "a:0")
		}
		a := newAlgorithm(1 << 40)
		wantEqual(t, "evicted", putAll(a, "ab", 1<<32-1), "")
		wantEqual(t, "the largest size", a.Get([]byte("a")), 1<<32-1)
		evicted, _ := a.PutAndEvict(make([]byte, 1<<16), 1)
		wantEqual(t, "victims of an over-long key", len(evicted), 1)
		wantEqual(t, "a negative capacity", newAlgorithm(-5).Cap(), 0)
	})
}

func TestAlgorithmsDoNotAllocateOnceFull(t *testing.T) {
	forEachAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		r, n := &requester{Algorithm: newAlgorithm(3000)}, 0
		churn := func() {
			for range 2000 {
				n++
				r.read(n, 1)
				r.read(n-n%7, 1)
			}
		}
		for range 30 {
			churn()
		}
		// The mean is rounded down, which allows for a rare shard of the index that still has to grow.
		wantEqual(t, "allocations in 4,000 requests", testing.AllocsPerRun(20, churn), 0)
	})
}

func TestAlgorithmsGrowSmoothlyAndGiveMemoryBack(t *testing.T) {
	const slack = 200 * kiB // for the fixed part, and the rest of the process
	forEachAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		start := int(liveHeap())
		r := &requester{Algorithm: newAlgorithm(math.MaxInt64)}
		for n, next := 1, 30_000; n <= 100_000; n++ {
			if r.read(n, 1); n == next {
				if used := int(liveHeap()) - start; used > 54*n+slack {
					t.Errorf("%d entries take %d bytes each", n, used/n)
				}
				next += next / 8
			}
		}
		r.Empty()
		if used := int(liveHeap()) - start; used > slack {
			t.Errorf("%d bytes are left after Empty", used)
		}
		runtime.KeepAlive(r)
	})
}

func TestBasicLRUEvictsTheLeastRecentlyUsed(t *testing.T) {
	l := rt.DefaultBasicLRU(35)
	putAll(l, "abc", 10)
	l.Get([]byte("a"))
	putAll(l, "b", 10)
	wantEqual(t, "order", listing(l), "c:0 a:0 b:0")
	wantEqual(t, "evicted", putAll(l, "de", 10), "ca")
}

func TestEvictRatioIsClamped(t *testing.T) {
	for _, c := range []struct {
		ratio float64
		want  string
	}{{-1, "a"}, {math.NaN(), "a"}, {0, "a"}, {0.5, "abc"}, {1, "abcde"}, {math.Inf(1), "abcde"}} {
		wantEqual(t, fmt.Sprint("BasicLRU at ", c.ratio), putAll(rt.NewBasicLRU(40, c.ratio), "abcde", 10), c.want)
		wantEqual(t, fmt.Sprint("TwoQ at ", c.ratio), putAll(rt.NewTwoQ(40, c.ratio, c.ratio, c.ratio), "abcde", 10), c.want)
	}
}

func TestTwoQMovesKeysBetweenItsLists(t *testing.T) {
	q := rt.NewTwoQ(40, 0, 0.25, 0.5)
	putAll(q, "abcdb", 10)
	q.Get([]byte("a"))
	wantEqual(t, "used again", listing(q), "c:0 d:0 b:1 a:1")
	wantEqual(t, "a scan evicts", putAll(q, "efg", 10), "cde")
	wantEqual(t, "Get of a ghost", q.Get([]byte("e")), -1)
	wantEqual(t, "evicted for a ghost", putAll(q, "e", 10), "f")
	wantEqual(t, "evicted once recent is within its share", putAll(q, "d", 10), "b")
	wantEqual(t, "ghosts went to frequent", listing(q), "g:0 a:1 e:1 d:1")
	wantEqual(t, "Remove of a ghost", q.Remove([]byte("b")), false)
	putAll(q, "cb", 5)
	wantEqual(t, "forgotten ghosts went to recent", listing(q), "c:0 b:0 a:1 e:1 d:1")
}

func TestTwoQStartsUpIntoRecentAndThenGhost(t *testing.T) {
	q := rt.NewTwoQ(20, 0, 0.25, 0.5)
	for i, key := range []byte("abcd") {
		wantEqual(t, "room", q.PutOnStartup([]byte{key}, 10), i < 2)
	}
	putAll(q, "cd", 0)
	wantEqual(t, "only c was a ghost", listing(q), "a:0 b:0 d:0 c:1")
}
