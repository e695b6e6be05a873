package traces

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"time"

	"github.com/readthrough/readthrough"
)

// overhead is what a Cache charges for an entry beyond its value.
const overhead = KeyLen + 32

// Charged returns the trace with the sizes that a Cache would tell its Algorithm.
func (t *Trace) Charged() *Trace {
	sizes := slices.Clone(t.Sizes)
	for i := range sizes {
		sizes[i] += overhead
	}
	return &Trace{t.Requests, sizes}
}

// Halves returns the first and the second half of the requests.
func (t *Trace) Halves() (first, second *Trace) {
	half := len(t.Requests) / 2
	return &Trace{t.Requests[:half], t.Sizes}, &Trace{t.Requests[half:], t.Sizes}
}

// ReplayCache opens a Cache in dir, with a hot tier of a tenth of its capacity or the least allowed, and reads the trace through it.
// It checks every value, and returns the number of hits. The cache is still open when it calls atEnd, which may be nil.
func (t *Trace) ReplayCache(dir string, a readthrough.Algorithm, atEnd func(*readthrough.Cache)) (hits int64, err error) {
	// Each value is a window into one buffer, at an offset that depends on the key.
	const offsets = 4096
	noise := make([]byte, slices.Max(t.Sizes)+offsets)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it never fails
	value := func(_ context.Context, key []byte) ([]byte, error) {
		k := binary.BigEndian.Uint32(key)
		return noise[k%offsets:][:t.Sizes[k]], nil
	}
	c, err := readthrough.Open(dir, readthrough.StoreFunc(value), &readthrough.Options{Algorithm: a, HotBytes: max(a.Cap()/10, 1<<20)})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()

	ctx, key := context.Background(), make([]byte, KeyLen)
	var got []byte
	for _, k := range t.Requests {
		binary.BigEndian.PutUint32(key, k)
		if got, err = c.AppendValue(ctx, got[:0], key); err != nil {
			return 0, err
		}
		if want, _ := value(ctx, key); !bytes.Equal(got, want) {
			return 0, fmt.Errorf("traces: key %d has a wrong value", k)
		}
	}
	if atEnd != nil {
		atEnd(c)
	}
	return c.Stats().Hits, nil
}

const hitsLabel = "hits before the kill:"

// PrintAndDie is an atEnd for a child process: it prints the hits and kills the process, as kill -9 does.
func PrintAndDie(c *readthrough.Cache) {
	fmt.Println(hitsLabel, c.Stats().Hits)
	if self, err := os.FindProcess(os.Getpid()); err == nil && self.Kill() == nil {
		time.Sleep(time.Minute) // the signal is on its way
	}
}

// RunUntilKilled runs a child that ends in PrintAndDie, and returns its hits.
func RunUntilKilled(child *exec.Cmd) (hits int64, err error) {
	out, err := child.CombinedOutput()
	_, number, _ := bytes.Cut(out, []byte(hitsLabel))
	hits, parseErr := strconv.ParseInt(string(bytes.TrimSpace(number)), 10, 64)
	if err == nil || parseErr != nil {
		return 0, errors.Join(fmt.Errorf("traces: the child was not killed, and printed %q", out), err)
	}
	return hits, nil
}
