package fleet_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

const (
	childDir   = "FLEET_TEST_DIR"
	childRedis = "FLEET_TEST_REDIS"
	childLease = time.Second
)

// runChild is a node in a process of its own. It answers each line of its input with one.
func runChild(dir, addr string) {
	client, err := redistest.Connect(addr)
	if err != nil {
		panic(err)
	}
	store := readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		if string(key) == "slow" {
			fmt.Println("loading")
			<-ctx.Done()
		}
		return fmt.Appendf(nil, "%s@0", key), nil
	})
	opts, network := smallOptions(), &wire{Client: client}
	c, err := fleet.OpenWithHooks(dir, store, &opts, fleet.Config{Namespace: "test", Client: network, Timeout: never, Lease: childLease}, patientDisk())
	if err != nil {
		panic(err)
	}
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		switch command, key, _ := strings.Cut(in.Text(), " "); command {
		case "get":
			fmt.Println((&node{Cache: c}).read(key))
		case "holds":
			fmt.Println(c.Contains([]byte(key)))
		case "delete":
			fmt.Println(c.Delete(ctx, []byte(key)) == nil)
		case "sync":
			fmt.Println(c.Sync(ctx) == nil)
		case "cut":
			fmt.Println(!network.cut.Swap(true))
		case "fill":
			fmt.Println(fillDisk() == nil)
		}
	}
}

type child struct {
	w   *world
	dir string
	cmd *exec.Cmd
	in  io.Writer
	out *bufio.Scanner
}

// child starts a node that holds "k" and "kept" on disk.
func (w *world) child() *child {
	w.Helper()
	return w.childOf(os.Args[0])
}

// childOf is child for another test binary of this package.
func (w *world) childOf(program string) *child {
	w.Helper()
	c := &child{w: w, dir: w.TempDir(), cmd: exec.Command(program)}
	c.cmd.Env, c.cmd.Stderr = append(os.Environ(), childDir+"="+c.dir, childRedis+"="+w.redis.Addr), os.Stderr
	in, err := c.cmd.StdinPipe()
	w.must(err)
	out, err := c.cmd.StdoutPipe()
	w.must(err)
	c.in, c.out = in, bufio.NewScanner(out)
	w.must(c.cmd.Start())
	w.Cleanup(c.kill)
	c.want("get k", "k@0")
	c.want("get kept", "kept@0")
	c.want("sync", "true")
	return c
}

func (c *child) ask(line string) string {
	fmt.Fprintln(c.in, line)
	c.out.Scan()
	return c.out.Text()
}

func (c *child) want(line, want string) {
	c.w.Helper()
	if got := c.ask(line); got != want {
		c.w.Fatalf("%s: got %q, want %q", line, got, want)
	}
}

func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	_ = c.cmd.Wait()
}

func TestAKilledNodeReplaysBeforeItServes(t *testing.T) {
	everywhere(t, func(w *world) {
		c, writer := w.child(), w.node()
		c.want("get before", "before@0")
		c.want("sync", "true")
		w.must(writer.Delete(ctx, []byte("before"))) // it races with the kill
		c.kill()
		w.origin.bump("k")
		w.must(writer.Delete(ctx, []byte("k")))

		n := &node{w: w, dir: c.dir, wire: &wire{Client: w.admin}}
		n.open()
		n.wantHeld("before", false)
		n.wantGap(false)
	})
}

func TestAKilledHolderCostsOnlyItsLease(t *testing.T) {
	everywhere(t, func(w *world) {
		c, a, b := w.child(), w.node(), w.node()
		c.want("get slow", "loading")
		first, second := a.readLater("slow"), b.readLater("slow")
		w.eventually("one waits", func() bool { return a.LinkStats().LeaseWaits+b.LinkStats().LeaseWaits > 0 })
		c.kill()
		if left, _ := w.do("PTTL", leaseKey("slow")).AsInt64(); left > childLease.Milliseconds() && w.origin.loadsOf("slow") == 0 {
			w.Errorf("the lease has %d ms left", left)
		}
		if x, y := <-first, <-second; x != "slow@0" || y != x {
			w.Fatal(x, y)
		}
		w.wantLoads("slow", 1)
	})
}

func TestAWriteThatReturnedHoldsAfterAKillWithoutRedis(t *testing.T) {
	t.Parallel()
	for _, published := range []bool{true, false} {
		t.Run(fmt.Sprint("published=", published), func(t *testing.T) {
			w := newWorld(t)
			c, other := w.child(), w.node()
			other.want("k", "k@0")
			w.origin.bump("k")
			if !published {
				c.want("cut", "true")
			}
			c.want("delete k", fmt.Sprint(published))
			c.kill()

			n := &node{w: w, dir: c.dir, wire: &wire{Client: w.admin}}
			n.wire.cut.Store(true)
			n.open()
			n.wantGap(false)
			n.mend()
			other.catchUp()
			other.want("k", "k@1")
		})
	}
}

func TestAKilledNodeStillNoticesThatRedisLostItsWrite(t *testing.T) {
	w := newWorld(t)
	c := w.child()
	w.record("k")
	w.redis.Do(t, "SAVE")
	w.origin.bump("k")
	c.want("delete k", "true")
	c.kill()
	w.redis.Restart(t)
	w.nodeIn(c.dir).wantGap(true)
}

func TestThePositionStaysBehindADiskThatIsFull(t *testing.T) {
	w := newWorld(t)
	c, writer := w.child(), w.node()
	position := func() string {
		file, err := os.ReadFile(filepath.Join(c.dir, "readthrough.fleet"))
		w.must(err)
		return string(file[8:32])
	}
	before := position()
	if c.ask("fill") != "true" {
		t.Skip("this system cannot limit the size of files")
	}
	w.origin.bump("k")
	w.must(writer.Delete(ctx, []byte("k")))
	w.eventually("the key is hidden", func() bool { return c.ask("holds k") == "false" })
	c.want("sync", "false")
	c.want("delete other", "false")
	c.want("get new", "new@0")
	c.kill()

	if after := position(); after != before {
		t.Errorf("the position moved from %x to %x", before, after)
	}
	w.nodeIn(c.dir).want("k", "k@1")
}
