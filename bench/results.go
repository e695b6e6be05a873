package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// record keeps a comparison for the tables at the end of the suite, and adds it to the file of -save.
func (e *env) record(c comparison) error {
	// The title keeps figures that were taken under other conditions from being merged.
	if e.smallPages {
		c.Title += ", without huge pages"
		c.Charted = false
	}
	if e.quick {
		c.Title += " (quick)"
	}
	e.comparisons = append(e.comparisons, c)
	return json.NewEncoder(e.saved).Encode(c)
}

// readResults reads a file that -save has written, and puts the runs of each case together.
func readResults(path string) ([]caseRuns, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var all []comparison
	decoder := json.NewDecoder(f)
	for {
		var c comparison
		err := decoder.Decode(&c)
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			err = c.check()
		}
		if err != nil {
			return nil, fmt.Errorf("%s, result %d: %w", path, len(all)+1, err)
		}
		all = append(all, c)
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%s has no results", path)
	}
	return mergeRuns(all)
}

func (c comparison) check() error {
	if len(c.Ours) == 0 {
		return errors.New("it has no contender of ours")
	}
	for _, s := range c.contenders() {
		if len(s.Rounds) == 0 || len(s.Rounds) != len(c.Ours[0].Rounds) {
			return fmt.Errorf("%q lacks rounds", s.Name)
		}
	}
	return nil
}

// mergeRuns groups comparisons by their table and their case, each in the order of its first appearance.
func mergeRuns(all []comparison) ([]caseRuns, error) {
	var cases []caseRuns
	for _, table := range groupBy(all, func(c comparison) string { return c.Title }) {
		for _, c := range table {
			if !slices.Equal(c.names(), table[0].names()) || len(c.Ours) != len(table[0].Ours) {
				return nil, fmt.Errorf("the results for %q differ in their contenders: %q and %q", c.Title, table[0].names(), c.names())
			}
		}
		for _, runs := range groupBy(table, func(c comparison) string { return c.Case }) {
			cases = append(cases, runs)
		}
	}
	return cases, nil
}

// groupBy puts items with the same key together, in the order in which the keys first appear.
func groupBy[T any](items []T, key func(T) string) (groups [][]T) {
	for _, item := range items {
		i := slices.IndexFunc(groups, func(group []T) bool { return key(group[0]) == key(item) })
		if i < 0 {
			i = len(groups)
			groups = append(groups, nil)
		}
		groups[i] = append(groups[i], item)
	}
	return groups
}

func byTitle(cases []caseRuns) [][]caseRuns {
	return groupBy(cases, func(runs caseRuns) string { return runs[0].Title })
}

// printComparisons prints a table for each title. Where several contenders are ours, their standings get a table of their own.
func (e *env) printComparisons(cases []caseRuns) {
	for _, table := range byTitle(cases) {
		first := table[0][0]
		separate := len(first.Ours) > 1
		var figureRows, standingRows [][]string
		for _, runs := range table {
			figures := []string{runs[0].Case}
			for i := range first.names() {
				figures = append(figures, spread(runs.rounds(i)))
			}
			if len(first.Rivals) > 0 {
				standings := []string{runs[0].Case}
				for i := range first.Ours {
					standings = append(standings, runs.standing(i).String())
				}
				if separate {
					standingRows = append(standingRows, standings)
				} else {
					figures = append(figures, standings[1])
				}
			}
			figureRows = append(figureRows, figures)
		}
		head := append([]string{first.Unit}, first.names()...)
		if len(first.Rivals) > 0 && !separate {
			head = append(head, "against the fastest rival")
		}
		e.table(first.Title, head, figureRows)
		e.table(first.Title+": speed against the fastest rival", append([]string{""}, first.names()[:len(first.Ours)]...), standingRows)
	}
}
