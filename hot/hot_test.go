package hot_test

import (
	"bytes"
	"errors"
	"math"
	"math/bits"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough/hot"
)

func TestBadConfigNamesTheOption(t *testing.T) {
	for _, tc := range []struct {
		option string
		cfg    hot.Config
	}{
		{"MaxBytes", hot.Config{}},
		{"MaxBytes", hot.Config{MaxBytes: -1}},
		{"MaxBytes", hot.Config{MaxBytes: mib - 1}},
		{"MaxBytes", hot.Config{MaxBytes: 64<<30 + 1}},
		{"MaxEntries", hot.Config{MaxBytes: mib, MaxEntries: -1}},
		{"TTL", hot.Config{MaxBytes: mib, TTL: -1}},
	} {
		if _, err := hot.New(tc.cfg); err == nil || !strings.Contains(err.Error(), tc.option) {
			t.Errorf("New(%+v): %v", tc.cfg, err)
		}
	}
}

func TestHugeSizesWork(t *testing.T) {
	if bits.UintSize < 64 || runtime.GOOS != "linux" {
		t.Skip("needs more address space than memory")
	}
	for _, size := range []int64{4<<30 + 1, 64 << 30} {
		c := open(t, hot.Config{MaxBytes: size})
		fill(t, c, 0, 300, 100)
		fill(t, c, 300, 301, mib)
		if n := survivors(t, c, 0, 300, 100) + survivors(t, c, 300, 301, mib); n != 301 || c.MaxValueBytes() != min(size/16, 1<<30) {
			t.Errorf("MaxBytes %d: %d entries, MaxValueBytes %d", size, n, c.MaxValueBytes())
		}
	}
}

func TestLargestEntryFitsAFullCache(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		for _, size := range []int64{mib, 2*mib - 1, 3*mib + 12345} {
			c := open(t, hot.Config{MaxBytes: size, Path: path})
			meta := value(nil, 1, hot.MaxMetadataBytes)
			for i := range 24 {
				k := value(key(i), 0, hot.MaxKeyBytes)
				v := value(k, i, int(size/16)>>(i%2))
				must(t, c.SetEntry(k, hot.Entry{Value: v, Metadata: meta, TTL: time.Hour}))
				wantValue(t, c, k, v)
				for k := range c.Keys() {
					c.Get(nil, k) // so that rotations have little to drop
				}
			}
			must(t, c.Close())
		}
	})
}

func TestRefusedWrites(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	long := make([]byte, hot.MaxKeyBytes+1)
	if err := c.Set(nil, long); !errors.Is(err, hot.ErrNoKey) {
		t.Errorf("empty key: %v", err)
	}
	if err := c.Set(long, nil); !errors.Is(err, hot.ErrKeyTooLarge) {
		t.Errorf("long key: %v", err)
	}
	for what, e := range map[string]hot.Entry{
		"65537 bytes of value":    {Value: make([]byte, mib/16+1)},
		"16385 bytes of metadata": {Metadata: make([]byte, hot.MaxMetadataBytes+1)},
	} {
		fill(t, c, 0, 2, 10)
		if err := c.SetEntry(key(0), e); !errors.Is(err, hot.ErrValueTooLarge) || !strings.Contains(err.Error(), what) {
			t.Errorf("%s: %v", what, err)
		}
		wantMiss(t, c, key(0))
		wantValue(t, c, key(1), value(key(1), 0, 10))
	}
	wantMiss(t, c, nil)
	wantMiss(t, c, long)
}

func TestGetAppendsACopy(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	for _, size := range []int{0, 10, 64 * kib} {
		k, v := key(size), value(nil, 1, size)
		must(t, c.Set(k, v))
		clear(k)
		clear(v)
		got, ok := c.Get([]byte("before "), key(size))
		if !ok || string(got) != "before "+string(value(nil, 1, size)) {
			t.Fatalf("size %d: %.40q, %v", size, got, ok)
		}
		clear(got)
		wantValue(t, c, key(size), value(nil, 1, size))
	}
	if got, ok := c.Get([]byte("before"), key(1)); ok || string(got) != "before" {
		t.Errorf("a miss gave %q, %v", got, ok)
	}
}

func TestReadCopiesTheValueWholeOrNotAtAll(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	for _, size := range []int{10, 64 * kib} {
		v := value(key(0), 0, size)
		must(t, c.SetEntry(key(0), hot.Entry{Value: v, Metadata: []byte("metadata")}))
		for room, want := range map[int][]byte{size - 1: make([]byte, size-1), size: v, size + 1: append(v[:size:size], 0)} {
			buf, meta := make([]byte, room), make([]byte, 4)
			n, m, ok := c.Read(key(0), buf, meta)
			if n != size || m != 8 || !ok || string(meta) != "meta" || !bytes.Equal(buf, want) {
				t.Errorf("%d bytes into %d: %d, %d, %v, %.20q, %q", size, room, n, m, ok, buf, meta)
			}
		}
	}
}

func TestCallsDoNotAllocate(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		c := open(t, hot.Config{MaxBytes: mib, Path: path})
		large := make([]byte, 64*kib)
		hits := 0
		allocs := testing.AllocsPerRun(100, func() {
			var k, meta [8]byte // these would be allocated if they escaped
			var v [100]byte
			for _, buf := range [...][]byte{v[:], large} {
				_ = c.Set(k[:], buf)
				_ = c.SetEntry(k[:], hot.Entry{Value: buf, Metadata: meta[:], TTL: time.Hour})
				_, got := c.Get(buf[:0], k[:])
				_, _, read := c.Read(k[:], buf, meta[:])
				if got && read && c.Has(k[:]) && c.Delete(k[:]) {
					hits++
				}
			}
		})
		if allocs != 0 || hits != 202 {
			t.Errorf("%v allocations, %d hits", allocs, hits)
		}
	})
}

func TestOnlyAReadInTheSecondarySavesAnEntry(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		var last hot.Rotation
		c := open(t, hot.Config{MaxBytes: mib, MaxEntries: oneShard, Path: path, OnRotate: func(r hot.Rotation) { last = r }})
		f := filler{t: t, c: c}
		fill(t, c, 0, 5, 10)
		f.untilRotation()
		c.Get(nil, key(0))
		c.Read(key(1), nil, nil)
		c.Get(nil, key(2))
		c.Delete(key(2))
		c.Has(key(3))
		for range c.All() {
			continue
		}
		f.untilRotation()
		if last.Kept != 2 || last.Dropped != 47 {
			t.Errorf("rotation: %+v", last)
		}
		f.untilRotation()
		for i, want := range []bool{true, true, false, false, false} {
			if c.Has(key(i)) != want {
				t.Errorf("Has(%s) = %v", key(i), !want)
			}
		}
		wantValue(t, c, key(0), value(key(0), 0, 10))
		f.untilRotation()
		wantValue(t, c, key(0), value(key(0), 0, 10))
		wantMiss(t, c, key(1))
	})
}

func TestReadsEvictNothing(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	const n = 800 // four fifths of the cache
	fill(t, c, 0, n, kib)
	held := c.Len()
	for range 3 {
		if got := survivors(t, c, 0, n, kib); got != held || got < n/2 {
			t.Fatalf("%d of %d are left", got, held)
		}
	}
}

func TestLargeValueThatIsReadOutlivesRotations(t *testing.T) {
	var evicted int
	c := open(t, hot.Config{MaxBytes: mib, OnRemove: func(k []byte, why hot.RemoveReason) {
		if string(k) == "key-1" && why == hot.Evicted {
			evicted++
		}
	}})
	fill(t, c, 0, 2, 64*kib)
	for i := 2; i < 4000; i += 20 {
		fill(t, c, i, i+20, kib)
		wantValue(t, c, key(0), value(key(0), 0, 64*kib))
		c.Has(key(1))
	}
	wantMiss(t, c, key(1))
	if evicted != 1 {
		t.Errorf("the unread one was reported %d times", evicted)
	}
}

func TestMaxEntriesIsAHardLimitThatCanBeReached(t *testing.T) {
	for _, limit := range []int{1, 2, 3, 100, 1000} {
		c := open(t, hot.Config{MaxBytes: 64 * mib, MaxEntries: limit})
		most := 0
		for i := range 3*limit + 10 {
			fill(t, c, i, i+1, 5*kib)
			wantValue(t, c, key(i), value(key(i), 0, 5*kib))
			c.Get(nil, key(i/2))
			if limit <= 100 || i%10 == 0 {
				most = max(most, c.Len())
			}
		}
		if most > limit || most < limit*2/3 {
			t.Errorf("MaxEntries %d: up to %d entries", limit, most)
		}
	}
}

func TestIndexIsBoundedForTinyEntries(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	for i := range 60_000 {
		k := []byte{byte(i), byte(i >> 8), byte(i >> 16)}
		must(t, c.Set(k, k[:1]))
		wantValue(t, c, k, k[:1])
	}
	if st := c.Stats(); st.IndexBytes > mib/4 || st.Entries < mib/60 || st.Evictions == 0 {
		t.Errorf("%+v", st)
	}
}

func TestEntriesExpire(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		synctest.Test(t, func(t *testing.T) {
			var expired []string
			cfg := hot.Config{MaxBytes: mib, Path: path, TTL: time.Minute, OnRemove: func(k []byte, why hot.RemoveReason) {
				if why == hot.Expired {
					expired = append(expired, string(k))
				}
			}}
			c := open(t, cfg)
			fill(t, c, 0, 3, 10)
			fill(t, c, 3, 4, 64*kib)
			for i, ttl := range []time.Duration{time.Hour, -1, math.MaxInt64} {
				must(t, c.SetEntry(key(4+i), hot.Entry{TTL: ttl}))
			}
			time.Sleep(time.Minute - 1)
			if n := survivors(t, c, 0, 3, 10); n != 3 {
				t.Fatalf("%d left before the deadline", n)
			}
			if path != "" {
				must(t, c.Close())
				c = open(t, cfg)
			}
			time.Sleep(time.Nanosecond)
			wantMiss(t, c, key(0))
			if c.Has(key(3)) || c.Delete(key(1)) {
				t.Error("an expired entry counted as present")
			}
			if keys := slices.Collect(c.Keys()); len(keys) != 3 || c.Len() != 3 {
				t.Errorf("keys: %q", keys)
			}
			time.Sleep(100 * 365 * 24 * time.Hour)
			wantMiss(t, c, key(4))
			wantValue(t, c, key(5), nil)
			wantValue(t, c, key(6), nil)
			if want := []string{"key-0", "key-3", "key-1", "key-2", "key-4"}; !slices.Equal(expired, want) || c.Stats().Expirations != 5 {
				t.Errorf("expired: %q, %+v", expired, c.Stats())
			}
		})
	})
}

func TestRotationDropsWhatHasExpiredThoughItWasRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, hot.Config{MaxBytes: mib, MaxEntries: oneShard})
		f := filler{t: t, c: c}
		must(t, c.SetEntry(key(0), hot.Entry{TTL: time.Second}))
		f.untilRotation()
		wantValue(t, c, key(0), nil)
		time.Sleep(time.Second)
		f.untilRotation()
		if st := c.Stats(); st.Expirations != 1 || st.Evictions != 49 {
			t.Errorf("%+v", st)
		}
	})
}

func TestCallbacksMayCallTheCacheAndPanic(t *testing.T) {
	var c *hot.Cache
	var removals, rotations int
	c = open(t, hot.Config{
		MaxBytes: mib, MaxEntries: oneShard,
		OnRotate: func(hot.Rotation) { rotations++; c.Reset() },
		OnRemove: func(k []byte, why hot.RemoveReason) {
			removals++
			if c.Has(k) || c.Delete(k) {
				t.Errorf("%s is %v, and still there", k, why)
			}
			must(t, c.Set([]byte("other"), k))
			panic(why.String())
		},
	})
	fill(t, c, 0, 60, 10)
	func() {
		defer func() {
			if p := recover(); p != "deleted" {
				t.Errorf("recovered %v", p)
			}
		}()
		c.Delete(key(59))
	}()
	wantValue(t, c, []byte("other"), key(59))
	if removals != 1 || rotations != 1 {
		t.Errorf("%d removals, %d rotations", removals, rotations)
	}
}

func TestStats(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	fill(t, c, 0, 3, 10)
	must(t, c.SetEntry(key(0), hot.Entry{Value: make([]byte, 50_000), Metadata: []byte("meta")}))
	c.Get(nil, key(0))
	c.Read(key(1), nil, nil)
	c.Get(nil, key(9))
	c.Has(key(9))
	c.Delete(key(2))
	c.Delete(key(9))
	got := c.Stats()
	want := hot.Stats{
		Gets: 3, Misses: 1, Sets: 4, Deletes: 1, Entries: 2, Bytes: 5 + 4 + 50_000 + 5 + 10, MaxBytes: mib,
		IndexBytes: got.IndexBytes, SegmentBytes: got.SegmentBytes, Collisions: got.Collisions,
	}
	if got != want || got.IndexBytes == 0 {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestIterationSeesEachKeyOnceThroughRotations(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	const n = 100
	fill(t, c, 0, n, 100)
	seen, next := map[string]int{}, n
	for k, v := range c.All() {
		if len(v) != 100 {
			continue
		}
		if seen[string(k)]++; !bytes.Equal(v, value(k, 0, 100)) {
			t.Fatalf("%s has %q", k, v)
		}
		fill(t, c, next, next+20, kib)
		next += 20
		survivors(t, c, 0, n, 100)
	}
	for i := range n {
		if seen[string(key(i))] != 1 {
			t.Errorf("%s came %d times", key(i), seen[string(key(i))])
		}
	}
	if c.Stats().Evictions == 0 {
		t.Error("nothing rotated out")
	}
}

func TestIterationSkipsWhatTheBodyRemoved(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	fill(t, c, 0, 100, 10)
	for range c.All() {
		break
	}
	n := 0
	for range c.Keys() {
		n++
		c.Reset()
	}
	if n != 1 {
		t.Errorf("%d keys", n)
	}
}

func TestLargeValueOutlivesTheEvictionThatMakesRoomForIt(t *testing.T) {
	for maxEntries := 1; maxEntries <= 4; maxEntries++ {
		c := open(t, hot.Config{MaxBytes: mib, MaxEntries: maxEntries})
		for i := range 20 {
			v := value(key(i/2), i, int(c.MaxValueBytes()))
			must(t, c.Set(key(i/2), v))
			wantValue(t, c, key(i/2), v)
		}
	}
}

func TestSegmentBytesFollowsTheMemoryWritten(t *testing.T) {
	c := open(t, hot.Config{MaxBytes: mib})
	fill(t, c, 0, 100, kib)
	if st := c.Stats(); st.SegmentBytes < st.Bytes || st.SegmentBytes > st.Bytes+2*kib {
		t.Errorf("%d bytes of segments for %d bytes of entries", st.SegmentBytes, st.Bytes)
	}
	fill(t, c, 100, 3000, kib)
	if n := c.Stats().SegmentBytes; n < mib*9/10 || n > mib {
		t.Errorf("%d bytes of segments after every shard has rotated", n)
	}
	c.Reset()
	if n := c.Stats().SegmentBytes; n != 0 {
		t.Errorf("%d bytes of segments after Reset", n)
	}
}

func TestNoOlderCopySurvivesInTheOtherSegment(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		c := open(t, hot.Config{MaxBytes: mib, MaxEntries: oneShard, Path: path})
		f := filler{t: t, c: c}
		fill(t, c, 0, 2, 10)
		f.untilRotation()
		wantValue(t, c, key(0), value(key(0), 0, 10)) // which marks each to be kept
		wantValue(t, c, key(1), value(key(1), 0, 10))

		c.Delete(key(0))
		must(t, c.Set(key(1), []byte("newer")))
		c.Delete(key(1))
		for range 3 {
			wantMiss(t, c, key(0))
			wantMiss(t, c, key(1))
			f.untilRotation()
		}
	})
}

func TestAResultOutlivesRotationsAndClose(t *testing.T) {
	inBothModes(t, func(t *testing.T, path string) {
		c := open(t, hot.Config{MaxBytes: mib, MaxEntries: oneShard, Path: path})
		f := filler{t: t, c: c}
		fill(t, c, 0, 1, 100)
		got, _ := c.Get(nil, key(0))
		for range 3 {
			f.untilRotation()
		}
		must(t, c.Close())
		if want := value(key(0), 0, 100); string(got) != string(want) {
			t.Errorf("the result has become %q", got)
		}
	})
}
