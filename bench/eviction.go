package main

import (
	"fmt"
	"os"

	"github.com/maypok86/otter/v2"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/traces"
)

type evictionAlgorithm struct {
	name string
	make func(capacity int64) readthrough.Algorithm
}

var evictionAlgorithms = []evictionAlgorithm{
	{"BasicLRU", func(c int64) readthrough.Algorithm { return readthrough.DefaultBasicLRU(c) }},
	{"TwoQ", func(c int64) readthrough.Algorithm { return readthrough.DefaultTwoQ(c) }},
	{"SizeAware", func(c int64) readthrough.Algorithm { return readthrough.NewSizeAware(c) }},
}

// The columns of a table of hit ratios: evictionAlgorithms, and then otter.
const (
	evictionLRU = iota
	evictionTwoQ
	evictionSizeAware
	evictionOtter
	evictionColumns
)

var evictionNames = []string{"BasicLRU", "TwoQ", "SizeAware", "otter"}

// evictionPercents are the capacities of the tables, in percent of the bytes of a trace's distinct keys.
var evictionPercents = []float64{1, 10}

func runEviction(e *env) error {
	for _, part := range []func(*env) error{evictionRatios, evictionCurves, evictionTraceTimes, evictionCosts, evictionWholeCache} {
		if err := part(e); err != nil {
			return err
		}
	}
	return nil
}

// evictionTraces calls f for each trace that -run selects as part/name. Without the traces it says so, and does nothing.
func evictionTraces(e *env, part string, f func(name string, t *traces.Trace) error) error {
	for _, name := range traces.Names() {
		if !e.wants(part+"/"+name) || e.quick && name != "web-nasa" {
			continue
		}
		dir, err := traces.Dir()
		if err != nil {
			fmt.Fprintf(os.Stderr, "skipping %s: %v\n", part, err)
			return nil
		}
		t, err := traces.Load(dir, name)
		if err != nil {
			return err
		}
		if err := f(name, t); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func evictionReplay(t *traces.Trace, capacity int64) (r [evictionColumns]traces.Ratios) {
	for i, a := range evictionAlgorithms {
		r[i] = t.Replay(traces.Through(a.make(capacity)))
	}
	// Its upkeep runs at once, so that it loses no hit to a full buffer and never overshoots its capacity.
	rival := otter.Must(&otter.Options[[traces.KeyLen]byte, uint32]{
		MaximumWeight: uint64(capacity),
		Weigher:       func(_ [traces.KeyLen]byte, size uint32) uint32 { return size },
		Executor:      func(upkeep func()) { upkeep() },
	})
	defer rival.StopAllGoroutines()
	r[evictionOtter] = t.Replay(func(key []byte, size int64) bool {
		_, hit := rival.GetIfPresent([traces.KeyLen]byte(key))
		if !hit && size <= capacity {
			rival.Set([traces.KeyLen]byte(key), uint32(size))
		}
		return hit
	})
	return r
}

func evictionRatios(e *env) error {
	var rows [][]string
	var sums [evictionColumns]traces.Ratios
	row := func(name, capacity string, ratios [evictionColumns]traces.Ratios, cases float64) []string {
		cells := []string{name, capacity}
		for _, r := range ratios {
			cells = append(cells, fmt.Sprintf("%.2f (%.1f)", r.Hits/cases, r.Bytes/cases))
		}
		return cells
	}
	err := evictionTraces(e, "ratios", func(name string, t *traces.Trace) error {
		for _, percent := range evictionPercents {
			ratios := evictionReplay(t, t.Capacity(percent))
			rows = append(rows, row(name, fmt.Sprint(percent, "%"), ratios, 1))
			for i, r := range ratios {
				sums[i].Hits += r.Hits
				sums[i].Bytes += r.Bytes
			}
		}
		return nil
	})
	if len(rows) > 0 {
		rows = append(rows, row("mean", "", sums, float64(len(rows))))
	}
	e.table("Hit ratio, with the byte hit ratio in brackets, in percent", append([]string{"trace", "capacity"}, evictionNames...), rows)
	return err
}
