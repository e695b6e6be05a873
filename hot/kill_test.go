package hot_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/readthrough/readthrough/hot"
)

// The child's operation number n is on key n % killKeys. Between reports it makes killBatch of them, so that a
// kill nearly always lands inside the cache and not in a write to the pipe.
const (
	killPathVar  = "HOT_TEST_KILL_PATH"
	killFirstVar = "HOT_TEST_KILL_FIRST"
	killKeys     = 97
	killBatch    = 20
)

func killDeletes(n int) bool { return n%5 == 0 }

func TestMain(m *testing.M) {
	if path := os.Getenv(killPathVar); path != "" {
		fmt.Fprintln(os.Stderr, writeUntilKilled(path))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func writeUntilKilled(path string) error {
	first, err := strconv.Atoi(os.Getenv(killFirstVar))
	if err != nil {
		return err
	}
	c, err := hot.New(hot.Config{MaxBytes: mib, Path: path})
	for n := first; err == nil; n++ {
		if n%killBatch == 0 {
			if _, err := fmt.Println(n); err != nil {
				return err
			}
		}
		k := key(n % killKeys)
		c.Read(key(n*7%killKeys), nil, nil) // so that rotations have records to move
		if killDeletes(n) {
			c.Delete(k)
		} else {
			err = c.Set(k, value(k, n, versionSize(n)))
		}
	}
	return err
}

// killWriter kills a child that writes from operation first on. All operations before the one returned were done.
func killWriter(t *testing.T, path string, first, reports int) (done int) {
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), killPathVar+"="+path, killFirstVar+"="+strconv.Itoa(first))
	cmd.Stderr = os.Stderr
	pipe, err := cmd.StdoutPipe()
	must(t, errors.Join(err, cmd.Start()))
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	out := bufio.NewReader(pipe)
	for range reports {
		_, err := fmt.Fscanln(out, &done)
		must(t, err)
	}
	if _, err := hot.New(hot.Config{MaxBytes: mib, Path: path}); !errors.Is(err, hot.ErrLocked) {
		t.Fatalf("while the child has the file: %v", err)
	}
	time.Sleep(rand.N(time.Millisecond)) // only to scatter the kills
	must(t, cmd.Process.Kill())
	for err == nil {
		_, err = fmt.Fscanln(out, &done)
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return done
}

func TestKilledWriterLeavesAWarmFileWithNothingStale(t *testing.T) {
	if !hot.HasBootID() {
		t.Skip("this system has no boot id")
	}
	path, copied, first := tempPath(t), tempPath(t), 0
	for round := range 8 {
		done := killWriter(t, path, first, 20+round)
		// A copy is checked, so that the next child starts from a file that was never closed.
		writeFile(t, copied, readFile(t, path))
		c := open(t, hot.Config{MaxBytes: mib, Path: copied})
		found := 0
		for k, v := range c.All() {
			version, err := versionOf(k, v)
			must(t, err)
			if version < done-killKeys || killDeletes(version) {
				t.Fatalf("%s has version %d, which operation %d replaced, and %d were done", k, version, version+killKeys, done)
			}
			found++
		}
		if found < killKeys/3 {
			t.Fatalf("only %d entries are left", found)
		}
		must(t, c.Close())
		first = done + killBatch
	}
}
