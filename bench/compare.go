package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const (
	runsForVerdict = 3    // separate processes
	tieMargin      = 1.05 // a smaller difference is a tie
)

// A heading describes a table of comparisons.
type heading struct {
	Title, Unit string
	Rate        bool // more is better, as it is not of a time
}

// scores are what one contender scored in each round.
type scores struct {
	Name   string
	Rounds []float64
}

// A comparison is one case, as one run measured it.
type comparison struct {
	heading
	Case         string
	Charted      bool
	Ours, Rivals []scores // a table that only lists figures has them all in Ours
}

func (c comparison) contenders() []scores { return slices.Concat(c.Ours, c.Rivals) }

func (c comparison) names() (names []string) {
	for _, s := range c.contenders() {
		names = append(names, s.Name)
	}
	return names
}

// speedup returns how many times better our figure is than theirs.
func (h heading) speedup(ours, theirs float64) float64 {
	if h.Rate {
		return ours / theirs
	}
	return theirs / ours
}

func (c comparison) fastestRival() scores {
	return slices.MaxFunc(c.Rivals, func(a, b scores) int {
		return cmp.Compare(c.speedup(medianOf(a.Rounds), medianOf(b.Rounds)), 1)
	})
}

// named pairs the names of contenders with what takeTurns returned for them.
func named(names []string, results [][]float64) (all []scores) {
	for i, name := range names {
		all = append(all, scores{name, results[i]})
	}
	return all
}

// caseRuns are the comparisons of one case, one from each run. They have the same contenders.
type caseRuns []comparison

// rounds returns what the contender at index i scored in all rounds of all runs.
func (runs caseRuns) rounds(i int) (all []float64) {
	for _, run := range runs {
		all = append(all, run.contenders()[i].Rounds...)
	}
	return all
}

// A standing is how one of our contenders did against the fastest rival.
type standing struct {
	speedups []float64 // one for each run, or for each round where there are too few runs for a verdict
	rivals   []string  // those that were the fastest in some run
	verdict  string    // "lead", "tie", "loss", or empty
}

// standing judges our contender at index i. A lead must hold in every run, and a loss only in the median one.
func (runs caseRuns) standing(i int) standing {
	var s standing
	var byRound []float64
	for _, run := range runs {
		ours, rival := run.Ours[i], run.fastestRival()
		s.speedups = append(s.speedups, run.speedup(medianOf(ours.Rounds), medianOf(rival.Rounds)))
		for round := range ours.Rounds {
			byRound = append(byRound, run.speedup(ours.Rounds[round], rival.Rounds[round]))
		}
		if !slices.Contains(s.rivals, rival.Name) {
			s.rivals = append(s.rivals, rival.Name)
		}
	}
	switch {
	case len(runs) < runsForVerdict:
		s.speedups = byRound
	case slices.Min(s.speedups) > tieMargin:
		s.verdict = "lead"
	case medianOf(s.speedups) < 1/tieMargin:
		s.verdict = "loss"
	default:
		s.verdict = "tie"
	}
	return s
}

func (s standing) rival() string { return strings.Join(s.rivals, " or ") }

func (s standing) String() string {
	text := spreadOfRatios(s.speedups) + " " + s.rival()
	if s.verdict == "" {
		return text
	}
	return fmt.Sprintf("**%s**, %s", s.verdict, text)
}
