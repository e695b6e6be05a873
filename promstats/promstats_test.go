package promstats_test

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/promstats"
)

type fixedStats readthrough.Stats

func (s fixedStats) TotalStats() readthrough.Stats { return readthrough.Stats(s) }

// scrape returns each series' value under its name and label, and a histogram's count.
func scrape(t *testing.T, collector prometheus.Collector) map[string]float64 {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(collector)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	values := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			name := strings.TrimPrefix(family.GetName(), "readthrough_")
			for _, label := range m.GetLabel() {
				name += " " + label.GetValue()
			}
			values[name] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
		}
	}
	return values
}

func TestCountersFollowTheCacheAndSurviveAReset(t *testing.T) {
	store := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		if string(key) == "bad" {
			return nil, errors.New("down")
		}
		return []byte("value"), nil
	})
	dir := t.TempDir()
	run := func(keys ...string) *readthrough.Cache {
		cache, err := readthrough.Open(dir, store, &readthrough.Options{HotBytes: 1 << 20})
		if err != nil {
			t.Fatal(err)
		}
		for _, key := range keys {
			if _, err := cache.Get(t.Context(), []byte(key)); (err != nil) != (key == "bad") {
				t.Fatalf("%s: %v", key, err)
			}
			cache.ResetStats()
		}
		if err := cache.Close(); err != nil {
			t.Fatal(err)
		}
		return cache
	}
	run("old")
	collector := promstats.New(run("old", "new", "new", "new", "bad"))

	got := scrape(t, collector)
	for name, want := range map[string]float64{
		"hits_total warm": 1, "hits_total hot": 2, "misses_total": 2, "read_bytes_total": 20,
		"loads_total": 2, "load_errors_total": 1, "load_duration_seconds": 2, "entries": 2, "capacity_bytes": 1 << 30,
	} {
		if got[name] != want {
			t.Errorf("%s = %v, want %v", name, got[name], want)
		}
	}
	if problems, err := testutil.CollectAndLint(collector); err != nil || len(problems) > 0 {
		t.Errorf("the names are not conventional: %v, %v", problems, err)
	}
}

func TestEveryCountIsExportedOnce(t *testing.T) {
	var stats readthrough.Stats
	fields := map[float64]string{}
	for field, value := range reflect.ValueOf(&stats).Elem().Fields() {
		// Hits is the sum of the tiers'.
		if field.Type == reflect.TypeFor[int64]() && field.Name != "Hits" {
			value.SetInt(int64(len(fields) + 1))
			fields[float64(value.Int())] = field.Name
		}
	}
	var exported []float64
	for _, value := range scrape(t, promstats.New(fixedStats(stats))) {
		if value > 0 {
			exported = append(exported, value)
		}
	}
	for value, name := range fields {
		if !slices.Contains(exported, value) {
			t.Errorf("Stats.%s has no metric", name)
		}
	}
	if len(exported) != len(fields) {
		t.Errorf("%d metrics for %d fields", len(exported), len(fields))
	}
}

func TestLoadTimesAreAHistogramInSeconds(t *testing.T) {
	stats := fixedStats{LoadTime: 4500 * time.Millisecond}
	for i := range stats.LoadTimes {
		stats.LoadTimes[i] = readthrough.LoadBucket{UpTo: 250 * time.Millisecond, Count: 2}
	}
	stats.LoadTimes[len(stats.LoadTimes)-1] = readthrough.LoadBucket{UpTo: readthrough.Forever, Count: 3}
	const want = `
# HELP readthrough_load_duration_seconds How long calls of the store took.
# TYPE readthrough_load_duration_seconds histogram
readthrough_load_duration_seconds_bucket{le="0.25"} 2
readthrough_load_duration_seconds_bucket{le="+Inf"} 3
readthrough_load_duration_seconds_sum 4.5
readthrough_load_duration_seconds_count 3
`
	if err := testutil.CollectAndCompare(promstats.New(stats), strings.NewReader(want), "readthrough_load_duration_seconds"); err != nil {
		t.Error(err)
	}
}
