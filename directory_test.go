package readthrough_test

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"testing"

	rt "github.com/readthrough/readthrough"
)

func TestRemovedFilesAreMadeAgain(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file cannot be removed")
	}
	for name, remove := range map[string]func(dir string) error{
		"the directory": os.RemoveAll,
		"the data file": func(dir string) error { return os.Remove(filepath.Join(dir, dataFile)) },
		"the lock file": func(dir string) error { return os.Remove(filepath.Join(dir, lockFile)) },
		"moved away":    func(dir string) error { return os.Rename(dir, dir+".old") },
	} {
		t.Run(name, func(t *testing.T) {
			dir, log := filepath.Join(t.TempDir(), "cache"), &logBook{}
			c := mustOpen(t, dir, nil, rt.Options{Logger: log.logger()})
			setVersion(t, c, keyOf(1), 1, 20)
			must(t, remove(dir))
			setVersion(t, c, keyOf(1), 2, 20)
			must(t, c.Sync(bg))
			wantEqual(t, "the loss is logged", log.count("has been removed") == 1, name != "the lock file")
			_, err := rt.Open(dir, nil, nil)
			wantErr(t, err, rt.ErrLocked)
			wantVersion(t, mustOpen(t, crashCopy(t, dir), nil, rt.Options{}), keyOf(1), 2)
			mustClose(t, c, dir)
			wantEqual(t, "corruptions", c.Stats().Corruptions, 0)
		})
	}
}

func TestDirectoryTakenByAnotherCacheIsReported(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file cannot be removed")
	}
	dir := filepath.Join(t.TempDir(), "cache")
	first := mustOpen(t, dir, nil, rt.Options{})
	must(t, os.RemoveAll(dir))
	second := mustOpen(t, dir, nil, rt.Options{})
	setVersion(t, second, keyOf(2), 1, 20)
	wantErrText(t, errors.Join(first.Set(bg, keyOf(1), []byte{}), first.Sync(bg)), "locked")
	mustClose(t, second, dir)
	wantVersion(t, mustOpen(t, dir, nil, rt.Options{}), keyOf(2), 1)
}

func TestOpenSaysHowManyEntriesItDropsAndWhy(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true})
	setRange(t, c, 0, 100, 10000)
	setRange(t, c, 100, 103, 50000)
	mustClose(t, c, dir)

	for _, step := range []struct {
		opts rt.Options
		line string
	}{
		{rt.Options{MaxValueBytes: 20000}, `entries=3 reason="their values are larger than Options.MaxValueBytes"`},
		{rt.Options{WarmBytes: 40 * 10048}, `entries=60 reason="the capacity is smaller than the entries need"`},
	} {
		log := &logBook{}
		step.opts.Logger = log.logger()
		for range 2 { // the second time there is nothing to say
			mustClose(t, mustOpen(t, dir, nil, step.opts), dir)
		}
		wantEqual(t, "lines in all, and with "+step.line, [2]int{log.count("\n"), log.count(step.line)}, [2]int{1, 1})
	}
}

func TestShrinkWithNoRoomKeepsTheEntriesThatFit(t *testing.T) {
	dir, fill := smallDisk(t)
	c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true})
	setRange(t, c, 0, 800, 10000)
	mustClose(t, c, dir)
	fill()
	log := &logBook{}
	c = mustOpen(t, dir, nil, rt.Options{WarmBytes: 400 * 10048, Logger: log.logger()})
	wantEqual(t, "held of the newest", countHeld(c, 400, 800), 400)
	wantEqual(t, "times logged", log.count("cannot make the disk tier's file smaller"), 1)
}

// The operation "committed" fails as the last sync of a commit would: bbolt has written its meta page.
func TestOneFailedSyncKeepsTheEntries(t *testing.T) {
	for _, op := range []string{"commit", "committed"} {
		dir := t.TempDir()
		var failNext atomic.Bool
		c := mustOpen(t, dir, nil, rt.Options{AsyncInvalidation: true}, rt.Seams{Fault: func(at string) error {
			if at == op && failNext.Swap(false) {
				return errDisk
			}
			return nil
		}})
		setRange(t, c, 0, 100, 5000)
		must(t, c.Sync(bg))
		failNext.Store(true)
		must(t, c.Delete(bg, keyOf(0)))
		setRange(t, c, 100, 200, 5000)
		_ = c.Sync(bg) // it fails unless the writer has already tried again
		must(t, c.Sync(bg))
		setRange(t, c, 200, 300, 5000)
		must(t, c.Sync(bg))
		failNext.Store(true)
		mustClose(t, c, dir)
		wantEqual(t, "failed writes and corruptions", [2]int64{c.Stats().FailedWrites, c.Stats().Corruptions}, [2]int64{2, 0})

		c = mustOpen(t, dir, nil, rt.Options{})
		wantGone(t, c, keyOf(0))
		for i := 1; i < 200; i++ {
			if c.Contains(keyOf(i)) || i < 100 { // the spell may have turned later ones away
				wantVersion(t, c, keyOf(i), 1)
			}
		}
		wantEqual(t, "held from after the failure", countHeld(c, 200, 300), 100)
	}
}

func TestInvalidationWaitsUntilOpenHasSynced(t *testing.T) {
	for _, op := range []string{"sync", "syncdir"} {
		dir := t.TempDir()
		mustClose(t, mustOpen(t, dir, nil, rt.Options{}), dir)
		var broken atomic.Bool
		broken.Store(true)
		c := mustOpen(t, dir, nil, rt.Options{}, rt.Seams{Fault: func(at string) error {
			if at == op && broken.Load() {
				return errDisk
			}
			return nil
		}})
		wantErr(t, c.Delete(bg, keyOf(1)), errDisk) // the last process may have deleted it, and not have synced that
		broken.Store(false)
		must(t, c.Delete(bg, keyOf(1)))
	}
}
