package main

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
)

// An env is what a suite is given.
type env struct {
	out    io.Writer
	dir    string // empty at the start of the suite, and removed at its end; under $TMPDIR
	quick  bool
	rounds int
	filter *regexp.Regexp

	smallPages  bool         // the process has no huge pages
	comparisons []comparison // of the current suite
	saved       io.Writer    // takes each comparison as a line of JSON
}

// wants reports whether -run selects a case.
func (e *env) wants(name string) bool { return e.filter.MatchString(name) }

// size chooses by -quick.
func (e *env) size(full, quick int) int {
	if e.quick {
		return quick
	}
	return full
}

// A trial measures one contender once.
type trial func() (float64, error)

// takeTurns runs each trial once a round, and returns the results of each, round by round.
// Each round starts with another trial, so that a noisy spell or a warm CPU cache favours none.
func (e *env) takeTurns(trials ...trial) ([][]float64, error) {
	results := make([][]float64, len(trials))
	for round := range e.rounds {
		for turn := range trials {
			i := (round + turn) % len(trials)
			v, err := trials[i]()
			if err != nil {
				return nil, err
			}
			results[i] = append(results[i], v)
		}
	}
	return results, nil
}

func medianOf(results []float64) float64 {
	sorted := slices.Sorted(slices.Values(results))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// quantile sorts samples, and returns the one that has the fraction q of them below it.
func quantile(samples []float64, q float64) float64 {
	slices.Sort(samples)
	return samples[min(int(q*float64(len(samples))), len(samples)-1)]
}

// timeThreads runs work on so many goroutines at once, and returns the time until the last has finished.
func timeThreads(threads int, work func(thread int) error) (time.Duration, error) {
	var g errgroup.Group
	start := time.Now()
	for thread := range threads {
		g.Go(func() error { return work(thread) })
	}
	err := g.Wait()
	return time.Since(start), err
}

// table prints a Markdown table under a caption, unless it has no rows. All columns but the first are aligned right.
func (e *env) table(caption string, head []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(e.out, "\n%s\n\n| %s |\n|---|%s\n", caption, strings.Join(head, " | "), strings.Repeat("--:|", len(head)-1))
	for _, row := range rows {
		fmt.Fprintf(e.out, "| %s |\n", strings.Join(row, " | "))
	}
}

// figure formats v to three significant digits.
func figure(v float64) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", v), 64) // it was just printed
	return humanize.Commaf(rounded)
}

// spread formats the median of results, with the lowest and the highest unless they print the same.
func spread(results []float64) string {
	low, high := figure(slices.Min(results)), figure(slices.Max(results))
	if low == high {
		return low
	}
	return fmt.Sprintf("%s (%s to %s)", figure(medianOf(results)), low, high)
}

// spreads formats the results of several trials.
func spreads(results [][]float64) (cells []string) {
	for _, r := range results {
		cells = append(cells, spread(r))
	}
	return cells
}

func spreadOfRatios(ratios []float64) string {
	return fmt.Sprintf("%.2f× (%.2f to %.2f)", medianOf(ratios), slices.Min(ratios), slices.Max(ratios))
}

// ratioOfRounds formats the median of a / b over the rounds, with the lowest and the highest.
func ratioOfRounds(a, b []float64) string {
	ratios := make([]float64, len(a))
	for i := range a {
		ratios[i] = a[i] / b[i]
	}
	return spreadOfRatios(ratios)
}
