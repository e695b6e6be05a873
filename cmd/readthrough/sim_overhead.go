package main

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/readthrough/readthrough/internal/sim"
)

// By default sim counts values alone, as papers and other simulators do. This file tells the user
// where a real cache would do otherwise.

// overheadTolerance is the change in a ratio that is not worth a word: one percentage point.
const overheadTolerance = 0.01

func overheadResult(r simResult) sim.Result { return *r.WithOverhead }

func overheadMatters(r simResult) bool {
	if r.WithOverhead == nil {
		return false
	}
	return math.Abs(r.HitRatio-r.WithOverhead.HitRatio) > overheadTolerance ||
		math.Abs(r.ByteHitRatio-r.WithOverhead.ByteHitRatio) > overheadTolerance
}

// dropIdleOverhead takes the results with overhead out of the report if none of them matters.
func (r *simReport) dropIdleOverhead() {
	if slices.ContainsFunc(r.Results, overheadMatters) {
		return
	}
	for i := range r.Results {
		r.Results[i].WithOverhead = nil
	}
}

// explainOverhead prints the capacities at which --overhead changes a result, if there are any, and the causes.
func (r *simReport) explainOverhead(w io.Writer, trace *sim.Trace) error {
	rows := slices.DeleteFunc(r.rows(), func(row []simResult) bool { return !slices.ContainsFunc(row, overheadMatters) })
	if len(rows) == 0 {
		return nil
	}
	fmt.Fprint(w, "\nA real Cache differs by more than a point. With --overhead:\n\n")
	if err := r.printRows(w, rows, overheadResult); err != nil {
		return err
	}
	fmt.Fprintln(w)

	refusals := false
	for _, row := range rows {
		limit := sim.Cache.LargestValue(row[0].Capacity)
		// The results above have left out what is larger than the whole capacity too.
		keys := trace.KeysBetween(limit, row[0].Capacity)
		if keys > 0 {
			refusals = true
			fmt.Fprintf(w, "At %s it keeps no value over %s, which leaves out %s that would fit.\n",
				formatBytes(row[0].Capacity), formatBytes(limit), plural(keys, "key"))
		}
	}
	extra := trace.BytesUnder(sim.Cache) - trace.Bytes
	if !refusals || float64(extra) > overheadTolerance*float64(trace.Bytes) {
		fmt.Fprintf(w, "It charges each entry for its key and a header, which adds %s (%s) to what the keys take.\n",
			formatBytes(extra), formatShare(extra, trace.Bytes))
	}
	_, err := fmt.Fprintln(w, "For serve, which keeps large bodies in chunks, use --serve.")
	return err
}
