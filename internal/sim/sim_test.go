package sim_test

import (
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/keyfile"
	"github.com/readthrough/readthrough/internal/sim"
	"github.com/readthrough/readthrough/internal/traces"
)

type request struct {
	key  string
	size int64
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRecorder(t *testing.T, requests ...request) *sim.Recorder {
	t.Helper()
	recorder, err := sim.NewRecorder()
	must(t, err)
	t.Cleanup(func() { must(t, recorder.Close()) })
	for _, r := range requests {
		must(t, recorder.Add([]byte(r.key), r.size))
	}
	return recorder
}

func record(t *testing.T, model sim.Model, requests ...request) *sim.Trace {
	t.Helper()
	trace, err := newRecorder(t, requests...).Finish(model, 0)
	must(t, err)
	return trace
}

func replay(t *testing.T, trace *sim.Trace, algorithm readthrough.Algorithm) sim.Result {
	t.Helper()
	var done int64
	result, err := trace.Replay(trace.Model, algorithm, func(n int64) { done += n })
	must(t, err)
	if done != trace.Requests {
		t.Errorf("progress came to %d of %d requests", done, trace.Requests)
	}
	return result
}

func TestReplayCountsHitsAndBytes(t *testing.T) {
	trace := record(t, sim.Values, []request{{"a", 10}, {"b", 20}, {"a", 10}, {"huge", 100}, {"b", 20}, {"c", 15}, {"a", 10}, {"c", 15}}...)
	// In 40 bytes the huge value is passed over, c pushes a out, and a pushes b out.
	want := sim.Result{Hits: 3, HitRatio: 3.0 / 8, ByteHitRatio: 45.0 / 200}
	if got := replay(t, trace, readthrough.NewBasicLRU(40, 0)); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got, want := trace.Sweep(), []int64{1, 2, 4, 8, 16, 32, 64, 128, 256}; trace.Bytes != 145 || !slices.Equal(got, want) {
		t.Errorf("the sweep of %d bytes is %v, want %v", trace.Bytes, got, want)
	}
}

func TestAKeyHasTheFirstSizeStatedOrElseTheDefault(t *testing.T) {
	requests := []request{{"late", -1}, {"late", 5}, {"two", 30}, {"two", 99}, {"never", -1}, {"big", 700}, {"empty", 0}}
	for defaultSize, want := range map[int64]int64{0: 735 + 30, 1000: 735 + 1000} {
		trace, err := newRecorder(t, requests...).Finish(sim.Values, defaultSize)
		must(t, err)
		if trace.Bytes != want || trace.Keys != 5 || trace.UnsizedKeys != 1 || trace.ResizedKeys != 1 {
			t.Errorf("default %d: %+v, want %d bytes", defaultSize, trace, want)
		}
	}
}

func TestSizesThatLeaveNothingToFindAreRefused(t *testing.T) {
	if _, err := newRecorder(t, request{"a", 0}).Finish(sim.Values, 0); err == nil {
		t.Error("a trace of no bytes was accepted")
	}
	if _, err := newRecorder(t, request{"a", -1}, request{"b", -1}).Finish(sim.Values, math.MaxInt64); err == nil {
		t.Error("a trace whose bytes overflow was accepted")
	}
}

func TestOverheadIsWhatARealCacheCharges(t *testing.T) {
	const capacity = 4000
	cache, err := readthrough.Open(t.TempDir(), nil, &readthrough.Options{HotBytes: 1 << 20, WarmBytes: capacity})
	must(t, err)
	defer cache.Close()
	largest := cache.MaxValueBytes()
	must(t, cache.Set(t.Context(), []byte("key"), make([]byte, largest)))

	for size, wantHits := range map[int64]int64{largest: 1, largest + 1: 0} {
		trace := record(t, sim.Cache, request{"key", size}, request{"key", size})
		if want := cache.Stats().Size + size - largest; trace.Bytes != want {
			t.Errorf("a value of %d takes %d, want %d", size, trace.Bytes, want)
		}
		if got := replay(t, trace, readthrough.DefaultTwoQ(capacity)); got.Hits != wantHits {
			t.Errorf("a value of %d had %d hits, want %d", size, got.Hits, wantHits)
		}
	}
}

func TestMemoryDoesNotGrowWithRequests(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const requests = 500_000
	recorder, before := newRecorder(t), heap()
	var key []byte
	for i := range int64(requests) {
		key = strconv.AppendInt(key[:0], i%200, 10)
		must(t, recorder.Add(key, 1))
	}
	if grown := heap() - before; grown > requests/4 {
		t.Errorf("%d requests for 200 keys took %d bytes", requests, grown)
	}
}

func TestAPublicTraceGivesItsReferenceRatios(t *testing.T) {
	dir, err := traces.Dir()
	if err != nil {
		t.Skip(err)
	}
	file, err := os.Open(filepath.Join(dir, "web-shop07.trace.gz"))
	must(t, err)
	defer file.Close()
	recorder := newRecorder(t)
	_, err = keyfile.Read(file, keyfile.Options{}, func(r keyfile.Request) error { return recorder.Add(r.Key, r.Size) })
	must(t, err)
	trace, err := recorder.Finish(sim.Values, 0)
	must(t, err)

	capacity := trace.Bytes / 10
	for want, algorithm := range map[float64]readthrough.Algorithm{55.66: readthrough.DefaultBasicLRU(capacity), 57.85: readthrough.DefaultTwoQ(capacity)} {
		if got := 100 * replay(t, trace, algorithm).HitRatio; math.Abs(got-want) > 0.01 {
			t.Errorf("%T: %.3f%%, want %.2f%%", algorithm, got, want)
		}
	}
}
