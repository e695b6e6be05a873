package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"time"
)

// Memory is measured in a new process for each cache, since some never give theirs back.
// This variable holds that process's hotJob.
const hotChildVar = "BENCH_HOT_JOB"

// A hotJob fills one cache with distinct keys.
type hotJob struct{ Contender, Bytes, ValueBytes, Sets int }

type hotFootprint struct {
	Resident    float64   // bytes, after a collection; 0 where the system does not tell
	Entries     float64   // that can be read back
	Collections []float64 // the time of each, in ms
}

func measureFootprint(job hotJob) (f hotFootprint, err error) {
	self, err := os.Executable()
	if err != nil {
		return f, err
	}
	text, err := json.Marshal(job)
	if err != nil {
		return f, err
	}
	cmd := exec.Command(self, "hot")
	cmd.Env, cmd.Stderr = append(os.Environ(), hotChildVar+"="+string(text)), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return f, fmt.Errorf("%s in a process of its own: %w", hotAndRivals[job.Contender].name, err)
	}
	return f, json.Unmarshal(out[bytes.LastIndexByte(bytes.TrimSpace(out), '\n')+1:], &f)
}

func runHotChild(e *env, text string) error {
	var job hotJob
	if err := json.Unmarshal([]byte(text), &job); err != nil {
		return err
	}
	before := residentBytes()
	spec := memSpec{bytes: job.Bytes, valueBytes: job.ValueBytes}
	return openRunners(hotAndRivals[job.Contender:][:1], spec, func(runners []*hotRunner) error {
		var f hotFootprint
		client, key := runners[0].clients[0], new([hotKeyBytes]byte)
		for id := range job.Sets {
			*key = hotKey(uint64(id))
			if err := client.set(key); err != nil {
				return err
			}
		}
		const step = 7 // a sample is enough
		for id := 0; id < job.Sets; id += step {
			*key = hotKey(uint64(id))
			if ok, err := client.get(key); err != nil {
				return err
			} else if ok {
				f.Entries += step
			}
		}
		f.Resident = residentBytes() - before
		for total := time.Now(); len(f.Collections) < 3 || len(f.Collections) < 51 && time.Since(total) < time.Second/4; {
			start := time.Now()
			runtime.GC()
			f.Collections = append(f.Collections, time.Since(start).Seconds()*1000)
		}
		return json.NewEncoder(e.out).Encode(f)
	})
}

// residentBytes returns 0 on a system without /proc.
func residentBytes() float64 {
	debug.FreeOSMemory()
	var size, pages int
	if text, err := os.ReadFile("/proc/self/statm"); err == nil {
		_, _ = fmt.Sscan(string(text), &size, &pages)
	}
	return float64(pages) * float64(os.Getpagesize())
}

// hotMemory writes keys and values of so many percent of each cache's size, and counts those that it still has.
func hotMemory(e *env) error {
	if !e.wants("memory") || residentBytes() == 0 {
		return nil
	}
	var rows [][]string
	for _, c := range []struct{ valueBytes, bytes, percent int }{{256, 128 << 20, 88}, {256, 128 << 20, 220}, {16, 32 << 20, 70}} {
		spec := memSpec{bytes: e.size(c.bytes, 32<<20), valueBytes: c.valueBytes}
		var trials []trial
		for i := range hotAndRivals {
			trials = append(trials, func() (float64, error) {
				f, err := measureFootprint(hotJob{i, spec.bytes, spec.valueBytes, e.size(spec.entries()*c.percent/100, 10_000)})
				return f.Resident / f.Entries, err
			})
		}
		perEntry, err := e.takeTurns(trials...)
		if err != nil {
			return err
		}
		name := fmt.Sprintf("%d B, %d%% of %d MiB written", c.valueBytes, c.percent, spec.bytes>>20)
		rows = append(rows, append([]string{name}, spreads(perEntry)...))
	}
	e.table("Resident bytes an entry.", append([]string{"values"}, contenderNames(hotAndRivals)...), rows)
	return nil
}

// hotHitRatio scales each cache by its own overhead, so that when full it is as resident as fastcache, whose size
// can be set only in steps of 32 MiB.
func hotHitRatio(e *env) error {
	if !e.wants("hit ratio") || residentBytes() == 0 {
		return nil
	}
	const mib = 1 << 20
	hc := e.hotMixedCase()
	full := func(contender, bytes int) (hotFootprint, error) {
		return measureFootprint(hotJob{contender, bytes, hc.spec.valueBytes, 2 * hc.spec.entries()})
	}
	const fastcacheAt = 1
	target, err := full(fastcacheAt, hc.spec.bytes)
	if err != nil {
		return err
	}
	rows := [][]string{{"size given, MiB"}, {"resident when full, MiB"}, {"hit ratio, %"}}
	for i, c := range hotAndRivals {
		scaled, f := hc, target
		for step := 0; step < 2 && i != fastcacheAt; step++ {
			scaled.spec.bytes = int(float64(scaled.spec.bytes) * target.Resident / f.Resident)
			if f, err = full(i, scaled.spec.bytes); err != nil {
				return err
			}
		}
		err = scaled.warmed([]memContender{c}, func(runners []*hotRunner, keys hotKeys) error {
			client := newHotClient(runners[0].cache, hc.spec.valueBytes)
			err := client.mix(keys[:len(keys)/2])
			figures := []float64{float64(scaled.spec.bytes) / mib, f.Resident / mib, 100 * float64(client.hits) / float64(client.gets)}
			for row, cell := range formatAll("%.1f", figures) {
				rows[row] = append(rows[row], cell)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	e.table(hc.name+", at equal memory.", append([]string{""}, contenderNames(hotAndRivals)...), rows)
	return nil
}

func hotCollection(e *env) error {
	if !e.wants("collection") {
		return nil
	}
	entries := e.size(20e6, 1e5)
	row := []string{fmt.Sprint(entries)}
	cs := hotAndRivals[:2]
	for i := range cs {
		f, err := measureFootprint(hotJob{i, max(64*entries, 32<<20), 16, entries})
		if err != nil {
			return err
		}
		if f.Entries < float64(entries) {
			return errors.New(cs[i].name + " lost entries that it has room for")
		}
		row = append(row, spread(f.Collections))
	}
	e.table("Milliseconds for a full collection, with 16-byte values.", []string{"entries", cs[0].name, cs[1].name}, [][]string{row})
	return nil
}
