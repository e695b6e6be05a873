package main

import (
	"fmt"
	"os"
	"slices"
)

func runCache(e *env) error {
	if job := os.Getenv(memoryChildVar); job != "" {
		return runMemoryChild(e, job)
	}
	for _, part := range []func(*env) error{cacheMisses, cacheTTLHits, cachePauses, cacheMemory} {
		if err := part(e); err != nil {
			return err
		}
	}
	return nil
}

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

func medianOf(results []float64) float64 { return quantile(slices.Clone(results), 0.5) }

// ratioOfRounds formats the median of a / b over the rounds, with the lowest and the highest.
func ratioOfRounds(a, b []float64) string {
	ratios := make([]float64, len(a))
	for i := range a {
		ratios[i] = a[i] / b[i]
	}
	return fmt.Sprintf("%.2f× (%.2f to %.2f)", medianOf(ratios), slices.Min(ratios), slices.Max(ratios))
}
