package readthrough_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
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
			for written := int64(0); written < 20*test.capacity; {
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
					wantVersion(t, c, keyOf(g*each+i), 0)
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

// sickDisk runs a cache through a spell of a disk that takes no writes. wait lets some time pass.
func sickDisk(t *testing.T, dir string, seams rt.Seams, fall func() (heal func()), wait func()) rt.Stats {
	log := &logBook{}
	c := mustOpen(t, dir, &origin{size: 10 * kiB}, rt.Options{HotBytes: 8 * miB, Logger: log.logger()}, seams)
	setRange(t, c, 0, 3, 20)
	heal := fall()
	for i := 10; i < 2500; i++ { // more than the queue holds
		wantVersion(t, c, keyOf(i), 0)
	}
	if c.Sync(bg) == nil {
		t.Fatal("Sync succeeded")
	}
	const last = 2500
	wantVersion(t, c, keyOf(last), 0)
	wantVersion(t, c, keyOf(last+1), 0)
	wantVersion(t, c, keyOf(2), 1)
	wantEqual(t, "the hot tier serves", c.Contains(keyOf(last)), true)
	listed := 0
	for info := range c.Keys() {
		if string(info.Key) == string(keyOf(last)) {
			listed++
		}
	}
	wantEqual(t, "times that a key in memory is listed", listed, 1)

	// These may or may not find room on the disk. Either way the keys are hidden, and nil means durable.
	err := errors.Join(c.Delete(bg, keyOf(0)), c.Set(bg, keyOf(1), valueOf(keyOf(1), 2, 20)), c.DeletePrefix(bg, keyOf(last+1)))
	wantGone(t, c, keyOf(0))
	wantGone(t, c, keyOf(last+1))
	wantVersion(t, c, keyOf(1), 2)
	if seams.Fault != nil && err == nil {
		t.Error("invalidations were confirmed by a disk that takes nothing")
	}

	heal()
	for i := 0; log.count("writing to disk again") == 0 || c.Stats().NumItems != int64(countHeld(c, 0, last+2)); i++ {
		if wait(); i == 1000 {
			t.Fatal("caching does not resume")
		}
	}
	mustClose(t, c, dir)
	s := c.Stats()
	if s.DroppedWrites == 0 || log.count("cannot write to disk") == 0 {
		t.Errorf("the spell was not counted and logged: %+v", s)
	}
	c = mustOpen(t, dir, nil, rt.Options{})
	wantGone(t, c, keyOf(0))
	wantVersion(t, c, keyOf(1), 2)
	wantVersion(t, c, keyOf(last), 0)
	wantEqual(t, "items after a restart", c.Stats().NumItems, s.NumItems)
	must(t, c.Close())
	return s
}

func TestFailingDiskCostsHitsNotAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &disk{}
		s := sickDisk(t, t.TempDir(), rt.Seams{Fault: d.fault}, func() func() {
			d.broken.Store(true)
			return func() { d.broken.Store(false) }
		}, func() { time.Sleep(time.Second) })
		wantEqual(t, "failures are counted", s.FailedWrites > 0, true)
	})
}

func TestStalledDiskCostsHitsNotAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &disk{}
		s := sickDisk(t, t.TempDir(), rt.Seams{Fault: d.fault}, func() func() {
			start, release := time.Now(), d.stall()
			return func() {
				if waited := time.Since(start); waited > 2100*time.Millisecond {
					t.Errorf("callers waited %v in all", waited)
				}
				release()
			}
		}, func() { time.Sleep(time.Second) })
		wantEqual(t, "stalls", s.Stalls, 1)
	})
}

// smallDisk mounts a tmpfs, and returns it with a function that fills it.
func smallDisk(t *testing.T) (dir string, fill func() (free func())) {
	dir = t.TempDir()
	if out, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=48m", "none", dir).CombinedOutput(); err != nil {
		t.Skipf("cannot mount a tmpfs: %v: %s", err, out)
	}
	t.Cleanup(func() { must(t, exec.Command("umount", dir).Run()) })
	return dir, func() func() {
		ballast := filepath.Join(dir, "ballast")
		wantErr(t, os.WriteFile(ballast, make([]byte, 49*miB), 0o600), syscall.ENOSPC)
		return func() { must(t, os.Remove(ballast)) }
	}
}

func TestFullDiskCostsHitsNotAnswers(t *testing.T) {
	dir, fill := smallDisk(t)
	synctest.Test(t, func(t *testing.T) {
		s := sickDisk(t, dir, rt.Seams{}, fill, func() { time.Sleep(time.Second) })
		wantEqual(t, "failures are counted", s.FailedWrites > 0, true)
	})
}

func TestOpenOnAFullDiskCachesInMemory(t *testing.T) {
	dir, fill := smallDisk(t)
	free := fill()
	c := mustOpen(t, dir, &origin{}, rt.Options{})
	wantVersion(t, c, keyOf(1), 0)
	must(t, c.Delete(bg, keyOf(1))) // there is no file for it to come back from
	wantVersion(t, c, keyOf(2), 0)
	wantErr(t, c.Sync(bg), syscall.ENOSPC)
	free()
	must(t, c.Sync(bg))
	mustClose(t, c, dir)
	c = mustOpen(t, dir, nil, rt.Options{})
	wantEqual(t, "held", [2]bool{c.Contains(keyOf(1)), c.Contains(keyOf(2))}, [2]bool{false, true})
}

func TestUnconfirmedInvalidationSpoilsTheFile(t *testing.T) {
	dir, d := t.TempDir(), &disk{}
	c := mustOpen(t, dir, nil, rt.Options{}, rt.Seams{Fault: d.fault})
	setVersion(t, c, keyOf(1), 1, 20)
	d.broken.Store(true)
	wantErr(t, c.Delete(bg, keyOf(1)), errDisk)
	wantErr(t, c.Close(), errDisk)
	wantGone(t, mustOpen(t, dir, nil, rt.Options{}), keyOf(1))
}
