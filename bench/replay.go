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

// A replayCache is a loading cache that keeps what it can over a Close.
type replayCache interface {
	AppendValue(ctx context.Context, dst, key []byte) ([]byte, error)
	Close() error
}

// replaySizes gives each contender the same memory: readthrough's hot tier and what its index may take.
type replaySizes struct{ hot, index, disk int64 }

type replayOpener func(dir string, store readthrough.Store, sizes replaySizes) (replayCache, error)

func runReplay(e *env) error {
	dir, err := traces.Dir()
	if err != nil {
		fmt.Fprintln(e.out, "\nSkipped:", err)
		return nil
	}
	openers := []replayOpener{
		func(dir string, store readthrough.Store, s replaySizes) (replayCache, error) {
			return readthrough.Open(dir, store, &readthrough.Options{HotBytes: s.hot, WarmBytes: s.disk})
		},
		openLoadingOtter,
		openLoadingBolt,
	}
	var rows [][]string
	for _, name := range []string{"db-oltp", "web-adaptsize"} {
		if !e.wants(name) {
			continue
		}
		trace, err := traces.Load(dir, name)
		if err != nil {
			return err
		}
		trace.Requests = trace.Requests[:e.size(len(trace.Requests), 5000)]
		sizes := replaySizes{hot: trace.Capacity(10), index: 96 * int64(len(trace.Sizes)) / 2, disk: trace.Capacity(50)}
		loads := make([]int64, len(openers))
		var trials []trial
		for i, open := range openers {
			trials = append(trials, func() (seconds float64, err error) {
				err = inTempDir(e, func(dir string) (err error) {
					seconds, loads[i], err = replayTrace(trace, open, dir, sizes)
					return err
				})
				return seconds, err
			})
		}
		seconds, err := e.medians(trials...)
		if err != nil {
			return err
		}
		row := []string{name, fmt.Sprint(len(trace.Requests))}
		for i := range openers {
			row = append(row, fmt.Sprintf("%.2f s, %.1f%%", seconds[i], 100*float64(loads[i])/float64(len(trace.Requests))))
		}
		e.lead("replay: "+name, slices.Min(seconds[1:]), seconds[0])
		rows = append(rows, append(row, ratio(seconds[1], seconds[0]), ratio(seconds[2], seconds[0])))
	}
	e.table(fmt.Sprintf("The time to replay a trace from %d clients against a Store that takes %v, with a restart halfway, and the share of requests loaded",
		replayClients, replayLatency), []string{"trace", "requests", "readthrough", "otter", "plain bbolt", "against otter", "against bbolt"}, rows)
	return nil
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

func openLoadingOtter(dir string, store readthrough.Store, s replaySizes) (replayCache, error) {
	cache, err := otter.New(&otter.Options[string, []byte]{
		MaximumWeight: uint64(s.hot + s.index),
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
