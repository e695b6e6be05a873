package readthrough_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

func TestReadsTryHotThenWarmThenStore(t *testing.T) {
	dir, store, key := t.TempDir(), &origin{size: 100}, keyOf(1)
	lookup := func(c *rt.Cache, want rt.Source) {
		t.Helper()
		r, err := c.Lookup(bg, []byte("x"), key)
		must(t, err)
		wantEqual(t, "source", r.Source, want)
		wantEqual(t, "value", string(r.Value), "x"+string(valueOf(key, 0, 100)))
	}
	c := mustOpen(t, dir, store, rt.Options{})
	lookup(c, rt.FromStore)
	lookup(c, rt.FromHot)
	mustClose(t, c, dir)
	c = mustOpen(t, dir, store, rt.Options{})
	lookup(c, rt.FromWarm)
	lookup(c, rt.FromHot)
	wantEqual(t, "loads", store.loads.Load(), 1)
}

func TestNilStoreAndOptionsWork(t *testing.T) {
	c, err := rt.Open(filepath.Join(t.TempDir(), "a", "b"), nil, nil)
	must(t, err)
	defer c.Close()
	r, err := c.Lookup(bg, nil, keyOf(1))
	wantErr(t, err, rt.ErrNotFound)
	wantEqual(t, "result", fmt.Sprint(r), fmt.Sprint(rt.Result{}))
	setVersion(t, c, keyOf(1), 1, 20)
	wantVersion(t, c, keyOf(1), 1)
	wantEqual(t, "capacity", c.Stats().Capacity, map[int]int64{32: 640 * miB, 64: 1 << 30}[strconv.IntSize])
	wantEqual(t, "value limit", c.MaxValueBytes(), 64*miB)
}

func TestEverySizeComesBackFromEveryPlace(t *testing.T) {
	sizes := []int{0, 1, 511, 512, 513, 4096, 65400, 65431, 65468, 65469, 65536, 131000, 200000, 3 * miB}
	for _, seams := range []rt.Seams{{}, {NoMap: true}} {
		dir := t.TempDir()
		opts := rt.Options{AsyncInvalidation: true}
		keyFor := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, []int{1, 16, 300, rt.MaxKeyBytes}[i%4]) }
		verify := func(c *rt.Cache) {
			t.Helper()
			for i, size := range sizes {
				want := valueOf(keyFor(i), 1, size)
				b, err := c.GetBuffer(bg, keyFor(i))
				must(t, err)
				got, err := c.Get(bg, keyFor(i))
				if err != nil || got == nil || !bytes.Equal(got, want) || !bytes.Equal(b.Bytes(), want) {
					t.Fatalf("%d bytes: got %d and %d, error %v", size, len(b.Bytes()), len(got), err)
				}
				must(t, b.Close())
			}
		}
		c := mustOpen(t, dir, nil, opts, seams)
		for i, size := range sizes {
			setVersion(t, c, keyFor(i), 1, size)
		}
		verify(c)
		c.DropHot()
		verify(c)
		must(t, c.Sync(bg))
		c.DropHot()
		verify(c)
		mustClose(t, c, dir)
		verify(mustOpen(t, dir, nil, opts, seams))
	}
}

func TestValueTooLargeForHotIsServedFromWarm(t *testing.T) {
	store := &origin{size: 200 * kiB}
	c := mustOpen(t, t.TempDir(), store, rt.Options{})
	for range 3 {
		wantVersion(t, c, keyOf(1), 0)
	}
	wantEqual(t, "warm hits", c.Stats().WarmHits, 2)
}

func TestHugeValueIsServedAndFlushesNothing(t *testing.T) {
	store := &origin{size: 2 * miB}
	c := mustOpen(t, t.TempDir(), store, rt.Options{WarmBytes: miB, AsyncInvalidation: true})
	setRange(t, c, 0, 100, 1000)
	wantVersion(t, c, keyOf(100), 0)
	wantEqual(t, "held", countHeld(c, 0, 101), 100)
	wantEqual(t, "oversized", c.Stats().Oversized, 1)
	wantEqual(t, "value limit", c.MaxValueBytes(), miB/4)
}

func TestResultsBelongToTheCaller(t *testing.T) {
	dir, shared := t.TempDir(), valueOf(keyOf(1), 1, 100)
	store := rt.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		clear(key)
		return shared, nil
	})
	c := mustOpen(t, dir, store, rt.Options{AsyncInvalidation: true})
	key := keyOf(1)
	loaded, err := c.Get(bg, key)
	must(t, err)
	wantEqual(t, "the caller's key", string(key), string(keyOf(1)))
	clear(key)
	clear(shared)
	spoiled, err := c.Get(bg, keyOf(1))
	must(t, err)
	clear(spoiled)
	fromHot, err := c.GetBuffer(bg, keyOf(1))
	must(t, err)
	must(t, c.Sync(bg))
	c.DropHot()
	fromWarm, err := c.Get(bg, keyOf(1))
	must(t, err)

	key, value := keyOf(2), valueOf(keyOf(2), 1, 100)
	must(t, c.Set(bg, key, value))
	clear(key)
	clear(value)
	wantVersion(t, c, keyOf(2), 1)

	setRange(t, c, 10, 1000, 8*kiB)
	mustClose(t, c, dir)
	for _, value := range [][]byte{loaded, fromHot.Bytes(), fromWarm} {
		wantEqual(t, "version", versionOf(keyOf(1), value), 1)
	}
}

func TestCollidingKeysGetTheirOwnValueOrAMiss(t *testing.T) {
	dir, seams := t.TempDir(), rt.Seams{Collide: ^uint64(7)}
	c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true})
	setRange(t, c, 0, 100, 50)
	mustClose(t, c, dir)

	c = mustOpen(t, dir, &origin{size: 50}, rt.Options{}, seams)
	wantEqual(t, "held", countHeld(c, 0, 100), 8)
	for round := range 3 {
		for i := range 100 {
			value, err := c.Get(bg, keyOf(i))
			if must(t, err); versionOf(keyOf(i), value) < 0 {
				t.Fatalf("round %d: key %d has another's value", round, i)
			}
		}
		if round == 0 {
			c.DropHot()
		}
	}
	must(t, c.DeletePrefix(bg, []byte("key")))
	wantEqual(t, "held", countHeld(c, 0, 100), 0)
	mustClose(t, c, dir)
	wantEqual(t, "held", countHeld(mustOpen(t, dir, nil, rt.Options{}), 0, 100), 0)
}

func TestEmptyAbsentAndFailedStayApart(t *testing.T) {
	dir, loads := t.TempDir(), map[string]int{}
	store := rt.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		loads[string(key)]++
		switch string(key) {
		case "empty":
			return []byte{}, nil
		case "absent":
			return nil, fmt.Errorf("no row: %w", rt.ErrNotFound)
		case "failed":
			return []byte("half"), &fs.PathError{Op: "read", Err: errOrigin}
		}
		return nil, nil
	})
	for range 2 {
		c := mustOpen(t, dir, store, rt.Options{})
		for range 2 {
			if value, err := c.Get(bg, []byte("empty")); value == nil || len(value) != 0 || err != nil {
				t.Fatalf("empty: got %v, %v", value, err)
			}
			_, err := c.Get(bg, []byte("absent"))
			wantErr(t, err, rt.ErrNotFound)
			_, err = c.Get(bg, []byte("nil"))
			wantErr(t, err, rt.ErrNoValue)
			value, err := c.Get(bg, []byte("failed"))
			if _, ok := errors.AsType[*fs.PathError](err); !ok || value != nil || !errors.Is(err, errOrigin) {
				t.Fatalf("failed: got %v, %v", value, err)
			}
		}
		wantEqual(t, "load errors", c.Stats().LoadErrors, 4)
		mustClose(t, c, dir)
	}
	wantEqual(t, "loads", fmt.Sprint(loads), "map[absent:4 empty:1 failed:4 nil:4]")
}

// everyCall makes each call that takes a key, and returns the errors by name.
func everyCall(c *rt.Cache, key []byte) map[string]error {
	errs := map[string]error{
		"Set": c.Set(bg, key, []byte("v")), "Delete": c.Delete(bg, key), "DeletePrefix": c.DeletePrefix(bg, key),
	}
	_, errs["Get"] = c.Get(bg, key)
	_, errs["GetBuffer"] = c.GetBuffer(bg, key)
	_, errs["AppendValue"] = c.AppendValue(bg, nil, key)
	_, errs["Lookup"] = c.Lookup(bg, nil, key)
	_, errs["Peek"] = c.Peek(key)
	_, many := c.GetMany(bg, key)
	errs["GetMany"] = many[0]
	return errs
}

func TestBadKeysAndLateCallsNameTheCause(t *testing.T) {
	c := mustOpen(t, t.TempDir(), &origin{}, rt.Options{})
	check := func(key []byte, want error) {
		t.Helper()
		for name, err := range everyCall(c, key) {
			if !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", name, err, want)
			}
		}
		wantEqual(t, "Contains", c.Contains(key), false)
	}
	check(nil, rt.ErrNoKey)
	check(make([]byte, rt.MaxKeyBytes+1), rt.ErrKeyTooLarge)

	setVersion(t, c, keyOf(1), 1, 20)
	wantErr(t, c.Delete(bg, keyOf(1), nil), rt.ErrNoKey)
	wantErr(t, c.Set(bg, keyOf(1), nil), rt.ErrNoValue)
	wantVersion(t, c, keyOf(1), 1)

	must(t, c.Close())
	must(t, c.Close())
	check(keyOf(1), rt.ErrClosed)
	wantErr(t, c.Empty(bg), rt.ErrClosed)
	wantErr(t, c.Sync(bg), rt.ErrClosed)
	wantErr(t, c.Delete(bg), rt.ErrClosed)
	wantEqual(t, "items", c.Stats().NumItems, 1)
}

func TestBadOptionsAreNamed(t *testing.T) {
	for _, test := range []struct {
		name string
		opts rt.Options
	}{
		{"HotBytes", rt.Options{HotBytes: -1}},
		{"HotBytes", rt.Options{HotBytes: 1}},
		{"HotBytes", rt.Options{HotBytes: math.MaxInt64}},
		{"WarmBytes", rt.Options{WarmBytes: -1}},
		{"WarmBytes", rt.Options{WarmBytes: math.MaxInt64}},
		{"WarmBytes", rt.Options{WarmBytes: miB, Algorithm: rt.DefaultTwoQ(miB)}},
		{"Algorithm", rt.Options{Algorithm: rt.DefaultTwoQ(math.MaxInt64)}},
		{"MaxEntries", rt.Options{MaxEntries: -1}},
		{"MaxValueBytes", rt.Options{MaxValueBytes: -1}},
		{"TTL", rt.Options{TTL: -1}},
		{"TTLJitter", rt.Options{TTLJitter: 1}},
		{"TTLJitter", rt.Options{TTLJitter: math.NaN()}},
		{"StaleWhileRevalidate", rt.Options{StaleWhileRevalidate: -1}},
		{"StaleIfError", rt.Options{StaleIfError: -1}},
		{"NotFoundTTL", rt.Options{NotFoundTTL: -1}},
		{"LoadTimeout", rt.Options{LoadTimeout: -1}},
		{"MaxLoads", rt.Options{MaxLoads: -1}},
		{"LockTimeout", rt.Options{LockTimeout: -1}},
	} {
		dir := filepath.Join(t.TempDir(), "cache")
		_, err := rt.Open(dir, nil, &test.opts)
		wantErrText(t, err, "Options."+test.name)
		_, err = os.Stat(dir)
		wantErr(t, err, fs.ErrNotExist)
	}
}

func TestOddSizesWorkOrAreNamed(t *testing.T) {
	for _, size := range []int64{1, 1000, miB + 1, 4<<30 + 1} {
		for name, opts := range map[string]rt.Options{
			"HotBytes": {HotBytes: size}, "WarmBytes": {WarmBytes: size}, "MaxValueBytes": {MaxValueBytes: size},
		} {
			c, err := rt.Open(t.TempDir(), &origin{size: 100}, quietOptions(opts))
			if err != nil {
				wantErrText(t, err, "Options."+name)
				continue
			}
			wantVersion(t, c, keyOf(1), 0)
			wantVersion(t, c, keyOf(1), 0)
			must(t, c.Close())
		}
	}
}

func TestUnusableDirectoryIsNamed(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	_, err := rt.Open(file, nil, nil)
	wantErrText(t, err, file)
	_, err = rt.Open("", nil, nil)
	wantErrText(t, err, "directory")

	// Root may write anywhere, so the refusal comes through the seam.
	dir := t.TempDir()
	_, err = rt.OpenWithSeams(dir, nil, nil, rt.Seams{Fault: func(op string) error {
		return map[string]error{"open": fs.ErrPermission}[op]
	}})
	wantErr(t, err, fs.ErrPermission)
	wantErrText(t, err, dir)
}

func TestDirectoryInUseIsLockedNotDamaged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		owner := mustOpen(t, dir, nil, rt.Options{})
		setVersion(t, owner, keyOf(1), 1, 20)
		start := time.Now()
		_, err := rt.Open(dir, nil, nil)
		wantErr(t, err, rt.ErrLocked)
		_, err = rt.OpenExisting(dir)
		wantErr(t, err, rt.ErrLocked)
		wantEqual(t, "wait", time.Since(start), 0)
		_, err = rt.Open(dir, nil, &rt.Options{LockTimeout: time.Second})
		wantErr(t, err, rt.ErrLocked)
		wantEqual(t, "wait", time.Since(start), time.Second)

		time.AfterFunc(time.Second, func() { _ = owner.Close() })
		wantVersion(t, mustOpen(t, dir, nil, rt.Options{LockTimeout: time.Minute}), keyOf(1), 1)
	})
}

type managedStore struct {
	origin
	calls             []string
	openErr, closeErr error
}

func (s *managedStore) Open() error  { s.calls = append(s.calls, "open"); return s.openErr }
func (s *managedStore) Close() error { s.calls = append(s.calls, "close"); return s.closeErr }

func TestStoreIsOpenedAndClosedOnce(t *testing.T) {
	dir, store := t.TempDir(), &managedStore{openErr: errOrigin, closeErr: errDisk}
	_, err := rt.Open(dir, store, nil)
	wantErr(t, err, errOrigin)
	store.openErr = nil
	c := mustOpen(t, dir, store, rt.Options{})
	wantErr(t, c.Close(), errDisk)
	must(t, c.Close())
	wantEqual(t, "calls", strings.Join(store.calls, " "), "open open close")
}

func TestCloseAmidTraffic(t *testing.T) {
	for range 10 {
		store := &origin{size: 3000}
		c := mustOpen(t, t.TempDir(), store, rt.Options{WarmBytes: 2 * miB, OnRemove: func([]byte, rt.RemoveReason) {}})
		var busy, done sync.WaitGroup
		for g := range 6 {
			busy.Add(1)
			done.Go(func() {
				for i := 0; ; i++ {
					if i == 200 {
						busy.Done()
					}
					key := keyOf(i * (g + 1) % 1000)
					value, err := c.Get(bg, key)
					if err == nil && versionOf(key, value) != 0 {
						t.Error("wrong value")
					}
					if err == nil && i%100 == g {
						_, errs := c.GetMany(bg, key, keyOf(i+1000))
						err = errors.Join(errs[0], errs[1], c.Delete(bg, key), c.DeletePrefix(bg, key[:15]), c.Sync(bg))
					}
					if err != nil {
						if !errors.Is(err, rt.ErrClosed) {
							t.Error(err)
						}
						return
					}
				}
			})
		}
		busy.Wait()
		done.Go(func() { _ = c.Close() })
		must(t, c.Close())
		done.Wait()
	}
}

// The bubble fails the test if a goroutine is left, and the process's own tables show the files and mappings.
func TestNothingOutlivesClose(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs /proc")
	}
	synctest.Test(t, func(t *testing.T) {
		dir, store := t.TempDir(), &origin{size: 5000}
		inUse := func() (n int) {
			maps, err := os.ReadFile("/proc/self/maps")
			must(t, err)
			links, err := filepath.Glob("/proc/self/fd/*")
			must(t, err)
			for _, link := range links {
				target, _ := os.Readlink(link)
				n += strings.Count(target, dir)
			}
			return n + bytes.Count(maps, []byte(dir))
		}
		c := mustOpen(t, dir, store, rt.Options{OnRemove: func([]byte, rt.RemoveReason) {}})
		wantVersion(t, c, keyOf(1), 0)
		must(t, c.Empty(bg))
		store.pause()
		paused := goGet(bg, c, keyOf(2))
		synctest.Wait()
		if inUse() == 0 {
			t.Fatal("the open cache does not show in /proc")
		}
		must(t, c.Close())
		wantErr(t, (<-paused).err, rt.ErrClosed)
		wantEqual(t, "files and mappings", inUse(), 0)
	})
}

func TestHitsAllocateNothing(t *testing.T) {
	if raceEnabled {
		t.Skip("sync.Pool drops items under the race detector")
	}
	for _, opts := range []rt.Options{{}, {TTL: time.Hour, StaleIfError: time.Hour}} {
		for _, size := range []int{100, 10 * kiB, 100 * kiB} { // the last is a warm hit
			c := mustOpen(t, t.TempDir(), nil, opts)
			must(t, c.SetEntry(bg, []byte("key"), rt.Entry{Value: make([]byte, size), Metadata: make([]byte, 100)}))
			dst, total := make([]byte, 0, size), 0
			allocs := testing.AllocsPerRun(1000, func() {
				key := [3]byte{'k', 'e', 'y'}
				value, _ := c.AppendValue(bg, dst, key[:])
				b, _ := c.GetBuffer(bg, key[:])
				total += len(value) + len(b.Bytes())
				b.Close()
			})
			wantEqual(t, "bytes read", total, 2*1001*size)
			wantEqual(t, fmt.Sprintf("allocations at %d bytes", size), allocs, 0)
		}
	}
}

func TestBufferIsSafeToCloseTwice(t *testing.T) {
	c := mustOpen(t, t.TempDir(), &origin{size: 100}, rt.Options{})
	first, err := c.GetBuffer(bg, keyOf(1))
	must(t, err)
	must(t, first.Close())
	second, err := c.GetBuffer(bg, keyOf(2))
	must(t, err)
	must(t, first.Close())
	third, err := c.GetBuffer(bg, keyOf(3))
	must(t, err)
	wantEqual(t, "third", versionOf(keyOf(3), third.Bytes()), 0)

	var out bytes.Buffer
	n, err := second.WriteTo(&out)
	must(t, err)
	wantEqual(t, "written", n, 100)
	wantEqual(t, "second", versionOf(keyOf(2), out.Bytes()), 0)
	_, err = first.WriteTo(&out)
	wantErrText(t, err, "closed")
	wantEqual(t, "bytes after Close", len(first.Bytes()), 0)
}

func TestSmallReadsPinNoLargeBuffer(t *testing.T) {
	c := mustOpen(t, t.TempDir(), nil, rt.Options{})
	setVersion(t, c, keyOf(1), 1, 4*miB)
	setVersion(t, c, keyOf(2), 1, 20)
	before := liveHeap()
	var small []*rt.Buffer
	for range 20 {
		large, err := c.GetBuffer(bg, keyOf(1))
		must(t, err)
		must(t, large.Close())
		b, err := c.GetBuffer(bg, keyOf(2))
		must(t, err)
		small = append(small, b)
	}
	if grown := liveHeap() - before; grown > 2*miB {
		t.Errorf("%d small buffers hold %d bytes", len(small), grown)
	}
	runtime.KeepAlive(small)
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestHotHitsKeepAKeyOnDisk(t *testing.T) {
	for _, algorithm := range []rt.Algorithm{rt.DefaultTwoQ(miB), rt.DefaultBasicLRU(miB)} {
		dir, opts := t.TempDir(), rt.Options{HotBytes: 8 * miB, Algorithm: algorithm}
		c := mustOpen(t, dir, &origin{size: 1000}, opts)
		for i := range 5000 {
			if wantVersion(t, c, keyOf(i), 0); i%100 == 0 {
				wantVersion(t, c, keyOf(0), 0)
			}
		}
		wantEqual(t, "hot hits", c.Stats().HotHits, 50)
		mustClose(t, c, dir)
		c = mustOpen(t, dir, nil, opts)
		wantEqual(t, "the first two keys held", countHeld(c, 0, 2), 1)
		wantVersion(t, c, keyOf(0), 0)
	}
}

func TestScanOfTheWarmTierLeavesMostOfTheHotAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), nil, rt.Options{AsyncInvalidation: true})
		setRange(t, c, 0, 5000, 1000)
		read := func(from, to int) (hotHits int64) {
			c.ResetStats()
			for i := from; i < to; i++ {
				wantVersion(t, c, keyOf(i), 1)
			}
			time.Sleep(time.Second)
			return c.Stats().HotHits
		}
		read(0, 3000)
		read(3000, 3200)
		if hits := read(3000, 3200); hits > 50 {
			t.Errorf("%d of 200 keys were promoted during a scan", hits)
		}
		for range 200 {
			read(3000, 3200)
		}
		read(3200, 3400)
		wantEqual(t, "keys promoted once the scan is over", read(3200, 3400), 200)
	})
}

func TestContainsAndPeekAreNoUse(t *testing.T) {
	store := &origin{}
	c := mustOpen(t, t.TempDir(), store, rt.Options{Algorithm: rt.DefaultBasicLRU(100 * kiB), AsyncInvalidation: true})
	for i := range 200 {
		setVersion(t, c, keyOf(i), 1, 1000)
		c.Contains(keyOf(0))
		_, _ = c.Peek(keyOf(0))
	}
	wantGone(t, c, keyOf(0))
	wantEqual(t, "reads and loads", c.Stats().Hits+c.Stats().Misses+store.loads.Load(), 0)
}

func TestStatsCountEveryRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &origin{size: 100}
		c := mustOpen(t, t.TempDir(), store, rt.Options{Algorithm: rt.NewBasicLRU(1000, 0)})
		release := store.pause()
		a, b := goGet(bg, c, keyOf(0)), goGet(bg, c, keyOf(0))
		time.Sleep(3 * time.Millisecond)
		release()
		must(t, errors.Join((<-a).err, (<-b).err))
		wantVersion(t, c, keyOf(0), 0)
		c.DropHot()
		wantVersion(t, c, keyOf(0), 0)
		setRange(t, c, 1, 7, 100)

		got := c.ResetStats()
		wantEqual(t, "buckets around 3 ms", [2]int64{got.LoadTimes[2].Count, got.LoadTimes[3].Count}, [2]int64{0, 1})
		const charge = 16 + 100 + 32
		wantEqual(t, "stats", got, rt.Stats{
			StartTime: got.StartTime, Uptime: 3 * time.Millisecond, LoadTime: 3 * time.Millisecond, LoadTimes: got.LoadTimes,
			Hits: 2, HotHits: 1, WarmHits: 1, Misses: 2, GetBytes: 400, Loads: 1, CollapsedLoads: 1,
			Puts: 7, PutBytes: 700, Evicted: 1, EvictedBytes: charge,
			Size: 6 * charge, Capacity: 1000, NumItems: 6, DiskBytes: max(got.DiskBytes, 1),
			HotBytes: max(got.HotBytes, 1), IndexBytes: max(got.IndexBytes, 1),
		})
		after := c.Stats()
		wantEqual(t, "after the reset", [3]int64{after.Hits, after.LoadTimes[15].Count, after.NumItems}, [3]int64{0, 0, 6})
		wantEqual(t, "start", after.StartTime.Equal(time.Now()), true)
		wantEqual(t, "total hits", c.TotalStats().Hits, 2)

		text, err := json.Marshal(got)
		must(t, err)
		for _, field := range []string{`"start_time"`, `"hot_hits":1`, `"num_items":6`, `"evicted_bytes":148`} {
			wantEqual(t, field, bytes.Contains(text, []byte(field)), true)
		}
	})
}

func TestOpenExistingChangesNothing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cache")
	_, err := rt.OpenExisting(dir)
	wantErr(t, err, fs.ErrNotExist)
	_, err = os.Stat(dir)
	wantErr(t, err, fs.ErrNotExist)

	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: 3 * miB, AsyncInvalidation: true})
	setRange(t, c, 0, 2000, 1000)
	mustClose(t, c, dir)
	before, err := os.ReadFile(filepath.Join(dir, dataFile))
	must(t, err)

	c, err = rt.OpenExisting(dir)
	must(t, err)
	wantEqual(t, "capacity", c.Stats().Capacity, 3*miB)
	wantEqual(t, "held", countHeld(c, 0, 2000), 2000)
	wantVersion(t, c, keyOf(5), 1)
	mustClose(t, c, dir)
	after, err := os.ReadFile(filepath.Join(dir, dataFile))
	must(t, err)
	wantEqual(t, "the file is the same", bytes.Equal(before, after), true)

	c, err = rt.OpenExisting(dir)
	must(t, err)
	must(t, c.Delete(bg, keyOf(5)))
	mustClose(t, c, dir)
	wantEqual(t, "held", countHeld(mustOpen(t, dir, nil, rt.Options{}), 0, 2000), 1999)
}

func TestBufferIsItsOwnAfterALargerValueHasExpired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := mustOpen(t, t.TempDir(), &origin{size: 100}, rt.Options{TTL: time.Minute, StaleIfError: time.Hour})
		for i := range 20 {
			setVersion(t, c, keyOf(i), 1, 2000)
		}
		time.Sleep(2 * time.Minute)
		for i := range 20 {
			a, err := c.GetBuffer(bg, keyOf(i))
			must(t, err)
			b, err := c.GetBuffer(bg, keyOf(100+i))
			must(t, err)
			if versionOf(keyOf(i), a.Bytes()) != 0 {
				t.Fatalf("an open Buffer changed; it has the other key's value: %v", bytes.Equal(a.Bytes(), b.Bytes()))
			}
		}
	})
}

func TestRelativeDirectorySurvivesChdir(t *testing.T) {
	t.Chdir(t.TempDir())
	c := mustOpen(t, "cache", nil, rt.Options{})
	setVersion(t, c, keyOf(1), 1, 16)
	t.Chdir(t.TempDir())
	must(t, c.Empty(bg))
}

func TestStatsOutgrowTheirPackedCounter(t *testing.T) {
	c := mustOpen(t, t.TempDir(), nil, rt.Options{})
	for range 2000 {
		c.CountHotHit(1 << 30)
	}
	wantEqual(t, "hits and bytes", [2]int64{c.Stats().HotHits, c.Stats().GetBytes}, [2]int64{2000, 2000 << 30})
}
