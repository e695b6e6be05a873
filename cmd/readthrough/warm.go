package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/keyfile"
	"github.com/readthrough/readthrough/internal/proxy"
)

// failuresShown is how many failures the summary lists. The JSON has them all.
const failuresShown = 20

var (
	errNotTried = errors.New("not tried")
	errNotUTF8  = errors.New("the key is not UTF-8: name the file's encoding with --encoding, or write such bytes as %XX")
	errEvicted  = errors.New("loaded, but evicted by other keys: the capacity is too small")
)

type warmFlags struct {
	cache    cacheFlags
	input    inputFlags
	parallel int
	json     bool
}

// A warmJob is one distinct key of the list, and what became of it.
type warmJob struct {
	target string // a path and query
	file   string // if there are several
	line   int64
	bytes  int64
	err    error
}

type warmReport struct {
	Keys     int64          `json:"keys"`
	Cached   int64          `json:"cached"`
	Bytes    int64          `json:"bytes"` // of the keys that are cached
	Loads    int64          `json:"loads"` // from the origin
	NotTried int64          `json:"not_tried"`
	Seconds  float64        `json:"seconds"`
	Failures []warmFailure  `json:"failures"`
	Skipped  []keyfile.Skip `json:"skipped"`
}

type warmFailure struct {
	File  string `json:"file,omitempty"` // if there are several
	Line  int64  `json:"line"`
	Key   string `json:"key"` // escaped
	Error string `json:"error"`
}

func newWarmCommand() *cobra.Command {
	var f warmFlags
	cmd := &cobra.Command{
		Use:   "warm --origin ORIGIN --dir DIR [FILE...]",
		Short: "Load a list of keys into a cache, ahead of serve",
		Long: `Warm loads the paths or URLs in FILE from the origin, so that they are hits for
serve. It goes on past failures, lists them at the end, and then fails.

` + inputHelp,
		Example: "  readthrough warm --origin https://assets.example.com --dir /var/cache/assets access.log.gz",
		Args:    cobra.ArbitraryArgs,
		RunE:    f.run,
	}
	f.cache.register(cmd)
	f.input.register(cmd)
	cmd.Flags().IntVarP(&f.parallel, "parallel", "j", 8, "how many keys to load at once; at most --max-loads")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
	return cmd
}

func (f *warmFlags) run(cmd *cobra.Command, args []string) error {
	switch {
	case f.cache.origin == "" || f.cache.dir == "":
		return usageError(cmd, errors.New("warm needs --origin and --dir"))
	case f.parallel < 1 || cmd.Flags().Changed("parallel") && f.parallel > f.cache.maxLoads:
		return fmt.Errorf("--parallel is %d, and must be from 1 to --max-loads, which is %d", f.parallel, f.cache.maxLoads)
	}
	jobs, summary, err := f.readJobs(cmd, args)
	if err != nil {
		return err
	}
	transport, err := f.cache.open(slog.New(slog.NewTextHandler(os.Stderr, nil)))
	if err != nil {
		return err
	}

	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	began := time.Now()
	preloadAll(ctx, transport, jobs, min(f.parallel, f.cache.maxLoads))
	stop() // A second signal ends the process at once.
	cache := transport.Cache()
	syncErr := cache.Sync(cmd.Context())
	markEvicted(cmd.Context(), transport, jobs)
	closeErr := errors.Join(syncErr, cache.Close())

	stats := cache.Stats()
	report := newWarmReport(jobs)
	report.Loads, report.Seconds, report.Skipped = transport.Stats().OriginRequests, time.Since(began).Seconds(), summary.Skipped
	if f.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.print(cmd.OutOrStdout())
	}

	problems := []error{closeErr, err}
	note := func(n int64, noun, problem string) {
		if n > 0 {
			problems = append(problems, errors.New(plural(n, noun)+" "+problem))
		}
	}
	note(int64(len(report.Failures)), "key", "failed")
	note(report.NotTried, "key", "left when interrupted")
	note(summary.Malformed(), "line", "could not be read")
	note(stats.DroppedWrites, "value", "did not reach the disk")
	return errors.Join(problems...)
}

// readJobs reads the whole list first, so that a bad file changes nothing and the progress bar has a total.
func (f *warmFlags) readJobs(cmd *cobra.Command, args []string) (jobs []warmJob, summary keyfile.Summary, err error) {
	seen := map[string]bool{}
	f.input.SizesOptional = true
	summary, err = f.input.read(cmd, args, func(file string, r keyfile.Request) error {
		if target := targetOf(string(r.Key)); !seen[target] {
			seen[target] = true
			jobs = append(jobs, warmJob{target: target, file: file, line: r.Line, err: errNotTried})
		}
		return nil
	})
	return jobs, summary, err
}

// targetOf returns the path and query that a client would send for key. Whatever host a URL names, there is one origin.
func targetOf(key string) string {
	if scheme, rest, ok := strings.Cut(key, "://"); ok && (strings.EqualFold(scheme, "http") || strings.EqualFold(scheme, "https")) {
		rest, _, _ = strings.Cut(rest, "#")
		key = strings.TrimLeftFunc(rest, func(r rune) bool { return r != '/' && r != '?' })
	}
	return "/" + strings.TrimPrefix(key, "/")
}

func preloadAll(ctx context.Context, transport *httpcache.Transport, jobs []warmJob, parallel int) {
	bar := newCountProgress("warming", int64(len(jobs)))
	defer bar.clear()
	var group errgroup.Group
	group.SetLimit(parallel)
	for i := 0; i < len(jobs) && ctx.Err() == nil; i++ {
		job := &jobs[i]
		group.Go(func() error {
			defer bar.add(1)
			if !utf8.ValidString(job.target) {
				job.err = errNotUTF8
			} else if bytes, err := proxy.Preload(ctx, transport, []byte(job.target)); err == nil || ctx.Err() == nil {
				job.bytes, job.err = bytes, err
			}
			return nil
		})
	}
	_ = group.Wait() // Each job keeps its own error.
}

// markEvicted fails the jobs whose responses have already had to leave.
func markEvicted(ctx context.Context, transport *httpcache.Transport, jobs []warmJob) {
	if transport.Cache().Stats().Evicted == 0 {
		return
	}
	for i, job := range jobs {
		if job.err == nil && !proxy.IsHeld(ctx, transport, []byte(job.target)) {
			jobs[i].err = errEvicted
		}
	}
}

func newWarmReport(jobs []warmJob) warmReport {
	report := warmReport{Keys: int64(len(jobs)), Failures: []warmFailure{}}
	for _, job := range jobs {
		switch {
		case job.err == nil:
			report.Cached++
			report.Bytes += job.bytes
		case errors.Is(job.err, errNotTried):
			report.NotTried++
		default:
			cause := strings.TrimPrefix(job.err.Error(), "readthrough: ")
			report.Failures = append(report.Failures, warmFailure{job.file, job.line, escapeKey([]byte(job.target)), cause})
		}
	}
	return report
}

func (r warmReport) print(w io.Writer) error {
	var out strings.Builder
	for _, failure := range r.Failures[:min(len(r.Failures), failuresShown)] {
		if failure.File != "" {
			fmt.Fprintf(&out, "%s: ", failure.File)
		}
		fmt.Fprintf(&out, "line %d: %s: %s\n", failure.Line, failure.Key, escapeText(failure.Error))
	}
	if more := len(r.Failures) - failuresShown; more > 0 {
		fmt.Fprintf(&out, "and %s more, which --json lists\n", humanize.Comma(int64(more)))
	}
	took := time.Duration(r.Seconds * float64(time.Second)).Round(time.Millisecond)
	fmt.Fprintf(&out, "cached %s of %s (%s) in %s, with %s from the origin\n",
		humanize.Comma(r.Cached), plural(r.Keys, "key"), formatBytes(r.Bytes), took, plural(r.Loads, "load"))
	_, err := io.WriteString(w, out.String())
	return err
}
