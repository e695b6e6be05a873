package readthrough_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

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

func TestSickDiskPilesUpNoOrders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d disk
		c := mustOpen(t, t.TempDir(), &origin{}, rt.Options{AsyncInvalidation: true}, rt.Seams{Fault: d.fault})
		setRange(t, c, 0, 2, 16)
		must(t, c.Sync(bg))
		d.broken.Store(true)
		before := liveHeap()
		for range 1000 {
			setRange(t, c, 0, 2, 16)
			time.Sleep(1100 * time.Millisecond)
		}
		if grown := liveHeap() - before; grown > 20*miB {
			t.Errorf("a cache of two keys grew by %d MiB", grown/miB)
		}
	})
}

func TestSyncCoversWhatIsRewrittenMeanwhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var broken, stepped atomic.Bool
		step := make(chan struct{})
		dir := t.TempDir()
		c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true}, rt.Seams{Fault: func(op string) error {
			if op == "commit" && broken.Load() {
				return errDisk
			}
			if op == "commit" && stepped.Load() {
				<-step
			}
			return nil
		}})
		broken.Store(true)
		setVersion(t, c, keyOf(0), 1, 16)
		time.Sleep(100 * time.Millisecond)
		setVersion(t, c, keyOf(1), 1, 16) // memory only
		broken.Store(false)
		time.Sleep(600 * time.Millisecond) // the disk is healthy, and the chore is due at 1 s
		stepped.Store(true)
		setVersion(t, c, keyOf(2), 1, 16)
		done := make(chan error, 1)
		go func() { done <- c.Sync(bg) }()
		time.Sleep(time.Second) // the chore runs during the commit
		step <- struct{}{}
		synctest.Wait()
		select {
		case err := <-done:
			must(t, err)
			if after := mustOpen(t, crashCopy(t, dir), nil, rt.Options{}); !after.Contains(keyOf(1)) {
				t.Error("Sync returned nil, and a crash lost an entry from before it")
			}
		default:
		}
		close(step)
	})
}

func TestCloseJustAfterTheDiskHealsLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d disk
		dir := t.TempDir()
		c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true}, rt.Seams{Fault: d.fault})
		d.broken.Store(true)
		setVersion(t, c, keyOf(0), 1, 16)
		time.Sleep(100 * time.Millisecond)
		setRange(t, c, 1, 100, 16)
		d.broken.Store(false)
		must(t, c.Close())
		wantEqual(t, "entries after a Close that returned nil", countHeld(mustOpen(t, dir, nil, rt.Options{}), 0, 100), 100)
	})
}

func TestSetThatGivesUpOnAFullQueueSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d disk
		c := mustOpen(t, t.TempDir(), &origin{size: 16 * miB}, rt.Options{}, rt.Seams{Fault: d.fault})
		defer d.stall()()
		wantVersion(t, c, keyOf(0), 0) // fills the queue
		ctx, cancel := context.WithTimeout(bg, 50*time.Millisecond)
		defer cancel()
		if err := c.Set(ctx, keyOf(1), valueOf(keyOf(1), 1, miB)); err == nil {
			t.Errorf("Set returned nil; held %v, stalls %d, dropped writes %d", c.Contains(keyOf(1)), c.Stats().Stalls, c.Stats().DroppedWrites)
		}
	})
}

func TestSickDiskEvictsNothingForValuesThatNoTierTakes(t *testing.T) {
	var d disk
	c := mustOpen(t, t.TempDir(), &origin{size: 200 * kiB}, rt.Options{WarmBytes: 4 * miB, AsyncInvalidation: true}, rt.Seams{Fault: d.fault})
	setRange(t, c, 0, 1000, kiB)
	must(t, c.Sync(bg))
	d.broken.Store(true)
	setVersion(t, c, keyOf(1000), 1, 16)
	_ = c.Sync(bg)
	for i := range 40 {
		wantVersion(t, c, keyOf(2000+i), 0)
	}
	if held := countHeld(c, 0, 1000); held != 1000 {
		t.Errorf("%d of 1000 are left, for %d large values held; NumItems %d", held, countHeld(c, 2000, 2040), c.Stats().NumItems)
	}
}

func TestFailedCommitLosesNothingThatTheCleanerMoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var flaky atomic.Bool
		var commits atomic.Int64
		dir, opts := t.TempDir(), rt.Options{WarmBytes: 16 * miB, AsyncInvalidation: true}
		c := mustOpen(t, dir, nil, opts, rt.Seams{Fault: func(op string) error {
			if op == "commit" && flaky.Load() && commits.Add(1)%2 == 1 { // the full commit fails, and the smaller one after it succeeds
				return errDisk
			}
			return nil
		}})
		const n = 25000
		for i := range n { // one in ten stays
			setVersion(t, c, keyOf(i), 1, 1000)
			if i%10 != 0 {
				must(t, c.Delete(bg, keyOf(i)))
			}
		}
		must(t, c.Sync(bg))
		synced := countHeld(c, 0, n)
		flaky.Store(true)
		must(t, c.Delete(bg, keyOf(0)))
		setVersion(t, c, keyOf(n), 1, 4*miB)
		time.Sleep(100 * time.Millisecond)
		synctest.Wait()
		wantEqual(t, "synced entries after a crash", countHeld(mustOpen(t, crashCopy(t, dir), nil, opts), 0, n), synced-1)
	})
}

func TestFailedSyncAloneLeavesTheFileInUse(t *testing.T) {
	var d disk
	dir, opts := t.TempDir(), rt.Options{WarmBytes: miB}
	c := mustOpen(t, dir, &origin{size: 1000}, opts, rt.Seams{Fault: d.fault})
	for i := range 2000 {
		wantVersion(t, c, keyOf(i), 0)
	}
	must(t, c.Sync(bg))
	d.broken.Store(true)
	for i := range 10 { // these evict, and nothing is ever invalidated
		wantVersion(t, c, keyOf(2000+i), 0)
	}
	_, _ = c.Sync(bg), c.Close()
	if s := mustOpen(t, dir, nil, opts).Stats(); s.NumItems == 0 {
		t.Errorf("the cache is empty, with %d corruptions", s.Corruptions)
	}
}
