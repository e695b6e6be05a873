package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
)

// A hotCase is a workload of the hot suite.
type hotCase struct {
	name   string
	spec   memSpec
	warmUp func() hotKeys // given to warmBy, untimed
	warmBy hotLoad
	keys   func() hotKeys
	load   hotLoad
	ops    int // in one trial

	bytesOnly bool // the target leaves out otter
}

func (e *env) hotGetCase(name string, entries, valueBytes, bytes, ops int, keys func(n, distinct int) hotKeys) hotCase {
	entries, ops = e.size(entries, min(entries, 1000)), e.size(ops, 10_000)
	return hotCase{
		name: name, spec: memSpec{e.size(bytes, min(bytes, 256<<20)), valueBytes, e.dir}, ops: ops,
		warmUp: func() hotKeys { return sequentialKeys(entries) }, warmBy: (*hotClient).setAll,
		keys: func() hotKeys { return keys(4*ops, entries) }, load: (*hotClient).getAll,
		bytesOnly: valueBytes != 256 || bytes < 512<<20,
	}
}

func (e *env) hotMillionCases() []hotCase {
	return []hotCase{
		e.hotGetCase("Get, 1M × 256 B, uniform", 1e6, 256, 512<<20, 300_000, uniformKeys),
		e.hotGetCase("Get, 1M × 256 B, Zipf", 1e6, 256, 512<<20, 500_000, zipfKeys),
	}
}

// hotSetCase writes keys that come round again only long after their eviction. A trial is two swaps of each shard.
func (e *env) hotSetCase() hotCase {
	spec := memSpec{e.size(256<<20, 32<<20), 256, e.dir}
	n := spec.entries()
	return hotCase{
		name: "Set, 256 B", spec: spec, ops: e.size(n, 10_000), warmBy: (*hotClient).setAll, load: (*hotClient).setAll,
		warmUp: func() hotKeys { return makeHotKeys(n*3/2, func(i int) uint64 { return uint64(4*n + i) }) },
		keys:   func() hotKeys { return sequentialKeys(4 * n) },
	}
}

func (e *env) hotMixedCase() hotCase {
	spec := memSpec{e.size(64<<20, 32<<20), 256, e.dir}
	ops, distinct := e.size(1e6, 10_000), 4*spec.entries()
	return hotCase{
		name: "90% reads with fills, Zipf", spec: spec, ops: ops, warmBy: (*hotClient).mix, load: (*hotClient).mix,
		warmUp: func() hotKeys { return zipfKeys(4*ops, distinct) },
		keys:   func() hotKeys { return zipfKeys(14*ops, distinct)[4*ops:] },
	}
}

func runHot(e *env) error {
	if job := os.Getenv(hotChildVar); job != "" {
		return runHotChild(e, job)
	}
	for _, part := range []func(*env) error{hotSpeed, hotHitSpeed, hotMappedSpeed, hotSetTail, hotMemory, hotHitRatio, hotCollection} {
		if err := part(e); err != nil {
			return err
		}
	}
	return nil
}

// warmed calls use with a warmed-up cache of each kind.
func (hc hotCase) warmed(cs []memContender, use func([]*hotRunner, hotKeys) error) error {
	return openRunners(cs, hc.spec, func(runners []*hotRunner) error {
		warmUp := hc.warmUp()
		for _, r := range runners {
			if _, err := r.run(hc.warmBy, warmUp, 1); err != nil {
				return err
			}
		}
		return use(runners, hc.keys())
	})
}

// hotTimes prints a row for each case on 1 and 2 threads: the contenders' times, and what compare makes of them.
func (e *env) hotTimes(caption, prefix string, cases []hotCase, cs []memContender, extra []string,
	compare func(hc hotCase, threads int, ns []float64) []string,
) error {
	var rows [][]string
	for _, hc := range cases {
		if !e.wants(prefix + hc.name) {
			continue
		}
		err := hc.warmed(cs, func(runners []*hotRunner, keys hotKeys) error {
			for threads := 1; threads <= 2; threads++ {
				var trials []trial
				for _, r := range runners {
					trials = append(trials, func() (float64, error) { return r.run(hc.load, r.next(keys, hc.ops), threads) })
				}
				ns, err := e.medians(trials...)
				if err != nil {
					return err
				}
				rows = append(rows, slices.Concat([]string{hc.name, fmt.Sprint(threads)}, formatAll("%.1f", ns), compare(hc, threads, ns)))
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", hc.name, err)
		}
	}
	e.table(caption, slices.Concat([]string{"workload", "threads"}, contenderNames(cs), extra), rows)
	return nil
}

func hotSpeed(e *env) error {
	cases := append(e.hotMillionCases(), e.hotSetCase(), e.hotMixedCase(),
		e.hotGetCase("Get, 1M × 16 B", 1e6, 16, 128<<20, 300_000, uniformKeys),
		e.hotGetCase("Get, 8,192 × 16 KiB", 8192, 16<<10, 512<<20, 30_000, uniformKeys),
		e.hotGetCase("Get, 1,000 × 256 B", 1000, 256, 64<<20, 1e6, uniformKeys),
	)
	const caption = "Nanoseconds of wall time an operation. The lead is over the fastest rival; with * otter is left out."
	return e.hotTimes(caption, "rivals: ", cases, hotAndRivals, []string{"lead"}, func(hc hotCase, threads int, ns []float64) []string {
		rivals, mark := ns[1:], ""
		if hc.bytesOnly {
			rivals, mark = ns[1:len(ns)-1], "*"
		}
		if threads > 1 {
			return []string{ratio(slices.Min(rivals), ns[0]) + mark}
		}
		return []string{e.lead("hot: "+hc.name+mark, slices.Min(rivals), ns[0]) + mark}
	})
}

func hotMappedSpeed(e *env) error {
	cases := append(e.hotMillionCases(), e.hotSetCase())
	cs := []memContender{hotAnonymous, hotMapped, fastcacheRival}
	return e.hotTimes("Anonymous memory beside a mapped file, in nanoseconds.", "file: ", cases, cs,
		[]string{"file / anonymous"}, func(_ hotCase, _ int, ns []float64) []string { return []string{ratio(ns[1], ns[0])} })
}

func hotSetTail(e *env) error {
	if !e.wants("tail and allocations") {
		return nil
	}
	hc := e.hotSetCase()
	return hc.warmed(hotAndRivals, func(runners []*hotRunner, keys hotKeys) error {
		var trials []trial
		for _, r := range runners {
			trials = append(trials, func() (float64, error) { return r.setLatency(r.next(keys, hc.ops)) })
		}
		tail, err := e.medians(trials...)
		if err != nil {
			return err
		}
		rows := [][]string{append([]string{"Set, 99.9th percentile, ns"}, formatAll("%.0f", tail)...), {"allocations a Set"}, {"allocations a Get"}}
		for _, r := range runners {
			some := r.next(keys, 1000)
			sets, setErr := r.allocations((*hotClient).setAll, some)
			gets, getErr := r.allocations((*hotClient).getAll, slices.Repeat(some[len(some)-1:], len(some)))
			if err := errors.Join(setErr, getErr); err != nil {
				return err
			}
			rows[1], rows[2] = append(rows[1], fmt.Sprintf("%.2f", sets)), append(rows[2], fmt.Sprintf("%.2f", gets))
		}
		e.table("One thread, with a full cache.", append([]string{""}, contenderNames(hotAndRivals)...), rows)
		return nil
	})
}

func contenderNames(cs []memContender) (names []string) {
	for _, c := range cs {
		names = append(names, c.name)
	}
	return names
}

func formatAll(format string, values []float64) (cells []string) {
	for _, v := range values {
		cells = append(cells, fmt.Sprintf(format, v))
	}
	return cells
}
