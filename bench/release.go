package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
)

var releaseCommit = flag.String("release", "8bf7ac5", "the git `commit` that the suite release compares with")

// A releaseCase is a job for the program in worker/.
type releaseCase struct {
	name, job           string
	valueBytes, entries int
	cold                bool
}

func releaseCases(e *env) []releaseCase {
	million, full := e.size(1_000_000, 10_000), e.size(400_000, 10_000)
	cases := []releaseCase{
		{name: "reads of hot among a million keys, a second", job: "hot-get", valueBytes: 256, entries: million},
		{name: "reads of hot among 1,000 keys, a second", job: "hot-get", valueBytes: 256, entries: 1000},
		{name: "Sets of hot, a second", job: "hot-set", valueBytes: 256, entries: full},
		{name: "hot hits with a TTL among a million keys, a second", job: "memory", valueBytes: 256, entries: million},
		{name: "hot hits with a TTL among 1,000 keys, a second", job: "memory", valueBytes: 256, entries: 1000},
		{name: "loads of 256 B, a second", job: "loads", valueBytes: 256, entries: full},
		{name: "durable Sets of 256 B, a second", job: "durable", valueBytes: 256, entries: full},
		{name: "a fleet node's hits, a second", job: "fleet-hit", valueBytes: 256, entries: e.size(10_000, 100)},
		{name: "a fleet node's loads, a second", job: "fleet-get", valueBytes: 256, entries: full},
	}
	for _, algorithm := range []string{"BasicLRU", "TwoQ", "SizeAware"} {
		cases = append(cases, releaseCase{name: "requests to " + algorithm + ", a second", job: algorithm, valueBytes: 256, entries: million})
	}
	for _, job := range []string{"hits", "fills"} {
		for _, size := range diskSizes(e) {
			cases = append(cases, releaseCase{name: job + " of " + size.name + ", a second", job: job, valueBytes: size.value, entries: size.entries()})
		}
	}
	const large = 256 << 10
	return append(cases,
		releaseCase{name: "Open of a million values of 256 B, ms", job: "open", valueBytes: 256, entries: million},
		releaseCase{name: "Open of a million values of 64 B, ms", job: "open", valueBytes: 64, entries: million},
		releaseCase{name: "cold Open of 5 GiB of 256 KiB values, ms", job: "open", valueBytes: large, entries: e.size(20_480, 20), cold: true},
		releaseCase{name: "cold Open of 20 GiB of 256 KiB values, ms", job: "open", valueBytes: large, entries: e.size(81_920, 80), cold: true},
		releaseCase{name: "a durable Set after half of 20 GiB is purged, ms", job: "purge", valueBytes: large, entries: e.size(81_920, 80)},
	)
}

// runRelease builds the worker against this tree and against a release, and lets the two take turns.
func runRelease(e *env) error {
	if exec.Command("git", "cat-file", "-e", *releaseCommit+"^{commit}").Run() != nil {
		fmt.Fprintf(e.out, "\nSkipped: this is no git checkout with the commit %q.\n", *releaseCommit)
		return nil
	}
	programs, err := buildWorkers(e.dir)
	if err != nil {
		return err
	}
	var rows [][]string
	for _, c := range releaseCases(e) {
		if !e.wants(c.name) {
			continue
		}
		err := inTempDir(e, func(dir string) error {
			results, err := c.compare(e, dir, programs)
			if err == nil {
				rows = append(rows, releaseRow(c.name, results))
			}
			return err
		})
		if err != nil && !errors.Is(err, errors.ErrUnsupported) {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	serveRows, err := compareServes(e)
	if err != nil {
		return err
	}
	rows = append(rows, serveRows...)
	e.table("This tree beside a release. The files are in the page cache unless it says cold", []string{"case", "this tree", *releaseCommit, "ratio"}, rows)
	return nil
}

// releaseRow takes the results of this tree, and then those of the release.
func releaseRow(name string, results [][]float64) []string {
	return []string{name, spread(results[0]), spread(results[1]), ratioOfRounds(results[0], results[1])}
}

// compareServes runs the hits of the suite "proxy" on the two commands. buildWorkers has unpacked the release.
func compareServes(e *env) (rows [][]string, err error) {
	name := func(c hitsCase) string { return "hits through serve, " + c.name + ", a second" }
	cases := slices.DeleteFunc(hitsCases(e), func(c hitsCase) bool { return !e.wants(name(c)) })
	if len(cases) == 0 {
		return nil, nil
	}
	b, closeOrigin, err := newProxyBench(e)
	if err != nil {
		return nil, err
	}
	defer closeOrigin()
	released := filepath.Join(e.dir, "released-readthrough")
	if err := buildCommand(filepath.Join(e.dir, "tree"), released); err != nil {
		return nil, err
	}
	starters := [2]proxyStarter{b.serveStarter(b.command()), b.serveStarter(released)}
	for _, c := range cases {
		rates, err := b.sampleOf(starters, func(p *proxyServer) (float64, error) { return b.hits(p, c) })
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name(c), err)
		}
		rows = append(rows, releaseRow(name(c), rates))
	}
	return rows, nil
}

// buildWorkers returns the paths of the worker for this tree, and of the one for the release.
func buildWorkers(dir string) ([]string, error) {
	tree, archive := filepath.Join(dir, "tree"), filepath.Join(dir, "tree.tar")
	if err := os.CopyFS(filepath.Join(tree, "worker"), os.DirFS("worker")); err != nil {
		return nil, err
	}
	programs := []string{filepath.Join(dir, "current"), filepath.Join(dir, "release")}
	for _, command := range [][]string{
		{"go", "build", "-o", programs[0], "./worker"},
		{"git", "-C", "..", "archive", "-o", archive, *releaseCommit},
		{"tar", "-C", tree, "-xf", archive},
		{"go", "build", "-C", tree, "-o", programs[1], "./worker"},
	} {
		if out, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%v: %w: %s", command, err, out)
		}
	}
	return programs, nil
}

func (c releaseCase) compare(e *env, dir string, programs []string) (results [][]float64, err error) {
	var trials []trial
	for _, program := range programs {
		cacheDir := filepath.Join(dir, filepath.Base(program))
		w, startErr := startWorker(exec.Command(program, c.job, cacheDir, strconv.Itoa(c.valueBytes), strconv.Itoa(c.entries)))
		if startErr != nil {
			return nil, startErr
		}
		defer func() { err = errors.Join(err, w.stop()) }()
		trials = append(trials, func() (float64, error) {
			if c.cold {
				if err := dropPageCache(cacheDir); err != nil {
					return 0, err
				}
			}
			return w.round()
		})
	}
	return e.takeTurns(trials...)
}

// A workerProcess is a worker that has prepared its case.
type workerProcess struct {
	cmd    *exec.Cmd
	input  io.WriteCloser
	output *bufio.Reader
}

func startWorker(cmd *exec.Cmd) (*workerProcess, error) {
	cmd.Stderr = os.Stderr
	input, inErr := cmd.StdinPipe()
	output, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	w := &workerProcess{cmd, input, bufio.NewReader(output)}
	if _, err := w.result(); err != nil {
		return nil, errors.Join(err, w.stop())
	}
	return w, nil
}

func (w *workerProcess) result() (result float64, err error) {
	_, err = fmt.Fscanln(w.output, &result)
	return result, err
}

func (w *workerProcess) round() (float64, error) {
	if _, err := fmt.Fprintln(w.input); err != nil {
		return 0, err
	}
	return w.result()
}

func (w *workerProcess) stop() error { return errors.Join(w.input.Close(), w.cmd.Wait()) }
