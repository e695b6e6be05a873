package readthrough_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

const (
	crashKeys  = 1500
	anchorKeys = 20 // after the others; written once, read all the time, and so never evicted
)

// TestCrashChild is the process that is killed. It writes until then, and says what the cache has acknowledged:
// "floor KEY VERSION" means that no older version of the key may ever be served.
func TestCrashChild(t *testing.T) {
	dir := os.Getenv("CRASH_DIR")
	if dir == "" {
		t.Skip("run by the tests that kill it")
	}
	round, err := strconv.Atoi(os.Getenv("CRASH_ROUND"))
	must(t, err)
	rng := rand.New(rand.NewPCG(uint64(round), 1))
	version := round * 1_000_000
	store := rt.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		return valueOf(key, version, randomSize(rng)), nil
	})
	async := round%3 != 0
	fmt.Println("opening")
	c := mustOpen(t, dir, store, rt.Options{WarmBytes: crashCapacity(round), AsyncInvalidation: async}, rt.Seams{Tight: true})
	fmt.Println("open")
	var unconfirmed strings.Builder
	for start := time.Now(); time.Since(start) < time.Minute; {
		version++
		i := rng.IntN(crashKeys)
		switch n := rng.IntN(100); {
		case n < 50 || !async && n < 90:
			_, err = c.Get(bg, keyOf(i))
		case n%4 > 0:
			err = c.Set(bg, keyOf(i), valueOf(keyOf(i), version, randomSize(rng)))
			fmt.Fprintln(&unconfirmed, "floor", i, version)
		default:
			err = c.Delete(bg, keyOf(i))
			fmt.Fprintln(&unconfirmed, "floor", i, version)
		}
		must(t, err)
		wantVersion(t, c, keyOf(crashKeys+version%anchorKeys), 1)
		if async && version%100 == 0 {
			must(t, c.Sync(bg))
		}
		if !async || version%100 == 0 {
			if c.Moved() > 0 {
				unconfirmed.WriteString("cleaning\n")
			}
			fmt.Print(unconfirmed.String())
			unconfirmed.Reset()
		}
	}
}

// crashCapacity shrinks in every fourth round.
func crashCapacity(round int) int64 {
	if round%4 == 3 {
		return 6 * miB
	}
	return 12 * miB
}

// storeAnchors starts a directory for TestCrashChild.
func storeAnchors(t *testing.T, dir string) {
	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: crashCapacity(0)})
	setRange(t, c, crashKeys, crashKeys+anchorKeys, 100)
	for i := range 2 * anchorKeys {
		wantVersion(t, c, keyOf(crashKeys+i%anchorKeys), 1)
	}
	mustClose(t, c, dir)
}

// wantNothingBelow requires that no key of TestCrashChild has a wrong value, or one older than its floor.
func wantNothingBelow(t *testing.T, c *rt.Cache, floors map[int]int) {
	t.Helper()
	for i := range crashKeys {
		r, err := c.Peek(keyOf(i))
		if err == nil && versionOf(keyOf(i), r.Value) < floors[i] {
			t.Fatalf("key %d has version %d, after %d was acknowledged", i, versionOf(keyOf(i), r.Value), floors[i])
		}
	}
}

func TestKillAtRandomMoments(t *testing.T) {
	dir, floors, cleaning := t.TempDir(), map[int]int{}, map[int]bool{}
	storeAnchors(t, dir)

	rng := rand.New(rand.NewPCG(1, 1))
	for round := 1; round <= 24; round++ {
		child := exec.Command(os.Args[0], "-test.run=^TestCrashChild$")
		child.Env = append(os.Environ(), "CRASH_DIR="+dir, fmt.Sprint("CRASH_ROUND=", round))
		out, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		kill := func() { _ = child.Process.Kill() }
		t.Cleanup(kill)

		// The kill comes a moment after some number of acknowledgements, or during an Open that shrinks.
		acks, delay := 1+rng.IntN(1500), time.Duration(rng.IntN(5000))*time.Microsecond
		if round%3 == 0 {
			acks /= 20
		}
		for lines := bufio.NewScanner(out); lines.Scan(); {
			var key, version int
			switch _, err := fmt.Sscanf(lines.Text(), "floor %d %d", &key, &version); {
			case err == nil:
				if floors[key] = max(floors[key], version); acks == 0 {
					time.AfterFunc(delay, kill)
				}
				acks--
			case lines.Text() == "cleaning":
				cleaning[round] = true
			case lines.Text() == "opening" && round%8 == 3:
				time.AfterFunc(4*delay, kill)
			case lines.Text() == "open" && round == 1:
				_, err := rt.Open(dir, nil, nil)
				wantErr(t, err, rt.ErrLocked)
			case strings.Contains(lines.Text(), "FAIL") || strings.Contains(lines.Text(), ".go:"):
				t.Errorf("round %d: the child said %q", round, lines.Text())
			}
		}
		if err := child.Wait(); err == nil {
			t.Fatalf("round %d: the child ended by itself", round)
		}

		// A copy is checked, so that the next child starts from the crash too.
		c, err := rt.OpenExisting(crashCopy(t, dir))
		must(t, err)
		wantNothingBelow(t, c, floors)
		s := c.Stats()
		if s.Corruptions > 0 || round > 2 && s.Size < 2*miB {
			t.Errorf("round %d: %d bytes held, %d corruptions", round, s.Size, s.Corruptions)
		}
		wantEqual(t, "anchors", countHeld(c, crashKeys, crashKeys+anchorKeys), anchorKeys)
		must(t, c.Close())
	}
	if len(cleaning) < 3 {
		t.Errorf("the cleaner ran in only %d rounds", len(cleaning))
	}
}

// A script is a cache's life, with every kind of file operation in it. It remembers what may be served after a crash,
// and what must be hidden while the process lives.
type script struct {
	t       *testing.T
	dir     string
	fault   func(op string) error
	c       *rt.Cache
	version int
	moved   int64
	durable map[int]int // the oldest version that a key may have, by the calls that returned nil
	visible map[int]int // by all the calls of this run
}

const scriptKeys = 300

func (s *script) open(capacity int64) bool {
	c, err := rt.OpenWithSeams(s.dir, nil, quietOptions(rt.Options{WarmBytes: capacity, AsyncInvalidation: true}), rt.Seams{Fault: s.fault, Tight: true})
	if err != nil {
		wantErr(s.t, err, errDisk)
		return false
	}
	s.c, s.visible = c, map[int]int{}
	return true
}

// change runs one call for each step'th key, syncs, and checks the cache and a crash of it.
func (s *script) change(step int, call func(key []byte) error) {
	s.version++
	for i := 0; i < scriptKeys; i += step {
		must(s.t, call(keyOf(i)))
		s.visible[i] = s.version
	}
	if s.c.Sync(bg) == nil {
		for i, version := range s.visible {
			s.durable[i] = version
		}
	}
	s.check(s.c, s.visible)
	synctest.Wait()
	crashed := mustOpen(s.t, crashCopy(s.t, s.dir), nil, rt.Options{})
	s.check(crashed, s.durable)
	must(s.t, crashed.Close())
}

func (s *script) check(c *rt.Cache, floors map[int]int) {
	s.t.Helper()
	for i, floor := range floors {
		if r, err := c.Peek(keyOf(i)); err == nil && versionOf(keyOf(i), r.Value) < floor {
			s.t.Fatalf("key %d has version %d, want at least %d", i, versionOf(keyOf(i), r.Value), floor)
		}
	}
}

func (s *script) run() {
	set := func(key []byte) error { return s.c.Set(bg, key, valueOf(key, s.version, 1500)) }
	if s.open(miB / 2) {
		s.change(1, set)
		s.change(1, func(key []byte) error { // each block is then mostly dead, and must be cleaned
			return errors.Join(set(key), s.c.Set(bg, []byte("filler"), make([]byte, 4000)))
		})
		s.moved = s.c.Moved()
		s.change(3, func(key []byte) error { return s.c.Delete(bg, key) })
		_ = s.c.Close()
	}
	if s.open(200 * kiB) { // shrinks
		s.check(s.c, s.durable)
		s.change(2, set)
		s.change(1, func(key []byte) error {
			if string(key) == string(keyOf(0)) {
				return s.c.Empty(bg)
			}
			return nil
		})
		_ = s.c.Close()
	}
}

func TestEveryFileOperationFailsInTurn(t *testing.T) {
	t.Parallel()
	for name, lasts := range map[string]int64{"once": 1, "from then on": 1 << 30} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			failEachOperation(t, lasts)
		})
	}
}

// failEachOperation runs the script once for each of its file operations. That one fails, and so do the next, up to lasts in all.
func failEachOperation(t *testing.T, lasts int64) {
	seen := map[string]bool{}
	for at, reached := int64(1), true; reached && !t.Failed(); at++ {
		bubble(t, fmt.Sprint("at ", at), func(t *testing.T) {
			var ops atomic.Int64
			s := &script{t: t, dir: t.TempDir(), durable: map[int]int{}, fault: func(op string) error {
				n := ops.Add(1)
				if n == at {
					seen[op] = true
				}
				if n >= at && n < at+lasts {
					return errDisk
				}
				return nil
			}}
			s.run()
			reached = ops.Load() >= at
			if !reached && s.moved == 0 {
				t.Error("the cleaner did not run")
			}

			// With a sound disk, the directory works again.
			c := mustOpen(t, s.dir, nil, rt.Options{})
			s.check(c, s.durable)
			setVersion(t, c, keyOf(0), 100, 20)
			mustClose(t, c, s.dir)
		})
	}
	wantEqual(t, "kinds of operation failed", len(seen), 11)
}

func TestCrashBeforeEveryStepOfAShrink(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: 8 * miB, AsyncInvalidation: true})
	setRange(t, c, 0, 1000, 4000)
	must(t, errors.Join(c.Delete(bg, keyOf(999)), c.Close()))

	var crashes []string
	opts := rt.Options{WarmBytes: miB}
	mustClose(t, mustOpen(t, dir, nil, opts, rt.Seams{Fault: func(string) error {
		crashes = append(crashes, crashCopy(t, dir))
		return nil
	}}), dir)
	for _, crashed := range crashes {
		c := mustOpen(t, crashed, nil, opts)
		wantEqual(t, "held of the newest", countHeld(c, 800, 1000), 199)
		wantEqual(t, "corruptions", c.Stats().Corruptions, 0)
		mustClose(t, c, crashed)
		if size := dirSize(t, crashed); size > 3*miB {
			t.Errorf("the directory has %d bytes", size)
		}
	}
}

func TestCrashAmidALargeValue(t *testing.T) {
	dir := t.TempDir()
	var crashes []string
	c := mustOpen(t, dir, nil, rt.Options{}, rt.Seams{Fault: func(op string) error {
		if op == "committed" {
			crashes = append(crashes, crashCopy(t, dir))
		}
		return nil
	}})
	setVersion(t, c, keyOf(1), 1, 20)
	crashes = nil
	setVersion(t, c, keyOf(1), 2, 10*miB)
	must(t, c.Close())
	for range 2 { // the blocks that follow the unfinished value are not taken for its end
		c = mustOpen(t, crashes[0], nil, rt.Options{})
		wantGone(t, c, keyOf(1))
		wantEqual(t, "corruptions", c.Stats().Corruptions, 0)
		setVersion(t, c, keyOf(2), 1, 3*miB)
		mustClose(t, c, crashes[0])
	}
}

func TestCrashAmidCleaningLosesNothingSynced(t *testing.T) {
	dir, opts := t.TempDir(), rt.Options{WarmBytes: miB, AsyncInvalidation: true}
	var synced atomic.Int64
	crashes := map[string]int{} // only the writer touches it
	c := mustOpen(t, dir, nil, opts, rt.Seams{Tight: true, Fault: func(op string) error {
		if n := int(synced.Load()); op == "committed" && n > 0 {
			crashes[crashCopy(t, dir)] = n
		}
		return nil
	}})
	for n := 0; n < 100; n += 10 {
		for i := n; i < n+10; i++ { // one survivor for each block
			setVersion(t, c, keyOf(i), 1, 20)
			setAsNew(t, c, []byte("filler"), 60000)
		}
		must(t, c.Sync(bg))
		synced.Store(int64(n + 10))
	}
	wantEqual(t, "the cleaner has run", c.Moved() > 0, true)
	must(t, c.Close())
	for crashed, n := range crashes {
		wantEqual(t, "held", countHeld(mustOpen(t, crashed, nil, opts), 0, n), n)
	}
}
