package object_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/readthrough/readthrough/object"
)

// The environment of a child that is to be killed.
const (
	childDir  = "OBJECT_TEST_DIR"
	childTask = "OBJECT_TEST_TASK"
)

const childObjectBytes = 3000 * chunk

// runChild does its task on the first version of the object "a", prints a line, and goes on until it is killed.
func runChild(dir, task string) {
	must := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	o := newOrigin()
	o.put("a", childObjectBytes)
	cache, err := object.Open(dir, o, new(smallOptions()))
	must(err)
	r, err := cache.Open(ctx, "a")
	must(err)
	_, err = io.CopyN(io.Discard, r, 100*chunk)
	must(err)
	must(cache.Sync(ctx))
	if task == "delete" {
		must(cache.Delete(ctx, "a"))
	}
	fmt.Println("ready")
	_, err = io.Copy(io.Discard, r)
	must(err)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// killChild has a child do task in the rig's directory, and kills it.
func (g *rig) killChild(task string) {
	g.must(g.cache.Close())
	child := exec.Command(os.Args[0])
	child.Env = append(os.Environ(), childDir+"="+g.dir, childTask+"="+task)
	child.Stderr = os.Stderr
	_, err := child.StdinPipe()
	g.must(err)
	out, err := child.StdoutPipe()
	g.must(err)
	g.must(child.Start())
	_, readErr := bufio.NewReader(out).ReadString('\n')
	g.must(child.Process.Kill())
	_ = child.Wait() // it was killed
	g.must(readErr)
	g.restart()
}

func TestKillDuringAFillLosesNothingSynced(t *testing.T) {
	g := newRig(t)
	want := g.put("a", childObjectBytes)
	g.killChild("fill")
	g.wantAll("a", want)
	if requests := g.take(); len(requests) > 0 && requests[0].Offset < 100*chunk {
		t.Errorf("offset %d was fetched again", requests[0].Offset)
	}
}

func TestKillAfterADeleteBringsNothingBack(t *testing.T) {
	g := newRig(t)
	old := g.put("a", childObjectBytes)
	g.killChild("delete")
	want := g.put("a", childObjectBytes)
	g.keepVersion(old.version())
	g.wantAll("a", want)
}

// keepVersion makes the origin hide its changes, so that only a Delete can show them.
func (g *rig) keepVersion(version string) {
	g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
		info.Version = version
		return body, nil
	})
}

func TestADamagedChunkIsFetchedAgain(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 50*chunk)
	g.wantAll("a", want)
	g.must(g.cache.Close())

	damaged := 0
	files, err := filepath.Glob(filepath.Join(g.dir, "*"))
	g.must(err)
	for _, path := range files {
		data, err := os.ReadFile(path)
		g.must(err)
		if at := bytes.Index(data, want.bytes(20*chunk+100, 32)); at >= 0 {
			clear(data[at : at+32])
			g.must(os.WriteFile(path, data, 0o600))
			damaged++
		}
	}
	if damaged == 0 {
		t.Fatal("the chunk is in no file")
	}

	g.restart()
	g.take()
	g.wantAll("a", want)
	g.wantRequests([2]int64{20, 1})
}

func TestChunksThatAreEvictedUnderAReaderAreFetchedAgain(t *testing.T) {
	g := newRig(t, func(o *object.Options) { o.WarmBytes = 1 << 20 })
	want := g.put("a", 150*chunk)
	g.wantAll("a", want)
	r := g.reader("a")
	for i := range int64(60) {
		g.wantAt(r, want, i*chunk, chunk)
	}
	g.wantAll("flood", g.put("flood", 4<<20))
	g.take()
	for i := int64(60); i < 150; i++ {
		g.wantAt(r, want, i*chunk, chunk)
	}
	if n := len(g.take()); n == 0 || n > 30 {
		t.Errorf("the evicted chunks took %d requests", n)
	}
}

func TestAnotherChunkSizeNeverMisreads(t *testing.T) {
	g := newRig(t)
	want := g.put("a", 20*chunk+5)
	for _, size := range []int64{chunk, chunk / 2, 3 * chunk, 1000, chunk} {
		g.opts.ChunkBytes = size
		g.restart()
		g.wantAll("a", want)
	}
}
