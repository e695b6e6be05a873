package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/readthrough/readthrough/internal/sim"
)

func TestPlotsAreWellFormedAtAnyCapacities(t *testing.T) {
	for _, capacities := range [][]int64{{1}, {1 << 20}, {1000, 1001}, {1, 1 << 30, 1<<63 - 1}} {
		report := simReport{Requests: 10, Keys: 2, Bytes: 100}
		for _, capacity := range capacities {
			report.Results = append(report.Results,
				simResult{capacity, "first", sim.Result{}, &sim.Result{}},
				simResult{capacity, "second", sim.Result{Hits: 8, HitRatio: 0.8, ByteHitRatio: 1}, &sim.Result{HitRatio: 0.5}})
		}
		path := filepath.Join(t.TempDir(), "plot.svg")
		if err := report.writePlot(path); err != nil {
			t.Fatal(err)
		}
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		var svg struct {
			Labels []string `xml:"g>text"`
		}
		if err := xml.Unmarshal(data, &svg); err != nil {
			t.Fatal(err)
		}
		for _, want := range []string{report.headline(), "Hit ratio", "Byte hit ratio", "first", "second", "--overhead", "100%"} {
			if !slices.Contains(svg.Labels, want) {
				t.Errorf("%v: no label %q among %q", capacities, want, svg.Labels)
			}
		}
	}
}
