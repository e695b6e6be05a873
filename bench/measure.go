package main

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// An env is what a suite is given.
type env struct {
	out    io.Writer
	dir    string // empty at the start of the suite, and removed at its end; under $TMPDIR
	quick  bool
	rounds int
	filter *regexp.Regexp
	leads  []lead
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

// medians runs each trial once a round, and returns the median of each. The trials take turns, and each round
// starts with another, so that a noisy spell or a warm CPU cache favours none.
func (e *env) medians(trials ...trial) ([]float64, error) {
	samples := make([][]float64, len(trials))
	for round := range e.rounds {
		for turn := range trials {
			i := (round + turn) % len(trials)
			v, err := trials[i]()
			if err != nil {
				return nil, err
			}
			samples[i] = append(samples[i], v)
		}
	}
	result := make([]float64, len(trials))
	for i, s := range samples {
		result[i] = quantile(s, 0.5)
	}
	return result, nil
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

// ratio formats a / b.
func ratio(a, b float64) string { return fmt.Sprintf("%.2f×", a/b) }
