// Bench runs readthrough and its rivals side by side, checks what they return, and prints Markdown tables.
//
//	go run . [-quick] [-rounds n] [-run regexp] [-chart file] [suite ...]
package main

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
)

// A suite prints one or more tables. It returns an error if a contender fails or gives a wrong result.
type suite struct {
	name, about string
	run         func(*env) error
}

var suites = []suite{
	{"hot", "the hot tier against in-memory caches", runHot},
	{"cache", "a whole cache: misses, hits with a TTL, pauses and memory", runCache},
	{"eviction", "hit ratios against otter, and what each algorithm costs", runEviction},
	{"disk", "the warm tier against stores on disk", runDisk},
	{"object", "large objects against a plain download and a plain file", runObject},
	{"cold", "the warm tier with its files out of the page cache", runCold},
	{"release", "the warm tier beside that of a release; it needs 45 GiB of disk", runRelease},
	{"replay", "real traces against a slow Store, with a restart", runReplay},
	{"proxy", "readthrough serve against nginx, under wrk", runProxy},
	{"fleet", "eight nodes on one redis-server", runFleet},
}

func main() {
	e := &env{out: os.Stdout}
	flag.BoolVar(&e.quick, "quick", false, "one small round, to see that everything works; the figures mean little")
	flag.IntVar(&e.rounds, "rounds", 5, "rounds to take the median of")
	pattern := flag.String("run", "", "run only the cases whose names match this `regexp`")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: go run . [flags] [suite ...]\n\nSuites (all by default):")
		for _, s := range suites {
			fmt.Fprintf(os.Stderr, "  %-10s %s\n", s.name, s.about)
		}
		fmt.Fprintln(os.Stderr, "\nFlags:")
		flag.PrintDefaults()
	}
	flag.Parse()
	if err := runSuites(e, *pattern, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func runSuites(e *env, pattern string, names []string) (err error) {
	if e.rounds < 1 {
		return fmt.Errorf("-rounds is %d, and must be at least 1", e.rounds)
	}
	if e.quick {
		e.rounds = 1
	}
	if e.filter, err = regexp.Compile(pattern); err != nil {
		return fmt.Errorf("-run: %w", err)
	}
	var chosen []suite
	for _, name := range names {
		i := slices.IndexFunc(suites, func(s suite) bool { return s.name == name })
		if i < 0 {
			return fmt.Errorf("no suite is called %q; -h lists them", name)
		}
		chosen = append(chosen, suites[i])
	}
	if len(names) == 0 {
		chosen = suites
	}
	fmt.Fprintf(e.out, "%s %s/%s, %d CPUs, rounds: %d\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), e.rounds)
	for _, s := range chosen {
		if err := runSuite(e, s); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	if *chartFile != "" {
		return drawLeads(e.leads, *chartFile)
	}
	return nil
}

func runSuite(e *env, s suite) (err error) {
	if e.dir, err = os.MkdirTemp("", "bench-"+s.name); err != nil {
		return err
	}
	defer os.RemoveAll(e.dir)
	fmt.Fprintf(e.out, "\n## %s: %s\n", s.name, s.about)
	return s.run(e)
}
