package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough/internal/keyfile"
	"github.com/readthrough/readthrough/internal/sim"
)

// maxCapacities is the most capacities in one run.
const maxCapacities = 100

type simFlags struct {
	input       inputFlags
	capacities  []string
	algorithms  []string
	defaultSize byteSize
	overhead    bool
	serve       bool
	plot        string
	json        bool
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim [FILE...]",
		Short: "Find the capacity and algorithm that suit a log of requests",
		Long: `Sim replays a log of requests from a cold start, and prints the hit ratio and
the byte hit ratio of each algorithm at each capacity.

` + inputHelp,
		Example: `  readthrough sim access.log.gz --plot curves.svg
  readthrough sim --serve /var/log/nginx/access.log*
  readthrough sim requests.csv --key url --size bytes --capacity 512MB,2GiB,10%`,
		Args: cobra.ArbitraryArgs,
		RunE: f.run,
	}
	f.input.register(cmd)
	flags := cmd.Flags()
	flags.StringArrayVarP(&f.capacities, "capacity", "c", nil, "`sizes` to try, or shares of all the keys' bytes: 512MB,2GiB,10% (default: nine powers of two)")
	flags.StringSliceVarP(&f.algorithms, "algorithm", "a", nil, "`names` to try (default: "+strings.Join(algorithmNames(), ",")+")")
	flags.Var(&f.defaultSize, "default-size", "the size of a key that FILE gives none (default: the median of the others, or 1KiB)")
	flags.BoolVar(&f.overhead, "overhead", false, "count as the library's Cache does: charge for keys and headers, and leave out large values")
	flags.BoolVar(&f.serve, "serve", false, "count as serve does: charge for keys and HTTP headers, and keep large bodies in chunks")
	flags.StringVar(&f.plot, "plot", "", "draw the curves in `FILE.svg`")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	completeWith(cmd, "algorithm", algorithmNames())
	cobra.CheckErr(cmd.MarkFlagFilename("plot", "svg"))
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command, args []string) error {
	capacities, capacityErr := parseCapacities(f.capacities)
	algorithms, algorithmErr := findAlgorithms(f.algorithms)
	if err := errors.Join(capacityErr, algorithmErr, checkPlotPath(f.plot)); err != nil {
		return err
	}

	recorder, err := sim.NewRecorder()
	if err != nil {
		return err
	}
	defer recorder.Close()
	summary, err := f.input.read(cmd, args, func(_ string, r keyfile.Request) error { return recorder.Add(r.Key, r.Size) })
	if err != nil {
		return err
	}
	trace, err := recorder.Finish(f.model(), int64(f.defaultSize))
	if err != nil {
		return err
	}
	if trace.UnsizedKeys > 0 {
		notef("%s with no size: each counts as %s (see --default-size)", plural(trace.UnsizedKeys, "key"), formatBytes(trace.DefaultSize))
	}
	if trace.ResizedKeys > 0 {
		notef("%s with several sizes: the first counts", plural(trace.ResizedKeys, "key"))
	}

	report := newSimReport(trace, summary)
	// With a size of 1 for every key, capacities count entries, and no overhead could fit in them.
	countsEntries := trace.DefaultSize == 1 && trace.UnsizedKeys == trace.Keys
	compare := f.model() == sim.Values && !countsEntries
	report.Results, err = replayAll(trace, resolveCapacities(capacities, trace), algorithms, compare)
	if err != nil {
		return err
	}
	report.dropIdleOverhead()
	if f.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.printTable(cmd.OutOrStdout())
	}
	if err == nil {
		err = report.explainOverhead(cmd.ErrOrStderr(), trace)
	}
	if err != nil || f.plot == "" {
		return err
	}
	return report.writePlot(f.plot)
}

func (f *simFlags) model() sim.Model {
	switch {
	case f.serve:
		return sim.Serve
	case f.overhead:
		return sim.Cache
	}
	return sim.Values
}

// replayAll tries every algorithm at every capacity, one on each core at a time.
// If compare is set, it tries each a second time as --overhead would.
func replayAll(trace *sim.Trace, capacities []int64, algorithms []algorithm, compare bool) ([]simResult, error) {
	results := make([]simResult, len(capacities)*len(algorithms))
	replays := int64(len(results))
	if compare {
		replays *= 2
	}
	bar := newProgress("simulating", trace.Requests*replays)
	defer bar.clear()

	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range results {
		capacity, a := capacities[i/len(algorithms)], algorithms[i%len(algorithms)]
		replay := func(model sim.Model, into *sim.Result) {
			group.Go(func() (err error) {
				*into, err = trace.Replay(model, a.make(capacity), bar.add)
				return err
			})
		}
		result := &results[i]
		result.Capacity, result.Algorithm = capacity, a.name
		replay(trace.Model, &result.Result)
		if compare {
			result.WithOverhead = new(sim.Result)
			replay(sim.Cache, result.WithOverhead)
		}
	}
	return results, group.Wait()
}

// A capacity is a size, or else a percentage of the bytes of all the keys.
type capacity struct {
	size    byteSize
	percent float64
}

func parseCapacities(lists []string) ([]capacity, error) {
	var capacities []capacity
	for _, list := range lists {
		items := strings.Split(list, ",")
		for i, item := range items {
			c, err := parseCapacity(strings.TrimSpace(item))
			if err != nil {
				return nil, fmt.Errorf("--capacity %q: %w", item, err)
			}
			if i > 0 && isBareNumber(items[i-1]) && !isBareNumber(item) && !strings.HasPrefix(item, " ") {
				return nil, fmt.Errorf("--capacity %q may be one size or two: write decimals with a point, or give the first a unit",
					items[i-1]+","+item)
			}
			capacities = append(capacities, c)
		}
	}
	if len(capacities) > maxCapacities {
		return nil, fmt.Errorf("--capacity has %d values, and the limit is %d", len(capacities), maxCapacities)
	}
	return capacities, nil
}

func parseCapacity(text string) (c capacity, err error) {
	number, isShare := strings.CutSuffix(text, "%")
	if !isShare {
		err = c.size.Set(text)
		return c, err
	}
	if c.percent, err = strconv.ParseFloat(strings.TrimSpace(number), 64); err == nil && c.percent > 0 && c.percent <= 200 {
		return c, nil
	}
	return c, errors.New("want a share above 0% and up to 200%")
}

// isBareNumber reports whether text could be the first half of 1,5GB.
func isBareNumber(text string) bool {
	_, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
	return err == nil
}

// resolveCapacities returns the capacities in bytes and in rising order, or the default sweep if there are none.
func resolveCapacities(capacities []capacity, trace *sim.Trace) []int64 {
	if len(capacities) == 0 {
		return trace.Sweep()
	}
	var sizes []int64
	for _, c := range capacities {
		sizes = append(sizes, max(int64(c.size), int64(float64(trace.Bytes)*c.percent/100), 1))
	}
	slices.Sort(sizes)
	return slices.Compact(sizes)
}

// checkPlotPath refuses a path before the long run, and keeps a slip from overwriting the log.
func checkPlotPath(path string) error {
	if path == "" {
		return nil
	}
	if !strings.EqualFold(filepath.Ext(path), ".svg") {
		return fmt.Errorf("--plot %q: want a name that ends in .svg", path)
	}
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return fmt.Errorf("--plot: %w", err)
	}
	return nil
}
