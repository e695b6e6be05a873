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
	plot        string
	json        bool
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim [FILE]",
		Short: "Find the capacity and algorithm that suit a log of requests",
		Long: `Sim replays a log of requests from a cold start, and prints the hit ratio and
the byte hit ratio of each algorithm at each capacity.

` + inputHelp,
		Example: `  readthrough sim access.log.gz --plot curves.svg
  readthrough sim requests.csv --key url --size bytes --capacity 512MB,2GiB,10%`,
		Args: positional(0, 1),
		RunE: f.run,
	}
	f.input.register(cmd)
	flags := cmd.Flags()
	flags.StringArrayVarP(&f.capacities, "capacity", "c", nil, "`sizes` to try, or shares of all the keys' bytes: 512MB,2GiB,10% (default: nine powers of two)")
	flags.StringSliceVarP(&f.algorithms, "algorithm", "a", nil, "`names` to try (default: "+strings.Join(algorithmNames(), ",")+")")
	flags.Var(&f.defaultSize, "default-size", "the size of a key that FILE gives none (default: the median of the others, or 1KiB)")
	flags.BoolVar(&f.overhead, "overhead", false, "count as a real cache does: charge for keys and headers, and leave out large values")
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
	summary, err := f.input.read(cmd, args, func(r keyfile.Request) error { return recorder.Add(r.Key, r.Size) })
	if err != nil {
		return err
	}
	trace, err := recorder.Finish(sim.Model{DefaultSize: int64(f.defaultSize), Overhead: f.overhead})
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
	if report.Results, err = replayAll(trace, resolveCapacities(capacities, trace), algorithms); err != nil {
		return err
	}
	if f.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.printTable(cmd.OutOrStdout())
	}
	if err != nil || f.plot == "" {
		return err
	}
	return report.writePlot(f.plot)
}

// replayAll tries every algorithm at every capacity, one on each core at a time.
func replayAll(trace *sim.Trace, capacities []int64, algorithms []algorithm) ([]simResult, error) {
	results := make([]simResult, len(capacities)*len(algorithms))
	bar := newProgress("simulating", trace.Requests*int64(len(results)))
	defer bar.clear()

	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range results {
		capacity, a := capacities[i/len(algorithms)], algorithms[i%len(algorithms)]
		group.Go(func() error {
			r, err := trace.Replay(a.make(capacity), bar.add)
			results[i] = simResult{capacity, a.name, r.Hits, r.HitRatio, r.ByteHitRatio}
			return err
		})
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
