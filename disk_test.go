package readthrough_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

func TestDirectoryLevelsOffUnderChurn(t *testing.T) {
	for name, test := range map[string]struct {
		capacity int64
		sizes    []int
		keyLen   int
	}{
		"0 B":       {miB, []int{0}, 16},
		"20 B":      {miB, []int{20}, 16},
		"5 KiB":     {8 * miB, []int{5 * kiB}, 16},
		"100 KiB":   {8 * miB, []int{100 * kiB}, 16},
		"1 MiB":     {8 * miB, []int{miB}, 16},
		"long keys": {8 * miB, []int{0}, rt.MaxKeyBytes},
		"mixed":     {8 * miB, []int{0, 20, 20, 300, 5 * kiB, 70 * kiB, 2 * miB}, 16},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 3))
			var largest int64 // only the writer touches it
			c := mustOpen(t, dir, nil, rt.Options{WarmBytes: test.capacity, AsyncInvalidation: true}, rt.Seams{Fault: func(string) error {
				largest = max(largest, dirSize(t, dir))
				return nil
			}})
			// A random key of twice as many as fit, so that deaths are scattered over the blocks.
			value, key, mean := make([]byte, 2*miB), make([]byte, test.keyLen), 0
			for _, size := range test.sizes {
				mean += (size + test.keyLen + 32) / len(test.sizes)
			}
			keys := 2 * int(test.capacity) / mean
			for written := int64(0); written < 10*test.capacity; {
				size := test.sizes[rng.IntN(len(test.sizes))]
				copy(key, keyOf(rng.IntN(keys)))
				must(t, c.Set(bg, key, value[:size]))
				written += int64(size + len(key) + 32)
			}
			mustClose(t, c, dir)
			s := c.Stats()
			if largest > test.capacity*3/2+32*miB || s.Corruptions+s.FailedWrites > 0 || s.Size < test.capacity/2 {
				t.Errorf("the directory reached %d bytes; %+v", largest, s)
			}
			if s.Stalls == 0 {
				wantEqual(t, "items after a restart", mustOpen(t, dir, nil, rt.Options{}).Stats().NumItems, s.NumItems)
			}
		})
	}
}

func TestFileLevelsOffUnderPurges(t *testing.T) {
	const capacity, entries = 48 * miB, 1500
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 6))
	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: capacity, AsyncInvalidation: true})
	value := make([]byte, 200*kiB)
	var sizes []int64
	for range 8 {
		for _, i := range rng.Perm(entries) {
			key := fmt.Appendf(nil, "tenant%d/%d", i%5, i)
			if !c.Contains(key) {
				must(t, c.Set(bg, key, value[:[]int{100, 30000, 30000, 30000, 30000, 9000, 90000}[i%7]]))
			}
		}
		must(t, c.Sync(bg))
		sizes = append(sizes, dirSize(t, dir))
		for _, tenant := range rng.Perm(5)[:3] {
			must(t, c.DeletePrefix(bg, fmt.Appendf(nil, "tenant%d/", tenant)))
		}
	}
	mustClose(t, c, dir)
	if s := c.Stats(); slices.Max(sizes) > capacity*3/2+32*miB || s.Corruptions+s.FailedWrites+s.Evicted > 0 {
		t.Errorf("the directory had %v bytes; %+v", sizes, s)
	}
}

// No block dies by itself here, so all the space has to come from the cleaner.
func TestSurvivorInEveryBlockCannotPinTheFile(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: miB, AsyncInvalidation: true})
	for i := range 1000 {
		setVersion(t, c, keyOf(i), 1, 20)
		setAsNew(t, c, []byte("filler"), 60000)
	}
	mustClose(t, c, dir)
	if size := dirSize(t, dir); size > miB*3/2+32*miB || c.Stats().Corruptions > 0 {
		t.Errorf("the directory has %d bytes; %+v", size, c.Stats())
	}
	wantEqual(t, "held", countHeld(mustOpen(t, dir, nil, rt.Options{}), 0, 1000), 1000)
}

func TestSmallerCapacityKeepsTheMostUseful(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: 64 * miB, AsyncInvalidation: true})
	setRange(t, c, 0, 6000, 10000)
	for i := range 100 {
		wantVersion(t, c, keyOf(i), 1)
	}
	mustClose(t, c, dir)

	for _, opts := range []rt.Options{{WarmBytes: 2 * miB}, {Algorithm: rt.DefaultBasicLRU(4 * miB), HotBytes: 2 * miB}} {
		c = mustOpen(t, dir, nil, opts)
		wantEqual(t, "held of the used, the newest and all", [3]int{countHeld(c, 0, 100), countHeld(c, 5900, 6000), countHeld(c, 0, 6000)}, [3]int{100, 100, 208})
		if size := dirSize(t, dir); size > 5*miB {
			t.Errorf("the directory has %d bytes", size)
		}
		mustClose(t, c, dir)
	}
}

func TestCloseKeepsTheEvictionOrder(t *testing.T) {
	for _, algorithm := range []rt.Algorithm{rt.DefaultTwoQ(4 * miB), rt.DefaultBasicLRU(4 * miB)} {
		list := func() (keys []string) {
			for key, uses := range algorithm.All() {
				keys = append(keys, fmt.Sprint(string(key), uses))
			}
			return keys
		}
		dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 4))
		c := mustOpen(t, dir, &origin{size: 2000}, rt.Options{Algorithm: algorithm})
		for range 20000 {
			wantVersion(t, c, keyOf(rng.IntN(4000)), 0)
		}
		mustClose(t, c, dir)
		before := list()
		mustClose(t, mustOpen(t, dir, nil, rt.Options{Algorithm: algorithm}), dir)
		wantEqual(t, "the order is the same", fmt.Sprint(list()) == fmt.Sprint(before), true)
	}
}

func TestCloseKeepsWhatSizeAwareHasLearnt(t *testing.T) {
	dir, rng, algorithm := t.TempDir(), rand.New(rand.NewPCG(1, 5)), rt.NewSizeAware(4*miB)
	model := func() string {
		state, err := algorithm.MarshalBinary()
		must(t, err)
		return string(state[:8000])
	}
	c := mustOpen(t, dir, &origin{size: 2000}, rt.Options{Algorithm: algorithm})
	for range 10000 {
		wantVersion(t, c, keyOf(rng.IntN(4000)), 0)
	}
	mustClose(t, c, dir)
	before := model()
	mustClose(t, mustOpen(t, dir, nil, rt.Options{Algorithm: algorithm}), dir)
	wantEqual(t, "the model is the same", model() == before, true)

	// With other keys the times of use would not fit, so all of it is passed over.
	c, err := rt.OpenExisting(dir)
	must(t, err)
	for info := range c.Keys() {
		must(t, errors.Join(c.Delete(bg, info.Key), c.Set(bg, []byte("other"), []byte{})))
		break
	}
	mustClose(t, c, dir)
	mustClose(t, mustOpen(t, dir, nil, rt.Options{Algorithm: algorithm}), dir)
	wantEqual(t, "the model is the same", model() == before, false)
}

func TestCloseKeepsSizeAwaresEvictedKeys(t *testing.T) {
	dir, algorithm := t.TempDir(), rt.NewSizeAware(4*miB)
	c := mustOpen(t, dir, &origin{size: 2000}, rt.Options{Algorithm: algorithm})
	for i := range 3000 {
		wantVersion(t, c, keyOf(i), 0)
	}
	wantEqual(t, "the first key is held", c.Contains(keyOf(0)), false)
	mustClose(t, c, dir)

	c = mustOpen(t, dir, &origin{size: 2000}, rt.Options{Algorithm: algorithm})
	wantVersion(t, c, keyOf(0), 0)
	wantVersion(t, c, keyOf(3000), 0)
	mustClose(t, c, dir)
	uses := map[string]int{}
	for key, n := range algorithm.All() {
		uses[string(key)] = n
	}
	wantEqual(t, "earlier uses of an evicted key, and of a new one", [2]int{uses[string(keyOf(0))], uses[string(keyOf(3000))]}, [2]int{1, 0})
}

func FuzzSizeAwareState(f *testing.F) {
	restored := func() *rt.SizeAware {
		s := rt.NewSizeAware(1000)
		for i := range 10 {
			s.PutOnStartup(keyOf(i), 100)
		}
		return s
	}
	state, err := restored().MarshalBinary()
	must(f, err)
	state = append(state, "two evicted keys.."...)
	f.Add(uint16(12), []byte{0, 0, 0, 0, 0, 0, 0, 0})
	f.Add(uint16(20), []byte{0, 0, 0, 0, 0, 0, 0xF8, 0x7F})
	f.Add(uint16(len(state)-38), []byte{0xFF, 0xFF, 0xFF, 0xFF})
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		s, b := restored(), slices.Clone(state)
		copy(b[int(at)%len(b):], patch)
		_ = s.UnmarshalBinary(b)
		for i := range 100 {
			s.PutAndEvict(keyOf(i%30), 100)
		}
		if s.Size() > s.Cap() || s.Len() < 9 {
			t.Errorf("%d keys of %d bytes", s.Len(), s.Size())
		}
	})
}

func TestOrderIsSavedNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true})
		setRange(t, c, 0, 100, 1000)
		time.Sleep(time.Hour)
		wantVersion(t, c, keyOf(0), 1)
		time.Sleep(time.Minute + time.Second)
		synctest.Wait()
		wantVersion(t, mustOpen(t, crashCopy(t, dir), nil, rt.Options{WarmBytes: 5000}), keyOf(0), 1)
	})
}

func TestEmptyAndTimeGiveSpaceBack(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{})
	before := liveHeap()
	setRange(t, c, 0, 2, 20*miB)
	if grown := liveHeap() - before; grown > 2*miB {
		t.Errorf("%d bytes of memory stay after large values", grown)
	}
	must(t, c.Empty(bg))
	if size := dirSize(t, dir); size > miB || c.Stats().DiskBytes > miB {
		t.Errorf("the directory has %d bytes", size)
	}
}

func TestSlowDiskSlowsLoadsAndDropsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := mustOpen(t, dir, &origin{size: 100 * kiB}, rt.Options{}, rt.Seams{Fault: func(op string) error {
			if op == "commit" {
				time.Sleep(time.Second)
			}
			return nil
		}})
		const readers, each = 8, 100
		heap, goroutines := liveHeap(), runtime.NumGoroutine()
		var wg sync.WaitGroup
		for g := range readers {
			wg.Go(func() {
				for i := range each {
					if _, err := c.Get(bg, keyOf(g*each+i)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		for range 6 {
			time.Sleep(1100 * time.Millisecond)
			queued, grown, more := c.Stats().QueuedBytes, liveHeap()-heap, runtime.NumGoroutine()-goroutines
			if queued == 0 || queued > 16*miB || grown > 24*miB || more > 5*readers {
				t.Errorf("%d bytes queued, %d more in memory, %d more goroutines", queued, grown, more)
			}
		}
		wg.Wait()
		mustClose(t, c, dir)
		wantEqual(t, "held", countHeld(mustOpen(t, dir, nil, rt.Options{}), 0, readers*each), readers*each)
	})
}
