package readthrough_test

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"testing"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/traces"
)

// referenceRatios are the hit ratios of github.com/crowdriff/lru's defaults, at 1% and 10% of a trace's bytes.
var referenceRatios = map[string][2]struct{ lru, twoQ float64 }{
	"block-arc-p3":   {{0.48, 1.80}, {17.70, 27.49}},
	"block-w106":     {{72.19, 72.35}, {84.82, 85.13}},
	"db-oltp":        {{41.63, 45.26}, {66.52, 67.91}},
	"kv-scarab-recs": {{34.71, 40.42}, {60.59, 62.37}},
	"web-adaptsize":  {{24.61, 26.33}, {34.36, 38.21}},
	"web-nasa":       {{51.40, 63.74}, {79.17, 82.70}},
	"web-shop07":     {{39.15, 42.17}, {55.66, 57.85}},
}

func loadTrace(t *testing.T, name string) *traces.Trace {
	t.Helper()
	dir, err := traces.Dir()
	if err != nil {
		t.Skip(err)
	}
	trace, err := traces.Load(dir, name)
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

func TestHitRatiosOnTraces(t *testing.T) {
	t.Parallel()
	if raceEnabled {
		t.Skip("slow under the race detector, and there is only one goroutine")
	}
	var mean float64
	for _, name := range traces.Names() {
		trace := loadTrace(t, name)
		for i, percent := range []float64{1, 10} {
			capacity, want := trace.Capacity(percent), referenceRatios[name][i]
			lru := trace.Replay(traces.Through(readthrough.DefaultBasicLRU(capacity))).Hits
			twoQ := trace.Replay(traces.Through(readthrough.DefaultTwoQ(capacity))).Hits
			sizeAware := trace.Replay(traces.Through(readthrough.NewSizeAware(capacity))).Hits
			wantAtLeast(t, fmt.Sprintf("SizeAware on %s at %v%%", name, percent), sizeAware, twoQ-1)
			mean += sizeAware / 14
			if math.Abs(lru-want.lru) > 0.1 || math.Abs(twoQ-want.twoQ) > 0.1 {
				t.Errorf("%s at %v%%: BasicLRU %.2f and TwoQ %.2f, want %.2f and %.2f", name, percent, lru, twoQ, want.lru, want.twoQ)
			}
		}
	}
	wantAtLeast(t, "SizeAware's mean", mean, 55.5)
}

// The eviction suite in bench does the same for every trace and capacity.
func TestCacheKeepsTheAlgorithmsHitRatio(t *testing.T) {
	if raceEnabled {
		t.Skip("slow under the race detector, and it measures only hit ratios")
	}
	const dirVar = "TRACE_CHILD_DIR"
	trace := loadTrace(t, "web-shop07")
	trace.Requests = trace.Requests[:20_000]
	first, second := trace.Halves()
	capacity := trace.Capacity(15) // a cold start halfway then costs 1.5 to 2.3 points
	forEachAlgorithm(t, func(t *testing.T, newAlgorithm makeAlgorithm) {
		percent := func(hits int64, err error) float64 {
			must(t, err)
			return 100 * float64(hits) / float64(len(trace.Requests))
		}
		replay := func(part *traces.Trace, dir string) float64 {
			return percent(part.ReplayCache(dir, newAlgorithm(capacity), nil))
		}
		if dir := os.Getenv(dirVar); dir != "" {
			// The Sync keeps the speed of the disk out of the result.
			percent(first.ReplayCache(dir, newAlgorithm(capacity), func(c *readthrough.Cache) {
				must(t, c.Sync(bg))
				traces.PrintAndDie(c)
			}))
			return
		}
		whole := replay(trace, t.TempDir())
		wantAtLeast(t, "in a Cache", whole, trace.Charged().Replay(traces.Through(newAlgorithm(capacity))).Hits-1)

		dir := t.TempDir()
		wantAtLeast(t, "with a Close halfway", replay(first, dir)+replay(second, dir), whole-0.5)

		dir = t.TempDir()
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), dirVar+"="+dir)
		killed := percent(traces.RunUntilKilled(child)) + replay(second, dir)
		wantAtLeast(t, "with a kill halfway", killed, whole-1.4)
	})
}
