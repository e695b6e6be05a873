package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/readthrough/readthrough/object"
)

// Each measurement runs in a process of its own. This variable holds its readers, the MiB that each reads, and its BufferBytes.
const objectChildVar = "BENCH_OBJECT_READERS"

// objectMargin is what docs/objects.md allows the process beyond BufferBytes.
func objectMargin(readers int) float64 { return 96 + float64(readers)/16 }

func objectMemory(e *env) error {
	self, err := os.Executable()
	if err != nil || anonymousBytes() == 0 {
		return err
	}
	var rows [][]string
	for _, c := range []struct{ readers, bufferMiB int }{{100, 64}, {100, 16}, {100, 256}, {1000, 64}} {
		var growth series
		for range e.rounds {
			cmd := exec.Command(self, "object")
			eachMiB := max(1, e.size(1000, 0)/c.readers)
			cmd.Env = append(os.Environ(), objectChildVar+"="+fmt.Sprint(e.size(c.readers, 5), eachMiB, c.bufferMiB))
			cmd.Stderr = os.Stderr
			out, err := cmd.Output()
			if err != nil {
				return err
			}
			var grown float64
			if _, err := fmt.Sscan(string(out[bytes.LastIndexByte(out, '=')+1:]), &grown); err != nil {
				return err
			}
			growth = append(growth, grown/(1<<20))
		}
		allowed := float64(c.bufferMiB) + objectMargin(c.readers)
		rows = append(rows, []string{fmt.Sprint(c.readers), fmt.Sprint(c.bufferMiB), growth.format(0), fmt.Sprintf("%.0f", allowed)})
		if most := quantile(growth, 1); most > allowed {
			defer fmt.Fprintf(e.out, "OVER: the process grew by %.0f MiB, and may by %.0f\n", most, allowed)
		}
	}
	e.table("Readers of different cold objects of 10 GiB, 1,000 MiB in all and then the same from the cache. The growth is the peak of anonymous memory, in MiB.",
		[]string{"readers", "BufferBytes", "growth", "allowed"}, rows)
	return nil
}

func runObjectMemoryChild(e *env) error {
	var readers int
	var eachMiB, bufferMiB int64
	if _, err := fmt.Fscan(strings.NewReader(os.Getenv(objectChildVar)), &readers, &eachMiB, &bufferMiB); err != nil {
		return err
	}
	content := newPattern()
	buffers := make([]byte, readers*objectReadBytes) // the callers' own, which are no part of the growth
	_, _ = content.ReadAt(buffers, 0)

	before := anonymousBytes()
	peak := before
	var sampler sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	sampler.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			peak = max(peak, anonymousBytes())
		}
	})

	opts := objectOptions()
	opts.BufferBytes = bufferMiB << 20
	cache, err := object.Open(e.dir, &slowSource{content: content, size: 10 << 30}, opts)
	if err != nil {
		return err
	}
	defer cache.Close()
	for range 2 {
		_, err := timeThreads(readers, func(i int) error {
			return withReader(cache, fmt.Sprint(i), func(r *object.Reader) error {
				_, err := io.CopyBuffer(&checker{pattern: content}, io.LimitReader(r, eachMiB<<20), buffers[i*objectReadBytes:][:objectReadBytes])
				return err
			})
		})
		if err != nil {
			return err
		}
	}
	stop()
	sampler.Wait()
	_, err = fmt.Fprintf(e.out, "growth=%d\n", peak-before)
	return err
}
