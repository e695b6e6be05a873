package hot_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough/hot"
)

const (
	year     = 365 * 24 * time.Hour
	shortTTL = 10 * time.Second
)

var expiring, lasting = []byte("expiring"), []byte("lasting")

func setBoth(t *testing.T, c *hot.Cache) {
	must(t, c.SetEntry(expiring, hot.Entry{Value: expiring, TTL: shortTTL}))
	must(t, c.Set(lasting, lasting))
}

// shiftableWall gives c a wall clock that is off by the result, while the monotonic clock runs on.
func shiftableWall(c *hot.Cache, start time.Duration) *atomic.Int64 {
	var shift atomic.Int64
	shift.Store(int64(start))
	c.SetWallClock(func() time.Time { return time.Now().Add(time.Duration(shift.Load())) })
	return &shift
}

// leftovers are the files that a cache can leave for the next process.
type leftovers struct{ closed, killed, snapshot []byte }

func leave(t *testing.T, c *hot.Cache, path string) leftovers {
	snapshot := tempPath(t)
	killed := readFile(t, path)
	must(t, c.SaveToFile(snapshot))
	must(t, c.Close())
	return leftovers{closed: readFile(t, path), killed: killed, snapshot: readFile(t, snapshot)}
}

// reopen opens each file in every way that there is.
func (l leftovers) reopen(t *testing.T) map[string]*hot.Cache {
	copyOf := func(b []byte) string {
		path := tempPath(t)
		writeFile(t, path, b)
		return path
	}
	caches := map[string]*hot.Cache{
		"closed":             open(t, hot.Config{MaxBytes: mib, Path: copyOf(l.closed)}),
		"resized":            open(t, hot.Config{MaxBytes: 2 * mib, Path: copyOf(l.closed)}),
		"snapshot":           load(t, copyOf(l.snapshot), hot.Config{MaxBytes: mib}),
		"snapshot in a file": load(t, copyOf(l.snapshot), hot.Config{MaxBytes: mib, Path: tempPath(t)}),
	}
	if hot.HasBootID() {
		caches["killed"] = open(t, hot.Config{MaxBytes: mib, Path: copyOf(l.killed)})
	}
	return caches
}

func wantExpiring(t *testing.T, caches map[string]*hot.Cache, want bool) {
	t.Helper()
	for name, c := range caches {
		if got := c.Has(expiring); got != want {
			t.Errorf("%s: the entry with a TTL is there: %v", name, got)
		}
		wantValue(t, c, lasting, lasting)
	}
}

// Every bubble starts on the same day, so the second one has the clock put right.
func TestEntriesFromAClockThatWasAheadAreDropped(t *testing.T) {
	var files leftovers
	synctest.Test(t, func(t *testing.T) {
		path := tempPath(t)
		c := open(t, hot.Config{MaxBytes: mib, Path: path})
		setBoth(t, c)
		time.Sleep(year)
		setBoth(t, c)
		files = leave(t, c, path)
	})
	synctest.Test(t, func(t *testing.T) { wantExpiring(t, files.reopen(t), false) })
}

func TestDroppedDeadlinesStayDropped(t *testing.T) {
	cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
	for _, ahead := range []time.Duration{year, 0, 0} {
		synctest.Test(t, func(t *testing.T) {
			time.Sleep(ahead)
			c := open(t, cfg)
			if ahead > 0 {
				setBoth(t, c)
			}
			wantExpiring(t, map[string]*hot.Cache{"reopened": c}, ahead > 0)
		})
	}
}

func TestClockSetBackWhileOpenChangesNoLifetime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := tempPath(t)
		c := open(t, hot.Config{MaxBytes: mib, Path: path})
		shift := shiftableWall(c, year)
		setBoth(t, c)
		shift.Store(0)
		time.Sleep(shortTTL / 2)
		must(t, c.SetEntry(key(0), hot.Entry{TTL: time.Hour}))

		caches := leave(t, c, path).reopen(t)
		time.Sleep(shortTTL/2 - time.Nanosecond)
		wantExpiring(t, caches, true)
		time.Sleep(time.Nanosecond)
		wantExpiring(t, caches, false)
	})
}

func TestTimeAsleepCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, hot.Config{MaxBytes: mib})
		shift := shiftableWall(c, 0)
		setBoth(t, c)
		shift.Store(int64(time.Hour))
		time.Sleep(time.Second)
		wantExpiring(t, map[string]*hot.Cache{"woken": c}, false)
	})
}

func TestDamagedClockReadingDropsDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
		c := open(t, cfg)
		setBoth(t, c)
		must(t, c.Close())
		patch(t, cfg.Path, 72, 1)
		wantExpiring(t, map[string]*hot.Cache{"damaged": open(t, cfg)}, false)
	})
}
