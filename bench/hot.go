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
}

func (e *env) hotGetCase(name string, entries, valueBytes, bytes, ops int, keys func(n, distinct int) hotKeys) hotCase {
	entries, ops = e.size(entries, min(entries, 1000)), e.size(ops, 10_000)
	return hotCase{
		name: name, spec: memSpec{e.size(bytes, min(bytes, 256<<20)), valueBytes, e.dir}, ops: ops,
		warmUp: func() hotKeys { return sequentialKeys(entries) }, warmBy: (*hotClient).setAll,
		keys: func() hotKeys { return keys(4*ops, entries) }, load: (*hotClient).getAll,
	}
}

// hotSetCase writes keys that come round again only long after their eviction. A trial is two swaps of each shard.
func (e *env) hotSetCase() hotCase {
	spec := memSpec{e.size(128<<20, 32<<20), 256, e.dir}
	n := spec.entries()
	return hotCase{
		name: "Set, 256 B", spec: spec, ops: e.size(n, 10_000), warmBy: (*hotClient).setAll, load: (*hotClient).setAll,
		warmUp: func() hotKeys { return makeHotKeys(n*3/2, func(i int) uint64 { return uint64(4*n + i) }) },
		keys:   func() hotKeys { return sequentialKeys(4 * n) },
	}
}

func (e *env) hotMixedCase() hotCase {
	spec := memSpec{e.size(64<<20, 32<<20), 256, e.dir}
	ops, distinct := e.size(500_000, 10_000), 4*spec.entries()
	return hotCase{
		name: "90% reads with fills, Zipf", spec: spec, ops: ops, warmBy: (*hotClient).mix, load: (*hotClient).mix,
		warmUp: func() hotKeys { return zipfKeys(6*ops, distinct) },
		keys:   func() hotKeys { return zipfKeys(16*ops, distinct)[6*ops:] },
	}
}

func runHot(e *env) error {
	if job := os.Getenv(hotChildVar); job != "" {
		return runHotChild(e, job)
	}
	for _, part := range []func(*env) error{hotReads, hotOtherLoads, hotSetTail, hotMemory, hotHitRatio, hotCollection} {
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
			// The trials must not share the cores with the commits of the entries that were just set.
			if tiered, ok := r.cache.(*tieredCache); ok {
				if err := tiered.sync(); err != nil {
					return err
				}
			}
		}
		return use(runners, hc.keys())
	})
}

// A hotTable compares some of our caches with some rivals.
type hotTable struct {
	heading
	ours, rivals []memContender
}

// measure runs cases that have the same spec and warm-up on one set of caches.
func (t hotTable) measure(e *env, cases ...hotCase) error {
	cases = slices.DeleteFunc(cases, func(hc hotCase) bool { return !e.wants("speed: " + hc.name) })
	if len(cases) == 0 {
		return nil
	}
	return cases[0].warmed(slices.Concat(t.ours, t.rivals), func(runners []*hotRunner, keys hotKeys) error {
		for i, hc := range cases {
			if i > 0 {
				keys = hc.keys()
			}
			if err := t.compare(e, hc, runners, keys); err != nil {
				return fmt.Errorf("%s: %w", hc.name, err)
			}
		}
		return nil
	})
}

// compare records a case on one thread, and on two.
func (t hotTable) compare(e *env, hc hotCase, runners []*hotRunner, keys hotKeys) error {
	for i, name := range []string{hc.name, hc.name + ", 2 threads"} {
		threads := i + 1
		var trials []trial
		for _, r := range runners {
			trials = append(trials, func() (float64, error) { return r.run(hc.load, r.next(keys, hc.ops), threads) })
		}
		ns, err := e.takeTurns(trials...)
		if err != nil {
			return err
		}
		all := named(contenderNames(slices.Concat(t.ours, t.rivals)), ns)
		err = e.record(comparison{heading: t.heading, Case: name, Charted: threads == 1, Ours: all[:len(t.ours)], Rivals: all[len(t.ours):]})
		if err != nil {
			return err
		}
	}
	return nil
}

// hotReads measures the hot tier alone and inside a whole cache in the same rounds, so that the figures can be compared.
func hotReads(e *env) error {
	t := hotTable{
		heading{Title: "Reads of 256 B from memory", Unit: "ns a read"},
		[]memContender{hotAnonymous, hotMapped, tieredWithTTL},
		append(slices.Clone(memRivals), otterWithTTL),
	}
	return errors.Join(
		t.measure(e,
			e.hotGetCase("1M keys, uniform", 1e6, 256, 512<<20, 200_000, uniformKeys),
			e.hotGetCase("1M keys, Zipf", 1e6, 256, 512<<20, 300_000, zipfKeys)),
		t.measure(e, e.hotGetCase("1,000 keys", 1000, 256, 64<<20, 500_000, uniformKeys)),
		t.measure(e, e.hotGetCase("1 key", 1, 256, 64<<20, 500_000, uniformKeys)),
	)
}

func hotOtherLoads(e *env) error {
	t := hotTable{heading{Title: "Other loads in memory", Unit: "ns an operation"}, []memContender{hotAnonymous}, memRivals}
	return errors.Join(
		t.measure(e, e.hotSetCase()),
		t.measure(e, e.hotMixedCase()),
		t.measure(e, e.hotGetCase("Get, 1M × 16 B", 1e6, 16, 128<<20, 200_000, uniformKeys)),
		t.measure(e, e.hotGetCase("Get, 8,192 × 16 KiB", 8192, 16<<10, 512<<20, 30_000, uniformKeys)),
	)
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
		tail, err := e.takeTurns(trials...)
		if err != nil {
			return err
		}
		rows := [][]string{append([]string{"Set, 99.9th percentile, ns"}, spreads(tail)...), {"allocations a Set"}, {"allocations a Get"}}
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
