package promobject_test

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/readthrough/readthrough/object"
	"github.com/readthrough/readthrough/promstats/promobject"
)

func TestAScrapeCountsBytes(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	whole := strings.NewReader(strings.Repeat("x", 1000))
	source := object.SourceFunc(func(_ context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
		return io.NopCloser(io.NewSectionReader(whole, r.Offset, r.Length)), object.Info{Size: whole.Size(), Version: "1"}, nil
	})
	cache, err := object.Open(t.TempDir(), source, &object.Options{ChunkBytes: 100})
	must(err)
	defer cache.Close()
	registry := prometheus.NewPedanticRegistry()
	must(registry.Register(promobject.New(cache)))

	for _, length := range []int{250, 30} {
		r, err := cache.Open(t.Context(), "a")
		must(err)
		defer r.Close()
		_, err = r.ReadAt(make([]byte, length), 0)
		must(err)
	}

	families, err := registry.Gather()
	must(err)
	got := map[string]float64{}
	for _, family := range families {
		m := family.GetMetric()[0]
		got[family.GetName()] = m.GetCounter().GetValue() + m.GetGauge().GetValue()
	}
	for name, want := range map[string]float64{
		"readthrough_object_served_bytes_total":  280,
		"readthrough_object_cached_bytes_total":  30,
		"readthrough_object_fetched_bytes_total": 300,
		"readthrough_object_requests_total":      2,
		"readthrough_object_readers":             2,
		"readthrough_object_buffered_bytes":      200,
		"readthrough_entries":                    4,
	} {
		if got[name] != want {
			t.Errorf("%s is %v, want %v", name, got[name], want)
		}
	}
}
