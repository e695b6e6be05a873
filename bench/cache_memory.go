package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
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
}

type memoryUse struct {
	Reported int64 // the sum of the figures in Stats, at the end
	Peak     int64 // of the process's anonymous resident memory
}

// heapByFormula and hotByFormula are the formula in docs/operations.md.
func (j memoryJob) heapByFormula() int64 {
	perEntry := int64(130)
	if j.KeyBytes > 16 {
		perEntry += 2*j.KeyBytes + 16
	}
	return j.MaxEntries*perEntry + 48<<20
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
		{MaxEntries: 500_000, KeyBytes: 100, ValueBytes: 256, HotBytes: 64 * mib},
		{MaxEntries: 20_000, KeyBytes: 16, ValueBytes: 16 << 10, HotBytes: 128 * mib},
	} {
		job.MaxEntries = int64(e.size(int(job.MaxEntries), int(job.MaxEntries)/100))
		name := fmt.Sprintf("%d × (%d + %d B)", job.MaxEntries, job.KeyBytes, job.ValueBytes)
		if !e.wants("sizing: " + name) {
			continue
		}
		hot, heap := job.hotByFormula(), job.heapByFormula()
		limit := heap + heap/4
		byDefault, err := runMemoryJob(job, "off")
		if err != nil {
			return err
		}
		limited, err := runMemoryJob(job, fmt.Sprint(limit))
		if err != nil {
			return err
		}
		if byDefault.Peak > hot+2*heap || limited.Peak > hot+limit {
			return fmt.Errorf("%s: the peaks are %d and %d bytes, and the formula allows %d and %d",
				name, byDefault.Peak, limited.Peak, hot+2*heap, hot+limit)
		}
		row := []string{name}
		for _, size := range []int64{job.HotBytes, byDefault.Reported, byDefault.Peak, hot + 2*heap, limited.Peak, hot + limit} {
			row = append(row, fmt.Sprint(size/mib))
		}
		rows = append(rows, row)
	}
	e.table("Memory in MiB, while 16 goroutines load twice as many keys as MaxEntries.",
		[]string{"entries × (key + value)", "HotBytes", "in Stats", "peak", "formula", "peak with GOMEMLIMIT", "formula"}, rows)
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
	var use memoryUse
	var sampler sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	sampler.Go(func() {
		for ctx.Err() == nil {
			use.Peak = max(use.Peak, anonymousBytes())
			time.Sleep(5 * time.Millisecond)
		}
	})
	stats, err := job.run(e.dir)
	stop()
	sampler.Wait()
	if err != nil {
		return err
	}
	use.Reported = stats.HotBytes + stats.IndexBytes + stats.QueuedBytes
	return json.NewEncoder(e.out).Encode(use)
}

// run loads the keys and closes the cache, which saves its order. It returns the Stats from before that.
func (j memoryJob) run(dir string) (readthrough.Stats, error) {
	store := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		value := make([]byte, j.ValueBytes)
		copy(value, key[:8])
		return value, nil
	})
	capacity := 2 * j.MaxEntries * (j.KeyBytes + j.ValueBytes + 32)
	cache, err := readthrough.Open(dir, store, &readthrough.Options{HotBytes: j.HotBytes, WarmBytes: capacity, MaxEntries: j.MaxEntries})
	if err != nil {
		return readthrough.Stats{}, err
	}
	const goroutines = 16
	_, err = timeThreads(goroutines, func(goroutine int) error {
		key := make([]byte, j.KeyBytes)
		for n := int64(goroutine); n < 2*j.MaxEntries; n += goroutines {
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
	stats := cache.Stats()
	if err == nil && (stats.NumItems > j.MaxEntries || stats.NumItems < j.MaxEntries*99/100) {
		err = fmt.Errorf("%d entries, with MaxEntries at %d", stats.NumItems, j.MaxEntries)
	}
	return stats, errors.Join(err, cache.Close())
}

// anonymousBytes returns the resident memory that the kernel cannot take back, or 0 on a system without /proc.
func anonymousBytes() int64 {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	var kib int64
	_, _ = fmt.Sscan(rest, &kib)
	return kib << 10
}
