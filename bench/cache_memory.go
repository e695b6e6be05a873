package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/readthrough/readthrough"
)

// Each case runs in a process of its own. This variable holds that process's memoryJob.
const memoryChildVar = "BENCH_MEMORY_JOB"

// A memoryJob loads twice as many keys as MaxEntries into a cache.
type memoryJob struct {
	MaxEntries, KeyBytes, ValueBytes, HotBytes int64
	SizeAware                                  bool // in place of TwoQ
}

const memoryJobGoroutines = 16

type memoryUse struct {
	Index    int64 // Stats.IndexBytes, at the end
	IdleHeap int64 // what is live on the heap then, once the queue is on disk
	Peak     int64 // of the process's anonymous resident memory
}

// capacity has a little room to spare, so that it is MaxEntries that evicts.
func (j memoryJob) capacity() int64 { return j.MaxEntries * (j.KeyBytes + j.ValueBytes + 32) * 9 / 8 }

func (j memoryJob) name() string {
	name := fmt.Sprintf("%d × (%d + %d B)", j.MaxEntries, j.KeyBytes, j.ValueBytes)
	if j.SizeAware {
		return name + ", SizeAware"
	}
	return name
}

// The next three methods are the formula in docs/operations.md.

func (j memoryJob) indexByFormula() int64 {
	perEntry := int64(130)
	if j.KeyBytes > 16 {
		perEntry += 2*j.KeyBytes + 16
	}
	return j.MaxEntries*perEntry + j.capacity()/300
}

func (j memoryJob) heapByFormula() int64 {
	return j.indexByFormula() + 48<<20 + 2*memoryJobGoroutines*j.ValueBytes
}

func (j memoryJob) hotByFormula() int64 {
	return j.HotBytes + j.HotBytes*32/(j.KeyBytes+j.ValueBytes+32)
}

// cacheMemory checks the formula for sizing a container, with the collector's defaults and with GOMEMLIMIT.
func cacheMemory(e *env) error {
	if anonymousBytes() == 0 {
		return nil
	}
	const mib = 1 << 20
	var rows [][]string
	for _, job := range []memoryJob{
		{MaxEntries: 2_000_000, KeyBytes: 16, ValueBytes: 8, HotBytes: 64 * mib},
		{MaxEntries: 1_000_000, KeyBytes: 16, ValueBytes: 8, HotBytes: 64 * mib, SizeAware: true},
		{MaxEntries: 500_000, KeyBytes: 100, ValueBytes: 256, HotBytes: 64 * mib},
		{MaxEntries: 12_000, KeyBytes: 16, ValueBytes: 256 << 10, HotBytes: 128 * mib},
	} {
		job.MaxEntries = int64(e.size(int(job.MaxEntries), int(job.MaxEntries)/100))
		if !e.wants("sizing: " + job.name()) {
			continue
		}
		index, hot, heap := job.indexByFormula(), job.hotByFormula(), job.heapByFormula()
		limit := heap + heap/4
		byDefault, err := runMemoryJob(job, "off")
		if err != nil {
			return err
		}
		limited, err := runMemoryJob(job, fmt.Sprint(limit))
		if err != nil {
			return err
		}
		sizes := []int64{byDefault.Index, byDefault.IdleHeap, index, byDefault.Peak, hot + 2*heap, limited.Peak, hot + limit}
		row := []string{job.name(), fmt.Sprint(job.HotBytes / mib)}
		for _, size := range sizes {
			row = append(row, fmt.Sprintf("%.1f", float64(size)/mib))
		}
		// An idle cache also keeps a few buffers, which the formula has in its fixed part.
		const idleBuffers = 8 * mib
		if byDefault.IdleHeap > index+idleBuffers || byDefault.Peak > hot+2*heap || limited.Peak > hot+limit {
			return fmt.Errorf("the memory is over the formula: %q", row)
		}
		rows = append(rows, row)
	}
	e.table("Memory in MiB, while 16 goroutines load twice as many keys as MaxEntries.", []string{
		"entries × (key + value)", "HotBytes", "IndexBytes", "idle heap", "index by formula",
		"peak", "formula", "peak with GOMEMLIMIT", "formula",
	}, rows)
	return nil
}

func runMemoryJob(job memoryJob, memoryLimit string) (memoryUse, error) {
	var use memoryUse
	self, err := os.Executable()
	if err != nil {
		return use, err
	}
	text, err := json.Marshal(job)
	if err != nil {
		return use, err
	}
	cmd := exec.Command(self, "cache")
	cmd.Env = append(os.Environ(), memoryChildVar+"="+string(text), "GOGC=100", "GOMEMLIMIT="+memoryLimit)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return use, fmt.Errorf("a cache in a process of its own: %w", err)
	}
	lines := bytes.Split(bytes.TrimSpace(out), []byte("\n"))
	err = json.Unmarshal(lines[len(lines)-1], &use)
	return use, err
}

func runMemoryChild(e *env, text string) error {
	var job memoryJob
	if err := json.Unmarshal([]byte(text), &job); err != nil {
		return err
	}
	var peak int64
	var sampler sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	sampler.Go(func() {
		for ctx.Err() == nil {
			peak = max(peak, anonymousBytes())
			time.Sleep(5 * time.Millisecond)
		}
	})
	use, err := job.run(e.dir)
	stop()
	sampler.Wait()
	if err != nil {
		return err
	}
	use.Peak = peak
	return json.NewEncoder(e.out).Encode(use)
}

// run loads the keys and closes the cache, which saves its order. It leaves the Peak to its caller.
func (j memoryJob) run(dir string) (memoryUse, error) {
	store := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		value := make([]byte, j.ValueBytes)
		copy(value, key[:8])
		return value, nil
	})
	opts := readthrough.Options{HotBytes: j.HotBytes, MaxEntries: j.MaxEntries, Algorithm: readthrough.DefaultTwoQ(j.capacity())}
	if j.SizeAware {
		opts.Algorithm = readthrough.NewSizeAware(j.capacity())
	}
	cache, err := readthrough.Open(dir, store, &opts)
	if err != nil {
		return memoryUse{}, err
	}
	_, err = timeThreads(memoryJobGoroutines, func(goroutine int) error {
		key := make([]byte, j.KeyBytes)
		for n := int64(goroutine); n < 2*j.MaxEntries; n += memoryJobGoroutines {
			binary.LittleEndian.PutUint64(key, uint64(n))
			value, err := cache.Get(context.Background(), key)
			if err != nil {
				return err
			}
			if !bytes.HasPrefix(value, key[:8]) {
				return fmt.Errorf("wrong value for key %x", key)
			}
		}
		return nil
	})
	err = errors.Join(err, cache.Sync(context.Background()))
	stats := cache.Stats()
	if err == nil && (stats.NumItems > j.MaxEntries || stats.NumItems < j.MaxEntries*99/100) {
		err = fmt.Errorf("%d entries, with MaxEntries at %d", stats.NumItems, j.MaxEntries)
	}
	use := memoryUse{Index: stats.IndexBytes, IdleHeap: idleHeap()}
	return use, errors.Join(err, cache.Close())
}

// idleHeap returns the least live heap of a few collections, as the cache may still be saving its order.
func idleHeap() int64 {
	least := int64(math.MaxInt64)
	for range 10 {
		time.Sleep(100 * time.Millisecond)
		runtime.GC()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		least = min(least, int64(m.HeapAlloc))
	}
	return least
}

// anonymousBytes returns the resident memory that the kernel cannot take back, or 0 on a system without /proc.
func anonymousBytes() int64 {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	var kib int64
	_, _ = fmt.Sscan(rest, &kib)
	return kib << 10
}
