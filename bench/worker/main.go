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
	cache               *readthrough.Cache
	pool                []byte // each value is a part of it
	rng                 *rand.Rand
	key                 [16]byte
}

// cases prepare a cache, and return the function that measures a round.
var cases = map[string]func(*worker) (round func() (float64, error), err error){
	"hits":  (*worker).hits,
	"fills": (*worker).fills,
	"open":  (*worker).opens,
	"purge": (*worker).setsAfterAPurge,
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "worker:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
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
	round, err := cases[args[0]](w)
	if err != nil {
		return err
	}
	fmt.Println(0)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		runtime.GC()
		result, err := round()
		if err != nil {
			return err
		}
		fmt.Println(result)
	}
	return w.cache.Close()
}

func (w *worker) open(hotBytes int64) (err error) {
	capacity := int64(w.entries) * int64(len(w.key)+w.valueBytes+32)
	w.cache, err = readthrough.Open(w.dir, nil, &readthrough.Options{HotBytes: hotBytes, WarmBytes: capacity, AsyncInvalidation: true})
	return err
}

func (w *worker) keyOf(n int) []byte {
	binary.LittleEndian.PutUint64(w.key[:], uint64(n)*0x9e3779b97f4a7c15)
	return w.key[:]
}

func (w *worker) valueOf(n int) []byte { return w.pool[n%(1<<16):][:w.valueBytes] }

// set stores count entries with the numbers that next gives, and waits for the disk.
func (w *worker) set(count int, next func(i int) int) error {
	for i := range count {
		n := next(i)
		if err := w.cache.Set(context.Background(), w.keyOf(n), w.valueOf(n)); err != nil {
			return err
		}
	}
	return w.sync()
}

// sync sits out a stall, which the first release reports after a large purge.
func (w *worker) sync() (err error) {
	for range 600 {
		err = w.cache.Sync(context.Background())
		if err == nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}

func (w *worker) openFull() error {
	if err := w.open(1 << 20); err != nil {
		return err
	}
	if err := w.set(w.entries, func(i int) int { return i }); err != nil {
		return err
	}
	return w.wantEntries(w.entries)
}

func (w *worker) wantEntries(want int) error {
	if n := w.cache.Stats().NumItems; n != int64(want) {
		return fmt.Errorf("%d entries, not %d", n, want)
	}
	return nil
}

// hits measures reads a second from the page cache, on one thread.
func (w *worker) hits() (func() (float64, error), error) {
	buf := make([]byte, 0, w.valueBytes)
	read := func(n int) error {
		got, err := w.cache.AppendValue(context.Background(), buf, w.keyOf(n))
		want, end := w.valueOf(n), w.valueBytes-8
		if err == nil && (len(got) != len(want) || !bytes.Equal(got[:8], want[:8]) || !bytes.Equal(got[end:], want[end:])) {
			err = fmt.Errorf("key %d has a wrong value", n)
		}
		return err
	}
	err := w.openFull()
	for n := 0; n < w.entries && err == nil; n++ {
		err = read(n)
	}
	return func() (float64, error) {
		count, start := 0, time.Now()
		for ; count%32 != 0 || time.Since(start) < 200*time.Millisecond; count++ {
			if err := read(w.rng.IntN(w.entries)); err != nil {
				return 0, err
			}
		}
		return float64(count) / time.Since(start).Seconds(), nil
	}, err
}

// fills measures Sets a second in steady eviction, of keys drawn from four times as many as fit.
func (w *worker) fills() (func() (float64, error), error) {
	if err := w.open(64 << 20); err != nil {
		return nil, err
	}
	random := func(int) int { return w.rng.IntN(4 * w.entries) }
	return func() (float64, error) {
		start := time.Now()
		err := w.set(w.entries, random)
		rate := float64(w.entries) / time.Since(start).Seconds()
		if s := w.cache.Stats(); s.DroppedWrites+s.Corruptions > 0 {
			err = errors.Join(err, errors.New("writes were dropped"))
		}
		return rate, err
	}, w.set(3*w.entries, random)
}

// opens measures Open in ms. The cache is closed between rounds, so that the suite can drop it from the page cache.
func (w *worker) opens() (func() (float64, error), error) {
	if err := w.openFull(); err != nil {
		return nil, err
	}
	return func() (float64, error) {
		start := time.Now()
		if err := w.open(1 << 20); err != nil {
			return 0, err
		}
		ms := time.Since(start).Seconds() * 1000
		return ms, errors.Join(w.wantEntries(w.entries), w.cache.Close())
	}, w.cache.Close()
}

// setsAfterAPurge measures a durable Set of one byte in ms, after half of the entries have been deleted.
func (w *worker) setsAfterAPurge() (func() (float64, error), error) {
	err := w.openFull()
	for n := 0; n < w.entries/2 && err == nil; n++ {
		err = w.cache.Delete(context.Background(), w.keyOf(n))
	}
	if err != nil {
		return nil, err
	}
	return func() (float64, error) {
		const count = 20
		start := time.Now()
		for range count {
			if err := errors.Join(w.cache.Set(context.Background(), []byte("k"), []byte("v")), w.sync()); err != nil {
				return 0, err
			}
		}
		return time.Since(start).Seconds() * 1000 / count, nil
	}, w.sync()
}
