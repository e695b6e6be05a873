package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	bolt "go.etcd.io/bbolt"
	"golang.org/x/sync/singleflight"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/traces"
)

const (
	replayLatency = 5 * time.Millisecond
	replayClients = 128
)

var (
	replayTimes = heading{Title: "A trace with a restart", Unit: "seconds"}
	replayLoads = heading{Title: "The requests of that trace that were loaded", Unit: "%"}
)

// A replayCache is a loading cache that keeps what it can over a Close.
type replayCache interface {
	AppendValue(ctx context.Context, dst, key []byte) ([]byte, error)
	Close() error
}

// replaySizes are readthrough's: its hot tier, about what its index takes, and its capacity on disk.
type replaySizes struct{ hot, index, disk int64 }

type replayOpener func(dir string, store readthrough.Store, sizes replaySizes) (replayCache, error)

// A replayContender says what it is given besides the kernel's page cache.
type replayContender struct {
	name         string
	open         replayOpener
	memory, disk int64
}

// replayContenders has otter twice: with our memory, and with as much more as we have disk.
func replayContenders(s replaySizes) []replayContender {
	ours := func(dir string, store readthrough.Store, s replaySizes) (replayCache, error) {
		return readthrough.Open(dir, store, &readthrough.Options{HotBytes: s.hot, WarmBytes: s.disk})
	}
	memory := s.hot + s.index
	return []replayContender{
		{"readthrough", ours, memory, s.disk},
		{"otter", loadingOtterOf(memory), memory, 0},
		{"large otter", loadingOtterOf(s.index + s.disk), s.index + s.disk, 0},
		{"plain bbolt", openLoadingBolt, s.index, s.disk},
	}
}

func runReplay(e *env) error {
	dir, err := traces.Dir()
	if err != nil {
		fmt.Fprintln(e.out, "\nSkipped:", err)
		return nil
	}
	for _, name := range []string{"db-oltp", "web-adaptsize"} {
		if !e.wants(name) {
			continue
		}
		trace, err := traces.Load(dir, name)
		if err != nil {
			return err
		}
		trace.Requests = trace.Requests[:e.size(len(trace.Requests), 5000)]
		if err := compareReplays(e, name, trace); err != nil {
			return err
		}
	}
	return nil
}

func compareReplays(e *env, name string, trace *traces.Trace) error {
	const indexBytesPerEntry = 96
	sizes := replaySizes{hot: trace.Capacity(10), index: indexBytesPerEntry * int64(len(trace.Sizes)) / 2, disk: trace.Capacity(50)}
	share := func(bytes int64) string {
		return fmt.Sprintf("%s MiB, %.0f%%", figure(float64(bytes)/(1<<20)), 100*float64(bytes)/float64(trace.Capacity(100)))
	}
	contenders := replayContenders(sizes)
	loaded := make([][]float64, len(contenders))
	var names []string
	var given [][]string
	var trials []trial
	for i, c := range contenders {
		names = append(names, c.name)
		given = append(given, []string{c.name, share(c.memory), share(c.disk)})
		trials = append(trials, func() (seconds float64, err error) {
			var loads int64
			err = inTempDir(e, func(dir string) (err error) {
				seconds, loads, err = replayTrace(trace, c.open, dir, sizes)
				return err
			})
			loaded[i] = append(loaded[i], 100*float64(loads)/float64(len(trace.Requests)))
			return seconds, err
		})
	}
	e.table("What each side has for "+name+", and its share of the bytes of the distinct keys", []string{"", "memory", "disk"}, given)
	seconds, err := e.takeTurns(trials...)
	if err != nil {
		return err
	}
	all := named(names, seconds)
	return errors.Join(
		e.record(comparison{heading: replayTimes, Case: name, Charted: true, Ours: all[:1], Rivals: all[1:]}),
		e.record(comparison{heading: replayLoads, Case: name, Ours: named(names, loaded)}),
	)
}

// replayTrace times the whole run, with each Open and Close.
func replayTrace(trace *traces.Trace, open replayOpener, dir string, sizes replaySizes) (seconds float64, loads int64, err error) {
	pool := newDiskValues(int(slices.Max(trace.Sizes))).pool
	valueOf := func(key []byte) []byte {
		k := binary.BigEndian.Uint32(key)
		return pool[uint16(k):][:trace.Sizes[k]]
	}
	var loaded atomic.Int64
	store := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		loaded.Add(1)
		time.Sleep(replayLatency)
		return slices.Clone(valueOf(key)), nil
	})
	start := time.Now()
	for half := range slices.Chunk(trace.Requests, len(trace.Requests)/2+1) {
		cache, err := open(dir, store, sizes)
		if err != nil {
			return 0, 0, err
		}
		var next atomic.Int64
		_, err = timeThreads(replayClients, func(int) (err error) {
			var value []byte
			for i := next.Add(1); i <= int64(len(half)) && err == nil; i = next.Add(1) {
				key := binary.BigEndian.AppendUint32(nil, half[i-1])
				if value, err = cache.AppendValue(context.Background(), value[:0], key); err == nil && !bytes.Equal(value, valueOf(key)) {
					err = fmt.Errorf("wrong value for key %x", key)
				}
			}
			return err
		})
		if err = errors.Join(err, cache.Close()); err != nil {
			return 0, 0, err
		}
	}
	return time.Since(start).Seconds(), loaded.Load(), nil
}

// loadingOtter spends all its memory on values, and saves them to a file at Close.
type loadingOtter struct {
	cache  *otter.Cache[string, []byte]
	loader otter.LoaderFunc[string, []byte]
	path   string
}

func loadingOtterOf(memory int64) replayOpener {
	return func(dir string, store readthrough.Store, _ replaySizes) (replayCache, error) {
		return openLoadingOtter(dir, store, memory)
	}
}

func openLoadingOtter(dir string, store readthrough.Store, memory int64) (replayCache, error) {
	cache, err := otter.New(&otter.Options[string, []byte]{
		MaximumWeight: uint64(memory),
		Weigher:       func(key string, value []byte) uint32 { return uint32(len(key) + len(value)) },
	})
	o := loadingOtter{cache, func(ctx context.Context, key string) ([]byte, error) { return store.Get(ctx, []byte(key)) }, filepath.Join(dir, "otter")}
	if err == nil && dirBytes(dir) > 0 {
		err = otter.LoadCacheFromFile(cache, o.path)
	}
	return o, err
}

func (o loadingOtter) AppendValue(ctx context.Context, dst, key []byte) ([]byte, error) {
	value, err := o.cache.Get(ctx, string(key), o.loader)
	return append(dst, value...), err
}

func (o loadingOtter) Close() error {
	defer o.cache.StopAllGoroutines()
	return otter.SaveCacheToFile(o.cache, o.path)
}

// loadingBolt is the cache that one would write on bbolt: key to value, an LRU list, singleflight, and a writer
// in the background, so that no read waits for a commit.
type loadingBolt struct {
	db      *boltStore
	store   readthrough.Store
	flights singleflight.Group
	stop    chan struct{}
	done    chan error

	mu               sync.Mutex
	lru              *readthrough.BasicLRU
	queued, inCommit map[string][]byte // a nil value deletes
}

func openLoadingBolt(dir string, store readthrough.Store, s replaySizes) (replayCache, error) {
	db, err := openBolt(dir)
	if err != nil {
		return nil, err
	}
	b := &loadingBolt{
		db: db, store: store, stop: make(chan struct{}), done: make(chan error, 1),
		lru: readthrough.DefaultBasicLRU(s.disk), queued: map[string][]byte{},
	}
	err = db.View(func(tx *bolt.Tx) error {
		return tx.Bucket(boltBucket).ForEach(func(k, v []byte) error {
			b.lru.PutOnStartup(k, int64(len(k)+len(v)))
			return nil
		})
	})
	go func() {
		var err error
		for open := true; open && err == nil; err = b.commit() {
			select {
			case _, open = <-b.stop:
			case <-time.After(50 * time.Millisecond):
			}
		}
		b.done <- err
	}()
	return b, err
}

func (b *loadingBolt) commit() error {
	b.mu.Lock()
	b.inCommit, b.queued = b.queued, map[string][]byte{}
	b.mu.Unlock()
	for key, value := range b.inCommit {
		b.db.batch = append(b.db.batch, [2][]byte{[]byte(key), value})
	}
	return b.db.flush()
}

func (b *loadingBolt) AppendValue(ctx context.Context, dst, key []byte) ([]byte, error) {
	b.mu.Lock()
	size := b.lru.Get(key)
	value, ok := b.queued[string(key)]
	if !ok {
		value = b.inCommit[string(key)]
	}
	b.mu.Unlock()
	if value != nil {
		return append(dst, value...), nil
	}
	if size >= 0 {
		if got, err := b.db.get(dst, key); err != nil || int64(len(got)-len(dst)+len(key)) == size {
			return got, err
		}
	}
	loaded, err, _ := b.flights.Do(string(key), func() (any, error) {
		value, err := b.store.Get(ctx, key)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.queued[string(key)] = value
		evicted, _ := b.lru.PutAndEvict(key, int64(len(key)+len(value)))
		for _, victim := range evicted {
			b.queued[string(victim)] = nil
		}
		return value, err
	})
	return append(dst, loaded.([]byte)...), err
}

func (b *loadingBolt) Close() error {
	close(b.stop)
	return errors.Join(<-b.done, b.db.Close())
}
