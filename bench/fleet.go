package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

const fleetNodes = 8

// A fleetBench is one redis-server. Its fleets run in this process, each node with a client and a directory of its own.
type fleetBench struct {
	*env
	redis *redistest.Server
	admin rueidis.Client
}

func runFleet(e *env) error {
	redis, err := redistest.Launch(e.dir)
	if err != nil {
		return err
	}
	defer redis.Kill()
	admin, err := redis.Connect()
	if err != nil {
		return err
	}
	defer admin.Close()
	b := &fleetBench{e, redis, admin}
	for _, table := range []struct {
		name string
		run  func() error
	}{{"loads", b.loads}, {"invalidation", b.invalidation}, {"hit", b.hits}, {"cost", b.cost}} {
		if e.wants(table.name) {
			if err := table.run(); err != nil {
				return fmt.Errorf("%s: %w", table.name, err)
			}
		}
	}
	return nil
}

func fleetKey(i int) []byte { return fmt.Appendf(nil, "key/%012d", i) }

// fleetValue is 256 bytes.
func fleetValue(key []byte) []byte { return bytes.Repeat(key, 16) }

func fleetOrigin(delay time.Duration, loads *atomic.Int64) readthrough.Store {
	return readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		loads.Add(1)
		time.Sleep(delay)
		return fleetValue(key), nil
	})
}

func fleetRead(node *fleet.Cache, key []byte) error {
	value, err := node.Get(context.Background(), key)
	if err == nil && !bytes.Equal(value, fleetValue(key)) {
		err = fmt.Errorf("wrong value for %s", key)
	}
	return err
}

// with runs fn on a new fleet. It is an error if the link fails meanwhile.
func (b *fleetBench) with(size int, store readthrough.Store, opts readthrough.Options, fn func([]*fleet.Cache) error) (err error) {
	if err := b.admin.Do(context.Background(), b.admin.B().Flushall().Build()).Error(); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(b.dir, "fleet")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	opts.HotBytes, opts.WarmBytes = 16<<20, 64<<20
	nodes := make([]*fleet.Cache, size)
	for i := range nodes {
		node, openErr := fleet.Open(fmt.Sprint(dir, "/", i), store, &opts, fleet.Config{Namespace: "bench", Connect: b.redis.Connect})
		if openErr != nil {
			return openErr
		}
		defer func() {
			if s := node.LinkStats(); s.Errors+s.Gaps > 0 {
				err = errors.Join(err, fmt.Errorf("node %d: %+v", i, s))
			}
			err = errors.Join(err, node.Close())
		}()
		nodes[i] = node
	}
	return fn(nodes)
}

func (b *fleetBench) loads() error {
	const readers = 16 // on each node
	keys := b.size(2000, 100)
	var rows [][]string
	for _, tc := range []struct {
		name  string
		delay time.Duration
		order func() []int
	}{
		{"the same order, instant origin", 0, nil},
		{"the same order, 5 ms origin", 5 * time.Millisecond, nil},
		{"random orders, 5 ms origin", 5 * time.Millisecond, func() []int { return rand.Perm(keys) }},
	} {
		perKey, err := b.takeTurns(func() (float64, error) {
			var loads atomic.Int64
			err := b.with(fleetNodes, fleetOrigin(tc.delay, &loads), readthrough.Options{}, func(nodes []*fleet.Cache) error {
				var next [fleetNodes]atomic.Int64
				var orders [fleetNodes][]int
				for i := 0; tc.order != nil && i < fleetNodes; i++ {
					orders[i] = tc.order()
				}
				_, err := timeThreads(fleetNodes*readers, func(thread int) error {
					for n := thread % fleetNodes; ; {
						i := int(next[n].Add(1) - 1)
						if i >= keys {
							return nil
						}
						if orders[n] != nil {
							i = orders[n][i]
						}
						if err := fleetRead(nodes[n], fleetKey(i)); err != nil {
							return err
						}
					}
				})
				return err
			})
			return float64(loads.Load()) / float64(keys), err
		})
		if err != nil {
			return err
		}
		rows = append(rows, []string{tc.name, fmt.Sprintf("%.3f", medianOf(perKey[0])), fmt.Sprintf("%.3f", slices.Max(perKey[0]))})
	}
	b.table(fmt.Sprintf("Origin loads per distinct key: %d cold nodes each read all of %d keys, %d at a time.", fleetNodes, keys, readers),
		[]string{"keys in", "median round", "worst round"}, rows)
	return nil
}

func (b *fleetBench) invalidation() error {
	var rows [][]string
	for _, rate := range []int{100, 1000, 5000} {
		keys := b.size(max(rate/2, 100), 50)
		var millis []float64
		for range b.rounds {
			round, err := b.timeDeletes(keys, time.Second/time.Duration(rate))
			if err != nil {
				return err
			}
			millis = append(millis, round...)
		}
		row := []string{fmt.Sprint(rate), fmt.Sprint(len(millis))}
		for _, q := range []float64{0.5, 0.99, 1} {
			row = append(row, fmt.Sprintf("%.1f", quantile(millis, q)))
		}
		rows = append(rows, row)
	}
	b.table(fmt.Sprintf("Milliseconds from when a Delete is due until the last of %d nodes reports the key to OnRemove.", fleetNodes),
		[]string{"deletes a second", "samples", "median", "99%", "worst"}, rows)
	return nil
}

// timeDeletes deletes keys that all nodes hold, on each node in turn and on a fixed schedule, so that a slow one delays no other.
func (b *fleetBench) timeDeletes(keys int, every time.Duration) ([]float64, error) {
	index := make(map[string]int, keys)
	for i := range keys {
		index[string(fleetKey(i))] = i
	}
	var start time.Time
	millis, removed, done := make([]float64, keys), make([]atomic.Int32, keys), make(chan struct{}, keys)
	opts := readthrough.Options{OnRemove: func(key []byte, _ readthrough.RemoveReason) {
		if i := index[string(key)]; removed[i].Add(1) == fleetNodes {
			millis[i] = (time.Since(start) - time.Duration(i)*every).Seconds() * 1000
			done <- struct{}{}
		}
	}}
	return millis, b.with(fleetNodes, fleetOrigin(0, new(atomic.Int64)), opts, func(nodes []*fleet.Cache) error {
		if err := fleetFill(nodes, keys); err != nil {
			return err
		}
		start = time.Now()
		errs := make(chan error, keys)
		for i := range keys {
			time.Sleep(time.Until(start.Add(time.Duration(i) * every)))
			go func() { errs <- nodes[i%fleetNodes].Delete(context.Background(), fleetKey(i)) }()
		}
		timeout := time.After(30 * time.Second)
		for range keys {
			if err := <-errs; err != nil {
				return err
			}
			select {
			case <-done:
			case <-timeout:
				return errors.New("a key was not removed from every node")
			}
		}
		return nil
	})
}

// fleetFill has each node in turn read all keys, and sync.
func fleetFill(nodes []*fleet.Cache, keys int) error {
	const readers = 32
	for _, node := range nodes {
		_, err := timeThreads(readers, func(thread int) (err error) {
			for i := thread; i < keys && err == nil; i += readers {
				err = fleetRead(node, fleetKey(i))
			}
			return err
		})
		if err := errors.Join(err, node.Sync(context.Background())); err != nil {
			return err
		}
	}
	return nil
}

func (b *fleetBench) hits() error {
	ctx, count := context.Background(), b.size(10_000, 100)
	tracking, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{b.redis.Addr}})
	if err != nil {
		return err
	}
	defer tracking.Close()

	return b.with(fleetNodes, fleetOrigin(0, new(atomic.Int64)), readthrough.Options{}, func(nodes []*fleet.Cache) error {
		node, keys, names, dst := nodes[0], make([][]byte, count), make([]string, count), make([]byte, 0, 256)
		for i := range keys {
			keys[i], names[i] = fleetKey(i), string(fleetKey(i))
			set := b.admin.B().Set().Key(names[i]).Value(string(fleetValue(keys[i]))).Build()
			if err := errors.Join(b.admin.Do(ctx, set).Error(), tracking.DoCache(ctx, tracking.B().Get().Key(names[i]).Cache(), time.Hour).Error()); err != nil {
				return err
			}
		}
		if err := fleetFill(nodes[:1], count); err != nil {
			return err
		}
		contenders := []struct {
			name  string
			reads int
			read  func(i int) ([]byte, error)
		}{
			{"fleet AppendValue", 50 * count, func(i int) ([]byte, error) { return node.AppendValue(ctx, dst, keys[i]) }},
			{"fleet Get", 50 * count, func(i int) ([]byte, error) { return node.Get(ctx, keys[i]) }},
			{"rueidis DoCache (no copy)", 50 * count, func(i int) ([]byte, error) {
				res := tracking.DoCache(ctx, tracking.B().Get().Key(names[i]).Cache(), time.Hour)
				if res.Error() == nil && !res.IsCacheHit() {
					return nil, errors.New("the client-side cache missed")
				}
				return res.AsBytes()
			}},
			{"Redis GET", count / 2, func(i int) ([]byte, error) {
				return b.admin.Do(ctx, b.admin.B().Get().Key(names[i]).Build()).AsBytes()
			}},
		}
		var trials []trial
		for _, c := range contenders {
			trials = append(trials, func() (float64, error) {
				r, start := rand.New(rand.NewPCG(1, 2)), time.Now()
				for range c.reads {
					i := r.IntN(count)
					if value, err := c.read(i); err != nil || len(value) != 256 || !bytes.HasSuffix(value, keys[i]) {
						return 0, errors.Join(fmt.Errorf("%s gave no right value for %s", c.name, keys[i]), err)
					}
				}
				return float64(time.Since(start)) / float64(c.reads), nil
			})
		}
		nanos, err := b.takeTurns(trials...)
		if err != nil {
			return err
		}
		var rows [][]string
		for i, c := range contenders {
			rows = append(rows, []string{c.name, spread(nanos[i]), ratioOfRounds(nanos[i], nanos[0])})
		}
		b.table(fmt.Sprintf("A hit: one goroutine, random reads of %d values of 256 bytes, Redis on loopback.", count), []string{"read", "ns", "time against the first"}, rows)
		return nil
	})
}

// cost measures what Redis pays, which is what bounds a fleet's size.
func (b *fleetBench) cost() error {
	ctx, n := context.Background(), b.size(5000, 100)
	var rows [][]string
	return b.with(b.size(64, 8), fleetOrigin(0, new(atomic.Int64)), readthrough.Options{AsyncInvalidation: true}, func(nodes []*fleet.Cache) error {
		keys := make([][]byte, n)
		for i := range keys {
			keys[i] = fleetKey(i)
		}
		deleted := int64(0)
		deleteAndWait := func(keys ...[]byte) error {
			err := nodes[0].Delete(ctx, keys...)
			deleted += int64(len(keys))
			for _, node := range nodes {
				for err == nil && node.LinkStats().Applied < deleted && node.LinkStats().Gaps == 0 {
					time.Sleep(100 * time.Microsecond)
				}
			}
			return err
		}
		for _, tc := range []struct {
			name  string
			count int
			run   func() error
		}{
			{"a load: the lease, and then the record", n, func() error { return fleetFill(nodes[:1], n) }},
			{"a miss that Redis answers", n, func() error { return fleetFill(nodes[1:2], n) }},
			{"an event to a node, alone", n / 10 * len(nodes), func() (err error) {
				for i := 0; i < n/10 && err == nil; i++ {
					err = deleteAndWait(keys[i])
				}
				return err
			}},
			{"an event to a node, in a long Delete", n * len(nodes), func() error { return deleteAndWait(keys...) }},
		} {
			before, err1 := b.redisUse()
			err2 := tc.run()
			after, err3 := b.redisUse()
			if err := errors.Join(err1, err2, err3); err != nil {
				return err
			}
			each := func(name string) float64 { return (after[name] - before[name]) / float64(tc.count) }
			rows = append(rows, []string{tc.name, fmt.Sprintf("%.1f", 1e6*(each("used_cpu_sys")+each("used_cpu_user"))), fmt.Sprintf("%.0f", each("total_net_output_bytes"))})
		}
		logBytes, err := b.admin.Do(ctx, b.admin.B().MemoryUsage().Key("rt1:bench:log").Samples(0).Build()).AsInt64()
		b.table(fmt.Sprintf("What Redis pays, with %d nodes, keys of 16 bytes and values of 256. The log takes %d bytes an event.", len(nodes), logBytes/deleted),
			[]string{"for", "µs of CPU", "bytes sent"}, rows)
		return err
	})
}

// redisUse returns the numbers in the server's INFO.
func (b *fleetBench) redisUse() (map[string]float64, error) {
	info, err := b.admin.Do(context.Background(), b.admin.B().Info().Build()).ToString()
	numbers := map[string]float64{}
	for line := range strings.Lines(info) {
		var n float64
		name, value, _ := strings.Cut(line, ":")
		if _, err := fmt.Sscan(value, &n); err == nil {
			numbers[name] = n
		}
	}
	return numbers, err
}
