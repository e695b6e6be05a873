// Worker measures one case for the suite "release", which builds it against two versions of readthrough.
// So it uses only the API of the first release.
//
//	worker CASE DIR VALUE_BYTES ENTRIES
//
// It prepares the case and prints a line. Then it measures one round for each line of its input, and prints the result.
package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"time"

	"github.com/readthrough/readthrough"
)

// A worker has a cache with room for just so many entries.
type worker struct {
	dir                 string
	valueBytes, entries int
	cache               *readthrough.Cache // if the case has one
	cleanUp             func() error       // closes what the case has opened
	pool                []byte             // each value is a part of it
	rng                 *rand.Rand
	key                 [16]byte
}

// A round measures a case once.
type round func() (float64, error)

// cases prepare a cache, and return the function that measures a round.
var cases = map[string]func(*worker) (round, error){
	"hot-get":   (*worker).hotGets,
	"hot-set":   (*worker).hotSets,
	"memory":    (*worker).memoryHits,
	"BasicLRU":  requestsOf(readthrough.DefaultBasicLRU),
	"TwoQ":      requestsOf(readthrough.DefaultTwoQ),
	"SizeAware": requestsOf(readthrough.NewSizeAware),
	"hits":      (*worker).hits,
	"fills":     (*worker).fills,
	"loads":     (*worker).loads,
	"durable":   (*worker).durableSets,
	"open":      (*worker).opens,
	"purge":     (*worker).setsAfterAPurge,
	"fleet-hit": (*worker).fleetHits,
	"fleet-get": (*worker).fleetLoads,
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "worker:", err)
		os.Exit(1)
	}
}

func run(args []string) (err error) {
	if len(args) != 4 || cases[args[0]] == nil {
		return errors.New("usage: worker CASE DIR VALUE_BYTES ENTRIES")
	}
	valueBytes, sizeErr := strconv.Atoi(args[2])
	entries, countErr := strconv.Atoi(args[3])
	if err := errors.Join(sizeErr, countErr); err != nil {
		return err
	}
	w := &worker{dir: args[1], valueBytes: valueBytes, entries: entries, rng: rand.New(rand.NewPCG(1, 1))}
	w.pool = make([]byte, valueBytes+1<<16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(w.pool) // never fails
	w.cleanUp = func() error { return nil }
	defer func() { err = errors.Join(err, w.cleanUp()) }()
	measure, err := cases[args[0]](w)
	if err != nil {
		return err
	}
	fmt.Println(0)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		runtime.GC()
		result, err := measure()
		if err != nil {
			return err
		}
		fmt.Println(result)
	}
	return nil
}

func (w *worker) keyOf(n int) []byte {
	binary.LittleEndian.PutUint64(w.key[:], uint64(n)*0x9e3779b97f4a7c15)
	binary.LittleEndian.PutUint64(w.key[8:], uint64(n))
	return w.key[:]
}

func (w *worker) valueOf(n int) []byte { return w.pool[n%(1<<16):][:w.valueBytes] }

// capacity returns the room that the entries take on the disk.
func (w *worker) capacity() int64 { return int64(w.entries) * int64(len(w.key)+w.valueBytes+32) }

// load makes the worker a Store that answers at once.
func (w *worker) load(_ context.Context, key []byte) ([]byte, error) {
	return w.valueOf(int(binary.LittleEndian.Uint64(key[8:]))), nil
}

// check compares the length and both ends of the value of key n.
func (w *worker) check(n int, got []byte) error {
	want, end := w.valueOf(n), w.valueBytes-8
	if len(got) != len(want) || !bytes.Equal(got[:8], want[:8]) || !bytes.Equal(got[end:], want[end:]) {
		return fmt.Errorf("key %d has a wrong value", n)
	}
	return nil
}

// An appendFunc is the AppendValue of some cache.
type appendFunc func(ctx context.Context, dst, key []byte) ([]byte, error)

// reads reads every entry once, and returns a round that measures reads a second of random ones, on one thread.
func (w *worker) reads(appendValue appendFunc) (round, error) {
	buf := make([]byte, 0, w.valueBytes)
	read := func(n int) error {
		got, err := appendValue(context.Background(), buf, w.keyOf(n))
		if err != nil {
			return err
		}
		return w.check(n, got)
	}
	for n := range w.entries {
		if err := read(n); err != nil {
			return nil, err
		}
	}
	return callsASecond(func() error { return read(w.rng.IntN(w.entries)) }), nil
}

// misses returns a round that measures reads a second of new keys, on one thread and with a context that can be cancelled.
func (w *worker) misses(get func(context.Context, []byte) ([]byte, error)) round {
	n := w.entries
	return func() (float64, error) {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		return callsASecond(func() error {
			n++
			got, err := get(ctx, w.keyOf(n))
			if err != nil {
				return err
			}
			return w.check(n, got)
		})()
	}
}

// callsASecond returns a round that makes a call again and again, for a short time.
func callsASecond(call func() error) round {
	return func() (float64, error) {
		count, start := 0, time.Now()
		for ; count%32 != 0 || time.Since(start) < 200*time.Millisecond; count++ {
			if err := call(); err != nil {
				return 0, err
			}
		}
		return float64(count) / time.Since(start).Seconds(), nil
	}
}
