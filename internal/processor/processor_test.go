package processor_test

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/readthrough/readthrough/internal/processor"
)

func TestEveryProcessorHasItsOwnID(t *testing.T) {
	const processors = 3
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(processors))
	var seen [processors]atomic.Bool
	var distinct atomic.Int32
	var goroutines sync.WaitGroup
	for range 2 * processors {
		// The goroutines never block, so the scheduler spreads them over all processors.
		goroutines.Go(func() {
			for distinct.Load() < processors && !t.Failed() {
				id := processor.ID()
				if id < 0 || id >= processors {
					t.Errorf("ID is %d with GOMAXPROCS at %d", id, processors)
				} else if !seen[id].Swap(true) {
					distinct.Add(1)
				}
			}
		})
	}
	goroutines.Wait()
}
