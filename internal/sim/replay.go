package sim

import (
	"bufio"
	"encoding/binary"
	"io"
	"math"
	"math/bits"
	"strconv"

	"github.com/readthrough/readthrough"
)

// What a Cache with the default options does, for Model.Overhead.
const (
	recordBytes   = 32
	maxValueBytes = 64 << 20
	maxValueShare = 4
)

// progressStep is how many requests pass between two reports of progress.
const progressStep = 1 << 16

// A Result is the outcome of one replay.
type Result struct {
	Hits         int64
	HitRatio     float64 // of requests
	ByteHitRatio float64 // of the values' bytes
}

// Replay runs the trace through algorithm, which is empty, and puts each key that misses.
// It calls progress now and then with the number of requests done since the last call.
func (t *Trace) Replay(algorithm readthrough.Algorithm, progress func(requests int64)) (Result, error) {
	largest := algorithm.Cap()
	if t.Overhead {
		largest = min(largest/maxValueShare, maxValueBytes)
	}
	var (
		result             Result
		hitBytes, allBytes float64 // an int64 could overflow
		name               []byte
	)
	in := bufio.NewReaderSize(io.NewSectionReader(t.file, 0, math.MaxInt64), 64<<10)
	for done := int64(1); done <= t.Requests; done++ {
		number, err := binary.ReadUvarint(in)
		if err != nil {
			return Result{}, spoolError(err)
		}
		k := t.keys[number]
		name = strconv.AppendUint(name[:0], number, 10)
		allBytes += float64(k.size)
		if algorithm.Get(name) >= 0 {
			result.Hits++
			hitBytes += float64(k.size)
		} else if k.size <= largest {
			algorithm.PutAndEvict(name, t.charge(k))
		}
		if done%progressStep == 0 {
			progress(progressStep)
		}
	}
	progress(t.Requests % progressStep)
	result.HitRatio = float64(result.Hits) / float64(t.Requests)
	result.ByteHitRatio = hitBytes / max(allBytes, 1)
	return result, nil
}

func (t *Trace) charge(k key) int64 {
	if t.Overhead {
		return k.size + int64(k.length) + recordBytes
	}
	return k.size
}

// Sweep returns capacities worth trying: powers of two, rising from under 1% of Bytes to the first that holds it all.
func (t *Trace) Sweep() []int64 {
	const steps = 9
	var capacities []int64
	top := bits.Len64(uint64(t.Bytes - 1))
	for power := max(top-steps+1, 0); power <= top; power++ {
		capacities = append(capacities, 1<<power)
	}
	return capacities
}
