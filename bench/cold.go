package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"sync/atomic"
	"time"
)

const (
	coldReaders    = 32
	coldContenders = 5
)

// A coldContender reads values from files that are not in the page cache.
type coldContender struct {
	name string
	drop func() error // empties the page cache
	read func(buf []byte, key int) error

	keys []int // those not yet read, shuffled

	// These have one figure for each round.
	bytesPerRead, lateness []float64
}

// round reads up to count keys, for about a second, and returns the reads a second.
func (c *coldContender) round(count, valueBytes int) (float64, error) {
	if err := c.drop(); err != nil {
		return 0, err
	}
	buffers := make([][]byte, coldReaders)
	for i := range buffers {
		buffers[i] = slices.Repeat([]byte{1}, valueBytes) // so that its pages exist
	}
	stopSleeping := sleepAndWake()
	var started atomic.Int64
	bytesBefore, start := ioBytes("read_bytes"), time.Now()
	took, err := timeThreads(coldReaders, func(reader int) error {
		for time.Since(start) < time.Second {
			i := int(started.Add(1)) - 1
			if i >= count {
				break
			}
			if err := c.read(buffers[reader], c.keys[i]); err != nil {
				return err
			}
		}
		return nil
	})
	reads := min(int(started.Load()), count)
	c.lateness = append(c.lateness, quantile(stopSleeping(), 0.9))
	c.bytesPerRead = append(c.bytesPerRead, (ioBytes("read_bytes")-bytesBefore)/float64(reads))
	c.keys = c.keys[reads:]
	return float64(reads) / took.Seconds(), err
}

// sleepAndWake sleeps for 1 ms again and again. stop returns how late each waking was, in ms.
func sleepAndWake() (stop func() []float64) {
	var stopped atomic.Bool
	result := make(chan []float64)
	go func() {
		var late []float64
		for len(late) == 0 || !stopped.Load() {
			start := time.Now()
			time.Sleep(time.Millisecond)
			late = append(late, time.Since(start).Seconds()*1000-1)
		}
		result <- late
	}()
	return func() []float64 {
		stopped.Store(true)
		return <-result
	}
}

// coldTables collects the rows of the suite's tables.
type coldTables struct{ rates, shares, costs, opens [][]string }

func runCold(e *env) error {
	if runtime.GOOS != "linux" {
		fmt.Fprintln(e.out, "\nSkipped: only on Linux can the files be dropped from the page cache.")
		return nil
	}
	var t coldTables
	total := e.size(3<<10, 24) << 20
	for _, size := range []diskSize{{"1,000 B", 1000, 0}, {"4,000 B", 4000, 0}, {"100 KiB", 100 << 10, 0}, {"1 MiB", 1 << 20, 0}} {
		if len(coldOpeners(e, size)) == 0 {
			continue
		}
		size.capacity = total / size.value * size.charge()
		if err := inTempDir(e, func(dir string) error { return coldHits(e, dir, size, &t) }); err != nil {
			return fmt.Errorf("%s: %w", size.name, err)
		}
	}
	e.table(fmt.Sprintf("Hits a second on %d MiB of values that are not in the page cache, from %d goroutines", total>>20, coldReaders),
		[]string{"values", "readthrough", "pread", "pread, no read-ahead", "pebble", "a file for each key"}, t.rates)
	e.table("The same, round by round", []string{"values", "against the faster pread", "against pebble", "against a file for each key"}, t.shares)
	e.table("What those hits cost", []string{"values", "bytes read, against the leaner pread", "ms late from a sleep, 90th percentile", "the same beside the faster pread"}, t.costs)
	e.table("A cold Open of the same caches", []string{"values", "entries", "ms", "MiB read", "48 bytes an entry + 8 MiB"}, t.opens)
	return nil
}

// coldOpeners returns what readthrough is compared with. Pebble and the files take long to write,
// so "-run pebble" leaves out the files, and "-run alone" leaves out both.
func coldOpeners(e *env, size diskSize) []coldOpener {
	switch {
	case e.wants("hits " + size.name):
		return []coldOpener{openPread, openRandomPread, openColdPebble, openFilePerKey}
	case e.wants("pebble " + size.name):
		return []coldOpener{openPread, openRandomPread, openColdPebble}
	case e.wants("alone " + size.name):
		return []coldOpener{openPread, openRandomPread}
	}
	return nil
}

// coldHits measures one size.
func coldHits(e *env, dir string, size diskSize, t *coldTables) (err error) {
	data := coldData{sequentialKeys(size.entries()), newDiskValues(size.value)}
	ours, err := coldOpen(e, filepath.Join(dir, "ours"), size, data, t)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, ours.Close()) }()
	contenders := []*coldContender{data.storeContender("readthrough", ours, filepath.Join(dir, "ours"))}
	for _, open := range coldOpeners(e, size) {
		c, closeFiles, err := open(dir, data)
		if err != nil {
			return err
		}
		defer closeFiles()
		contenders = append(contenders, c)
	}

	// One more round comes first, in which pebble reads its indexes.
	count := len(data.keys) / (e.rounds + 1)
	var trials []trial
	for i, c := range contenders {
		c.keys = rand.New(rand.NewPCG(1, uint64(i))).Perm(len(data.keys))
		round := inTurn(c.name, func() (float64, error) { return c.round(count, size.value) })
		if _, err := round(); err != nil {
			return err
		}
		c.bytesPerRead, c.lateness = nil, nil
		trials = append(trials, round)
	}
	rates, err := e.takeTurns(trials...)
	if err != nil {
		return err
	}
	t.addHits(size.name, contenders, rates)
	return nil
}

func (t *coldTables) addHits(name string, contenders []*coldContender, rates [][]float64) {
	faster, leaner := 1, 1
	if medianOf(rates[2]) > medianOf(rates[1]) {
		faster = 2
	}
	if medianOf(contenders[2].bytesPerRead) < medianOf(contenders[1].bytesPerRead) {
		leaner = 2
	}
	rateRow, shareRow := []string{name}, []string{name, ratioOfRounds(rates[0], rates[faster])}
	for i := range rates {
		rateRow = append(rateRow, spread(rates[i]))
		if i > 2 {
			shareRow = append(shareRow, ratioOfRounds(rates[0], rates[i]))
		}
	}
	for range coldContenders - len(rates) {
		rateRow, shareRow = append(rateRow, ""), append(shareRow, "")
	}
	t.rates = append(t.rates, rateRow)
	t.shares = append(t.shares, shareRow)
	t.costs = append(t.costs, []string{
		name, ratioOfRounds(contenders[0].bytesPerRead, contenders[leaner].bytesPerRead),
		spread(contenders[0].lateness), spread(contenders[faster].lateness),
	})
}

// coldOpen fills a cache, measures its Open with nothing in the page cache, and returns it open.
func coldOpen(e *env, dir string, size diskSize, data coldData, t *coldTables) (ourStore, error) {
	s, err := openOurs(dir, int64(size.capacity), 0, nil)
	if err != nil {
		return s, err
	}
	err = data.values.load(s, data.keys)
	var times, mebibytes []float64
	for range e.rounds {
		if err := errors.Join(err, s.Close(), dropPageCache(dir)); err != nil {
			return s, err
		}
		bytesBefore, start := ioBytes("read_bytes"), time.Now()
		s, err = openOurs(dir, int64(size.capacity), 0, nil)
		if err != nil {
			return s, err
		}
		times = append(times, time.Since(start).Seconds()*1000)
		mebibytes = append(mebibytes, (ioBytes("read_bytes")-bytesBefore)/(1<<20))
	}
	if n := s.Stats().NumItems; n != int64(len(data.keys)) {
		return s, errors.Join(fmt.Errorf("%d entries after Open, not %d", n, len(data.keys)), s.Close())
	}
	allowed := float64(48*len(data.keys))/(1<<20) + 8
	t.opens = append(t.opens, []string{
		size.name, fmt.Sprint(len(data.keys)), spread(times), fmt.Sprintf("%.1f", slices.Max(mebibytes)), fmt.Sprintf("%.1f", allowed),
	})
	return s, nil
}
