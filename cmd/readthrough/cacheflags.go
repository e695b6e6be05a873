package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
	"github.com/readthrough/readthrough/internal/warm"
)

const (
	defaultTTL      = 5 * time.Minute // of a response that states none
	defaultCapacity = min(1<<30, warm.MaxCapacity)

	conservativeRules = "conservative"
	standardRules     = "standard"
)

// cacheFlags are the flags that serve and warm share: where the cache is, its sizes and lifetimes, and its origin.
type cacheFlags struct {
	given func(flag string) bool

	dir, origin, algorithm, rules string
	s3                            s3Flags

	capacity, hot, maxValue byteSize
	maxEntries              int64
	maxLoads                int

	ttl, notFoundTTL, staleWhileRevalidate, staleIfError duration
	originTimeout, loadTimeout                           duration
}

func (f *cacheFlags) register(cmd *cobra.Command) {
	f.hot = 64 << 20
	f.originTimeout, f.loadTimeout = duration(30*time.Second), duration(5*time.Minute)

	flags := cmd.Flags()
	flags.SortFlags, f.given = false, flags.Changed
	flags.StringVar(&f.origin, "origin", "", "what to cache: an http:// or https:// `URL`, a directory, or s3://BUCKET/PREFIX")
	flags.StringVar(&f.dir, "dir", "", "the cache's `directory`, created if need be; one for each origin (required)")
	flags.Var(limitSize{&f.capacity}, "capacity", "size on disk (default: what the directory has, or 1 GiB for a new one)")
	flags.Var(&f.hot, "hot", "size in memory")
	flags.Var(limitSize{&f.maxValue}, "max-value", "the largest body that is cached; at most a quarter of the capacity (default: no limit for the origin's responses; for a PUT, 64 MiB or the largest in the directory)")
	flags.Int64Var(&f.maxEntries, "max-entries", 0, "the most entries that are kept, which bounds the memory; each chunk of a large body is one (default: no limit)")
	flags.StringVar(&f.algorithm, "algorithm", "twoq", "the eviction algorithm's `name`: "+strings.Join(algorithmNames(), ", "))
	flags.StringVar(&f.rules, "rules", conservativeRules, "`which` responses are shared: \""+conservativeRules+"\", or \""+standardRules+"\" for all that RFC 9111 allows")
	flags.Var(&f.ttl, "ttl", "lifetime of what states none; with 0 the origin is asked every time (default: 5m for the origin's responses, no end for a PUT)")
	flags.Var(&f.notFoundTTL, "not-found-ttl", "lifetime of a 404 or 410 that states none (default: not cached)")
	flags.Var(&f.staleWhileRevalidate, "stale-while-revalidate", "how long past its lifetime a response is served while it is refreshed, unless it says otherwise")
	flags.Var(&f.staleIfError, "stale-if-error", "how long past its lifetime a response is served if the origin fails, unless it says otherwise")
	flags.Var(&f.originTimeout, "origin-timeout", "the longest wait for the origin to connect, answer, or go on with a body")
	flags.Var(&f.loadTimeout, "load-timeout", "the longest wait for a load's turn and its response's header; a body may take any time while it moves")
	flags.IntVar(&f.maxLoads, "max-loads", 256, "loads into the cache that run at once")
	f.s3.register(cmd)
	_ = cmd.MarkFlagDirname("dir") // fails only for a flag that does not exist
}

// open opens the cache in front of the origin. Read it with [proxy.Preload].
func (f *cacheFlags) open(log *slog.Logger) (*httpcache.Transport, error) {
	origin, opts, err := f.prepare(log)
	if err != nil {
		return nil, err
	}
	transport, err := httpcache.Open(f.dir, origin, f.gatewayOptions(opts))
	if err != nil {
		return nil, explainLock(err)
	}
	if err := f.opened(transport.Cache(), origin, log); err != nil {
		return nil, errors.Join(err, transport.Close())
	}
	return transport, nil
}

// gatewayOptions adds the rules for the origin's responses to the options of a plain cache.
func (f *cacheFlags) gatewayOptions(plain *readthrough.Options) *httpcache.Options {
	opts := &httpcache.Options{Options: *plain, Gateway: true, Conservative: f.rules == conservativeRules}
	if opts.Conservative && !f.given("ttl") {
		opts.TTL = defaultTTL
	}
	opts.NotFoundTTL = f.notFoundTTL.value()
	opts.StaleWhileRevalidate = f.staleWhileRevalidate.value()
	opts.StaleIfError = f.staleIfError.value()
	opts.MaxBodyBytes = int64(f.maxValue)
	return opts
}

// opened does what is left to do between opening the cache and reading from it.
func (f *cacheFlags) opened(cache httpcache.Cache, origin *proxy.Origin, log *slog.Logger) error {
	if limit := cache.MaxValueBytes(); limit < int64(f.maxValue) {
		log.Warn("--max-value is lowered: it is at most a quarter of the capacity, and 1 GiB", "to", formatBytes(limit))
	}
	return recordOrigin(f.dir, f.originName(origin), log)
}

// prepare checks the flags, and returns the origin, or nil if there is none, and the cache's options.
func (f *cacheFlags) prepare(log *slog.Logger) (*proxy.Origin, *readthrough.Options, error) {
	switch {
	case f.dir == "":
		return nil, nil, errors.New("--dir is required: the directory that holds the cache")
	case f.rules != conservativeRules && f.rules != standardRules:
		return nil, nil, fmt.Errorf("--rules is %q, and must be %s or %s", f.rules, conservativeRules, standardRules)
	case f.maxEntries < 0:
		return nil, nil, fmt.Errorf("--max-entries is %d, and must not be negative", f.maxEntries)
	case f.maxLoads < 1:
		return nil, nil, fmt.Errorf("--max-loads is %d, and must be at least 1", f.maxLoads)
	case f.capacity > warm.MaxCapacity:
		return nil, nil, fmt.Errorf("--capacity is %v, and must be at most %v", f.capacity, byteSize(warm.MaxCapacity))
	case f.hot < 1<<20:
		return nil, nil, fmt.Errorf("--hot is %v, and must be at least 1 MiB", f.hot)
	case f.originTimeout == 0 || f.loadTimeout == 0:
		return nil, nil, errors.New("--origin-timeout and --load-timeout must be more than 0")
	}
	algorithms, err := findAlgorithms([]string{f.algorithm})
	if err != nil {
		return nil, nil, fmt.Errorf("--algorithm: %w", err)
	}
	opts := &readthrough.Options{
		HotBytes:      int64(f.hot),
		MaxEntries:    f.maxEntries,
		MaxValueBytes: int64(f.maxValue),
		TTL:           f.ttl.value(),
		LoadTimeout:   f.loadTimeout.value(),
		MaxLoads:      f.maxLoads,
		Logger:        log,
	}
	var held cacheSizes
	if f.capacity == 0 || f.maxValue == 0 { // a flag that is left out must not cost entries
		if held, err = existingSizes(f.dir); err != nil {
			return nil, nil, err
		}
	}
	opts.Algorithm = algorithms[0].make(cmp.Or(int64(f.capacity), held.capacity, defaultCapacity))
	opts.MaxValueBytes = cmp.Or(opts.MaxValueBytes, max(64<<20, held.largestValue))
	if f.origin == "" {
		return nil, opts, nil
	}

	origin := &proxy.Origin{StallTimeout: f.originTimeout.value()}
	if origin.Base, origin.Transport, err = f.parseOrigin(log); err != nil {
		return nil, nil, fmt.Errorf("--origin: %w", err)
	}
	return origin, opts, checkOrigin(f.dir, f.originName(origin))
}

// A duration is a flag that cannot be negative.
type duration time.Duration

func (d duration) value() time.Duration { return time.Duration(d) }

// Set implements pflag.Value.
func (d *duration) Set(text string) error {
	parsed, err := time.ParseDuration(text)
	if err != nil || parsed < 0 {
		return errors.New("want a duration such as 500ms, 30s, 10m or 24h")
	}
	*d = duration(parsed)
	return nil
}

func (d duration) String() string {
	if d == 0 {
		return "0" // which pflag takes for "no default"
	}
	return d.value().String()
}

// Type implements pflag.Value.
func (duration) Type() string { return "duration" }
