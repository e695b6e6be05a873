// Bench runs readthrough and its rivals side by side, checks what they return, and prints Markdown tables.
//
//	go run . [-quick] [-rounds n] [-run regexp] [-small-pages] [-save file] [suite ...]
//	go run . -report file [-chart file]
//
// One run calls nothing a lead. Save three runs to the same file, and -report merges them and gives the verdicts.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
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
	{"hot", "the hot tier, and a whole cache's hits in it, against in-memory caches", runHot},
	{"cache", "a whole cache: misses, pauses and memory", runCache},
	{"eviction", "hit ratios against otter, and what each algorithm costs", runEviction},
	{"disk", "the warm tier against stores on disk", runDisk},
	{"object", "large objects against a plain download and a plain file", runObject},
	{"cold", "the warm tier with its files out of the page cache", runCold},
	{"release", "this tree beside a release; it needs 45 GiB of disk", runRelease},
	{"replay", "real traces against a slow Store, with a restart", runReplay},
	{"proxy", "readthrough serve against nginx, under wrk", runProxy},
	{"fleet", "eight nodes on one redis-server", runFleet},
}

func main() {
	e := &env{out: os.Stdout}
	flag.BoolVar(&e.quick, "quick", false, "one small round, to see that everything works; the figures mean little")
	flag.IntVar(&e.rounds, "rounds", 5, "rounds to take the median of")
	pattern := flag.String("run", "", "run only the cases whose names match this `regexp`")
	flag.BoolVar(&e.smallPages, "small-pages", false, "turn off huge pages for this process (Linux)")
	savePath := flag.String("save", "", "add this run's comparisons to this `file`")
	reportPath := flag.String("report", "", "run nothing, but print the merged tables of the runs saved in this `file`")
	chartPath := flag.String("chart", "", "with -report, draw the chart in this SVG `file`")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: go run . [flags] [suite ...]\n\nSuites (all by default):")
		for _, s := range suites {
			fmt.Fprintf(os.Stderr, "  %-10s %s\n", s.name, s.about)
		}
		fmt.Fprintln(os.Stderr, "\nFlags:")
		flag.PrintDefaults()
	}
	flag.Parse()
	var err error
	switch {
	case *reportPath != "":
		err = report(e, *reportPath, *chartPath)
	case *chartPath != "":
		err = errors.New("-chart needs -report")
	default:
		err = runSuites(e, *pattern, *savePath, flag.Args())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// report prints the tables of saved runs, and draws their chart if chartPath is not empty.
func report(e *env, path, chartPath string) error {
	cases, err := readResults(path)
	if err != nil {
		return err
	}
	e.printComparisons(cases)
	if chartPath == "" {
		return nil
	}
	return drawChart(cases, chartPath)
}

func runSuites(e *env, pattern, savePath string, names []string) (err error) {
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
		if slices.ContainsFunc(chosen, func(s suite) bool { return s.name == name }) {
			return fmt.Errorf("the suite %q is named twice; separate runs need separate processes", name)
		}
		chosen = append(chosen, suites[i])
	}
	if len(names) == 0 {
		chosen = suites
	}
	if e.smallPages {
		if err := turnOffHugePages(); err != nil {
			return fmt.Errorf("-small-pages: %w", err)
		}
	}
	e.saved = io.Discard
	if savePath != "" {
		f, openErr := os.OpenFile(savePath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if openErr != nil {
			return fmt.Errorf("-save: %w", openErr)
		}
		defer func() { err = errors.Join(err, f.Close()) }()
		e.saved = f
	}
	fmt.Fprintf(e.out, "%s %s/%s, %d CPUs, rounds: %d\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), e.rounds)
	for _, s := range chosen {
		if err := runSuite(e, s); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

func runSuite(e *env, s suite) (err error) {
	if e.dir, err = os.MkdirTemp("", "bench-"+s.name); err != nil {
		return err
	}
	defer os.RemoveAll(e.dir)
	fmt.Fprintf(e.out, "\n## %s: %s\n", s.name, s.about)
	e.comparisons = nil
	if err := s.run(e); err != nil {
		return err
	}
	cases, err := mergeRuns(e.comparisons)
	e.printComparisons(cases)
	return err
}
