package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/traces"
)

// evictionChildEnv makes this program a child that replays half a trace and is killed. It holds an evictionCase as JSON.
const evictionChildEnv = "BENCH_EVICTION_CHILD"

type evictionCase struct {
	Trace     string
	Algorithm int
	Capacity  int64
	Dir       string
}

// evictionWholeCache measures how much of an algorithm's hit ratio a real Cache keeps.
func evictionWholeCache(e *env) error {
	if spec := os.Getenv(evictionChildEnv); spec != "" {
		return evictionChild(spec)
	}
	var rows [][]string
	for i, a := range evictionAlgorithms {
		err := evictionTraces(e, "cache/"+a.name, func(name string, t *traces.Trace) error {
			for _, percent := range evictionPercents {
				c := evictionCase{name, i, t.Capacity(percent), filepath.Join(e.dir, "cache")}
				bare := t.Charged().Replay(traces.Through(a.make(c.Capacity))).Hits
				whole, closed, killed, err := c.replay(t)
				if err != nil {
					return err
				}
				rows = append(rows, []string{name, fmt.Sprint(percent, "%"), a.name, fmt.Sprintf("%.2f", bare),
					fmt.Sprintf("%+.2f", whole-bare), fmt.Sprintf("%+.2f", closed-whole), fmt.Sprintf("%+.2f", killed-whole)})
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	e.table("Hit ratio in percent, what a Cache changes, and what a stop halfway changes in that",
		[]string{"trace", "capacity", "algorithm", "bare", "in a Cache", "Close and Open", "kill -9"}, rows)
	return nil
}

// replay returns the hit ratios of a Cache that runs through, one that is closed halfway, and one that is killed halfway.
func (c evictionCase) replay(t *traces.Trace) (whole, closed, killed float64, err error) {
	here := func(part *traces.Trace) func() (int64, error) {
		return func() (int64, error) { return c.replayPart(part, nil) }
	}
	hitRatio := func(runs ...func() (int64, error)) (percent float64) {
		for _, run := range runs {
			hits, failure := run()
			percent, err = percent+100*float64(hits)/float64(len(t.Requests)), errors.Join(err, failure)
		}
		err = errors.Join(err, os.RemoveAll(c.Dir))
		return percent
	}
	first, second := t.Halves()
	whole, closed, killed = hitRatio(here(t)), hitRatio(here(first), here(second)), hitRatio(c.runChild, here(second))
	return whole, closed, killed, err
}

func (c evictionCase) replayPart(part *traces.Trace, atEnd func(*readthrough.Cache)) (int64, error) {
	return part.ReplayCache(c.Dir, evictionAlgorithms[c.Algorithm].make(c.Capacity), atEnd)
}

func (c evictionCase) runChild() (int64, error) {
	self, selfErr := os.Executable()
	spec, specErr := json.Marshal(c)
	if err := errors.Join(selfErr, specErr); err != nil {
		return 0, err
	}
	child := exec.Command(self, "-run", "^$", "eviction")
	child.Env = append(os.Environ(), evictionChildEnv+"="+string(spec), "TMPDIR="+filepath.Dir(c.Dir))
	return traces.RunUntilKilled(child)
}

func evictionChild(spec string) error {
	var c evictionCase
	dir, err := traces.Dir()
	if err := errors.Join(err, json.Unmarshal([]byte(spec), &c)); err != nil {
		return err
	}
	t, err := traces.Load(dir, c.Trace)
	if err != nil {
		return err
	}
	first, _ := t.Halves()
	_, err = c.replayPart(first, traces.PrintAndDie)
	return err
}
