package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// timed is one run of a case in which we take 100 ns.
func timed(fastcache, otter float64) comparison {
	return comparison{
		heading: heading{Title: "Reads", Unit: "ns"}, Case: "small",
		Ours:   []scores{{"hot", []float64{100}}},
		Rivals: []scores{{"fastcache", []float64{fastcache}}, {"otter", []float64{otter}}},
	}
}

func TestALeadHoldsOverTheFastestRivalInThreeRuns(t *testing.T) {
	rate := timed(50, 200)
	rate.Rate = true
	for want, runs := range map[string]caseRuns{
		"**lead**, 1.50× (1.20 to 2.00) otter or fastcache": {timed(300, 150), timed(120, 300), timed(300, 200)},
		"**tie**, 1.50× (1.03 to 2.00) otter":               {timed(300, 150), timed(300, 103), timed(300, 200)},
		"**loss**, 0.80× (0.70 to 1.20) otter":              {timed(300, 70), timed(300, 80), timed(300, 120)},
		"**loss**, 0.50× (0.50 to 0.50) otter":              {rate, rate, rate},
		"2.00× (1.50 to 2.50) otter":                        {timed(300, 150), timed(300, 250)},
	} {
		if got := runs.standing(0).String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestSavedRunsAreMergedUnlessTheirConditionsDiffer(t *testing.T) {
	var saved, out bytes.Buffer
	for i, e := range []*env{{}, {smallPages: true}, {}, {quick: true}, {}} {
		e.saved = &saved
		if err := e.record(timed(2000, float64(150+10*i))); err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "results")
	if err := os.WriteFile(path, saved.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := report(&env{out: &out}, path, ""); err != nil {
		t.Fatal(err)
	}
	const want = "| small | 100 | 2,000 | 170 (150 to 190) | **lead**, 1.70× (1.50 to 1.90) otter |"
	if !strings.Contains(out.String(), want) || strings.Count(out.String(), "| small |") != 3 {
		t.Errorf("got %s\nwant three tables, and the row %s", &out, want)
	}
}
