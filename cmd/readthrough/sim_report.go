package main

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"slices"
	"text/tabwriter"

	"github.com/readthrough/readthrough/internal/keyfile"
	"github.com/readthrough/readthrough/internal/sim"
)

// A simReport is what sim found. Sizes are in bytes, and ratios run from 0 to 1.
type simReport struct {
	Requests     int64          `json:"requests"`
	Keys         int64          `json:"keys"`
	Bytes        int64          `json:"unique_bytes"`
	UnsizedKeys  int64          `json:"unsized_keys"`
	BestHitRatio float64        `json:"max_hit_ratio"` // each key misses once, whatever the capacity
	Skipped      []keyfile.Skip `json:"skipped"`
	Results      []simResult    `json:"results"` // by capacity, then by algorithm
}

type simResult struct {
	Capacity  int64  `json:"capacity"`
	Algorithm string `json:"algorithm"`
	sim.Result
	WithOverhead *sim.Result `json:"with_overhead,omitempty"` // in all results or in none
}

func newSimReport(trace *sim.Trace, summary keyfile.Summary) *simReport {
	return &simReport{
		Requests:     trace.Requests,
		Keys:         trace.Keys,
		Bytes:        trace.Bytes,
		UnsizedKeys:  trace.UnsizedKeys,
		BestHitRatio: float64(trace.Requests-trace.Keys) / float64(trace.Requests),
		Skipped:      summary.Skipped,
	}
}

// rows returns the results of each capacity.
func (r *simReport) rows() [][]simResult {
	algorithms := slices.IndexFunc(r.Results, func(result simResult) bool { return result.Capacity != r.Results[0].Capacity })
	if algorithms < 0 {
		algorithms = len(r.Results)
	}
	return slices.Collect(slices.Chunk(r.Results, algorithms))
}

func (r *simReport) headline() string {
	return fmt.Sprintf("%s for %s, which take %s", plural(r.Requests, "request"), plural(r.Keys, "key"), formatBytes(r.Bytes))
}

func (r *simReport) printTable(w io.Writer) error {
	_, err := fmt.Fprintf(w, "%s.\nEach key misses once, so at most %.2f%% of requests can hit.\n\n", r.headline(), 100*r.BestHitRatio)
	if err != nil {
		return err
	}
	return r.printRows(w, r.rows(), ownResult)
}

func ownResult(r simResult) sim.Result { return r.Result }

// printRows prints a table of what pick takes from each result.
func (r *simReport) printRows(w io.Writer, rows [][]simResult, pick func(simResult) sim.Result) error {
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprint(table, "\t\t")
	for _, result := range rows[0] {
		fmt.Fprintf(table, "  %s\t\t", result.Algorithm)
	}
	fmt.Fprint(table, "\ncapacity\tshare\t")
	for range rows[0] {
		fmt.Fprint(table, "  hits\tbytes\t")
	}
	for _, row := range rows {
		fmt.Fprintf(table, "\n%s\t%s\t", formatBytes(row[0].Capacity), formatShare(row[0].Capacity, r.Bytes))
		for _, result := range row {
			fmt.Fprintf(table, "  %.2f%%\t%.2f%%\t", 100*pick(result).HitRatio, 100*pick(result).ByteHitRatio)
		}
	}
	fmt.Fprintln(table)
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := w.Write(regexp.MustCompile(` +\n`).ReplaceAll(out.Bytes(), []byte("\n")))
	return err
}

// formatShare writes part as a percentage of whole, which is taken for at least 1.
func formatShare(part, whole int64) string {
	if part/100 > max(whole, 1) {
		return ">10000%"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(max(whole, 1)))
}
