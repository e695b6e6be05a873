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
	Resident   float64 // bytes, after a collection; 0 where the system does not tell
	Entries    float64 // that can be read back
	Collection time.Duration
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
		var samples []float64
		for total := time.Now(); len(samples) < 3 || len(samples) < 51 && time.Since(total) < time.Second/4; {
			start := time.Now()
			runtime.GC()
			samples = append(samples, float64(time.Since(start)))
		}
		f.Collection = time.Duration(quantile(samples, 0.5))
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

// hotMemory fills each cache to 85% of its size with keys and values, which all can hold or nearly.
func hotMemory(e *env) error {
	if !e.wants("memory") || residentBytes() == 0 {
		return nil
	}
	var rows [][]string
	for _, c := range []struct{ valueBytes, percent int }{{256, 85}, {16, 55}} {
		spec := memSpec{bytes: e.size(256<<20, 32<<20) * (c.valueBytes + hotKeyBytes) / 272, valueBytes: c.valueBytes}
		row := []string{fmt.Sprintf("%d B", c.valueBytes)}
		for i := range hotAndRivals {
			f, err := measureFootprint(hotJob{i, spec.bytes, spec.valueBytes, spec.entries() * c.percent / 100})
			if err != nil {
				return err
			}
			row = append(row, fmt.Sprintf("%.0f", f.Resident/f.Entries))
		}
		rows = append(rows, row)
	}
	e.table("Resident bytes an entry.", append([]string{"value"}, contenderNames(hotAndRivals)...), rows)
	return nil
}

// hotHitRatio scales each cache by its own overhead, so that all take the same resident memory when full.
func hotHitRatio(e *env) error {
	if !e.wants("hit ratio") || residentBytes() == 0 {
		return nil
	}
	hc := e.hotMixedCase()
	rows := [][]string{{"size given, MiB"}, {"resident when full, MiB"}, {"hit ratio, %"}}
	for i, c := range hotAndRivals {
		scaled := hc
		f, err := measureFootprint(hotJob{i, hc.spec.bytes, hc.spec.valueBytes, 2 * hc.spec.entries()})
		if err != nil {
			return err
		}
		scaled.spec.bytes = int(float64(hc.spec.bytes) * float64(hc.spec.bytes) / f.Resident)
		if f, err = measureFootprint(hotJob{i, scaled.spec.bytes, hc.spec.valueBytes, 2 * hc.spec.entries()}); err != nil {
			return err
		}
		err = scaled.warmed([]memContender{c}, func(runners []*hotRunner, keys hotKeys) error {
			client := newHotClient(runners[0].cache, hc.spec.valueBytes)
			err := client.mix(keys[:len(keys)/2])
			for row, v := range []float64{float64(scaled.spec.bytes) / (1 << 20), f.Resident / (1 << 20), 100 * float64(client.hits) / float64(client.gets)} {
				rows[row] = append(rows[row], fmt.Sprintf("%.1f", v))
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
	var took []float64
	for i := range cs {
		f, err := measureFootprint(hotJob{i, max(64*entries, 32<<20), 16, entries})
		if err != nil {
			return err
		}
		if f.Entries < float64(entries) {
			return errors.New(cs[i].name + " lost entries that it has room for")
		}
		took = append(took, f.Collection.Seconds()*1000)
	}
	row = append(append(row, formatAll("%.2f", took)...), ratio(took[1], took[0]))
	e.table("Milliseconds for a full collection, with 16-byte values.", []string{"entries", cs[0].name, cs[1].name, "lead"}, [][]string{row})
	return nil
}
