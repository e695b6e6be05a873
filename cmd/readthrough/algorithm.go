package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/readthrough/readthrough"
)

// An algorithm is an eviction algorithm under its name on the command line.
type algorithm struct {
	name string
	make func(capacity int64) readthrough.Algorithm
}

func allAlgorithms() []algorithm {
	return []algorithm{
		{"lru", func(capacity int64) readthrough.Algorithm { return readthrough.DefaultBasicLRU(capacity) }},
		{"twoq", func(capacity int64) readthrough.Algorithm { return readthrough.DefaultTwoQ(capacity) }},
		{"sizeaware", func(capacity int64) readthrough.Algorithm { return readthrough.NewSizeAware(capacity) }},
	}
}

func algorithmNames() (names []string) {
	for _, a := range allAlgorithms() {
		names = append(names, a.name)
	}
	return names
}

// findAlgorithms returns the algorithms with the given names, or all if there are none.
func findAlgorithms(names []string) ([]algorithm, error) {
	wanted := map[string]bool{}
	for _, name := range names {
		simple := strings.NewReplacer("basic", "", "2", "two", "-", "", "_", "", " ", "").Replace(strings.ToLower(name))
		if !slices.Contains(algorithmNames(), simple) {
			return nil, fmt.Errorf("unknown algorithm %q: want one of %s", name, strings.Join(algorithmNames(), ", "))
		}
		wanted[simple] = true
	}
	return slices.DeleteFunc(allAlgorithms(), func(a algorithm) bool { return len(names) > 0 && !wanted[a.name] }), nil
}
