package readthrough_test

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	rt "github.com/readthrough/readthrough"
)

// These tests put a cache on an ext4 image through a loop device. What has reached the image is what a disk would have
// after a power cut, since all else is still in the page cache of the mounted file system.

func runCommand(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		t.Fatalf("%v: %v: %s", args, err, out)
	}
}

// A loopDisk is a mounted image.
type loopDisk struct{ image, mount string }

func newLoopDisk(t *testing.T) loopDisk {
	if os.Geteuid() != 0 {
		t.Skip("a power cut needs root, to mount an image")
	}
	if _, err := exec.LookPath("mkfs.ext4"); err != nil {
		t.Skip("a power cut needs mkfs.ext4, from e2fsprogs")
	}
	d := loopDisk{filepath.Join(t.TempDir(), "disk.img"), t.TempDir()}
	runCommand(t, "mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0", d.image, "64M")
	// With the long interval, ext4 commits its journal only when it is asked to.
	if out, err := exec.Command("mount", "-o", "loop,commit=600", d.image, d.mount).CombinedOutput(); err != nil {
		t.Skipf("a power cut needs a loop device: %v: %s", err, out)
	}
	t.Cleanup(func() { runCommand(t, "umount", d.mount) })
	return d
}

func (d loopDisk) dir() string { return filepath.Join(d.mount, "cache") }

// afterPowerCut has check look at the cache as it would be if the power failed now. Nothing may be writing to d.
func (d loopDisk) afterPowerCut(t *testing.T, check func(c *rt.Cache)) {
	t.Helper()
	cut := loopDisk{d.image + ".cut", t.TempDir()}
	runCommand(t, "cp", "--sparse=always", d.image, cut.image)
	runCommand(t, "mount", "-o", "loop", cut.image, cut.mount)
	defer os.Remove(cut.image)
	defer runCommand(t, "umount", cut.mount)
	c := mustOpen(t, cut.dir(), nil, rt.Options{})
	defer c.Close()
	wantEqual(t, "corruptions", c.Stats().Corruptions, 0)
	check(c)
}

// freeze stops a process, and returns when each of its threads has finished the system call that it was in.
func freeze(t *testing.T, process *os.Process) {
	must(t, process.Signal(syscall.SIGSTOP))
	var status syscall.WaitStatus
	_, err := syscall.Wait4(process.Pid, &status, syscall.WUNTRACED, nil)
	must(t, err)
	wantEqual(t, "the child has stopped", status.Stopped(), true)
}

func TestPowerCutKeepsWhatWasAcknowledged(t *testing.T) {
	disk, floors := newLoopDisk(t), map[int]int{}
	storeAnchors(t, disk.dir())
	rng := rand.New(rand.NewPCG(1, 7))
	for round := 1; round <= 6; round++ {
		child := exec.Command(os.Args[0], "-test.run=^TestCrashChild$")
		child.Env = append(os.Environ(), "CRASH_DIR="+disk.dir(), fmt.Sprint("CRASH_ROUND=", round))
		out, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		t.Cleanup(func() {
			_ = child.Process.Kill() // it has ended unless the test has failed
			_ = child.Wait()
		})

		acks := 1 + rng.IntN(1500)
		if round%3 == 0 { // each of its calls waits for the disk
			acks /= 20
		}
		lines := bufio.NewScanner(out)
		readFloor := func() bool {
			var key, version int
			more := lines.Scan()
			if _, err := fmt.Sscanf(lines.Text(), "floor %d %d", &key, &version); err == nil {
				floors[key] = max(floors[key], version)
				acks--
			} else if strings.Contains(lines.Text(), "FAIL") {
				t.Fatalf("round %d: the child said %q", round, lines.Text())
			}
			return more
		}
		for acks >= 0 && readFloor() {
		}
		time.Sleep(time.Duration(rng.IntN(5000)) * time.Microsecond) // to stop it at any point of a commit
		freeze(t, child.Process)
		must(t, child.Process.Kill())
		for readFloor() { // what it had said before it stopped
		}
		wantEqual(t, "the child was killed", child.Wait() != nil, true)

		disk.afterPowerCut(t, func(c *rt.Cache) {
			wantNothingBelow(t, c, floors)
			wantEqual(t, "anchors", countHeld(c, crashKeys, crashKeys+anchorKeys), anchorKeys)
		})
	}
}

// A process was killed before it could sync its Delete, and the next one repeats the call.
func TestRepeatedDeleteSurvivesAPowerCut(t *testing.T) {
	for name, open := range map[string]func(dir string) (*rt.Cache, error){
		"Open":         func(dir string) (*rt.Cache, error) { return rt.Open(dir, nil, nil) },
		"OpenExisting": rt.OpenExisting,
	} {
		t.Run(name, func(t *testing.T) {
			disk := newLoopDisk(t)
			c := mustOpen(t, disk.dir(), nil, rt.Options{})
			setRange(t, c, 0, 2, 20)
			must(t, c.Close())

			// The Delete is made on a copy, whose data file then replaces the content of the real one with no sync.
			elsewhere := crashCopy(t, disk.dir())
			c = mustOpen(t, elsewhere, nil, rt.Options{})
			must(t, c.Delete(bg, keyOf(0)))
			data, err := os.ReadFile(filepath.Join(elsewhere, dataFile))
			must(t, err)
			f, err := os.OpenFile(filepath.Join(disk.dir(), dataFile), os.O_WRONLY, 0)
			must(t, err)
			_, err = f.Write(data)
			must(t, err)
			must(t, f.Close())
			disk.afterPowerCut(t, func(c *rt.Cache) { wantVersion(t, c, keyOf(0), 1) })

			c, err = open(disk.dir())
			must(t, err)
			defer c.Close()
			must(t, c.Delete(bg, keyOf(0)))
			disk.afterPowerCut(t, func(c *rt.Cache) {
				wantGone(t, c, keyOf(0))
				wantVersion(t, c, keyOf(1), 1)
			})
		})
	}
}
