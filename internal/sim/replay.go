package sim

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"math/bits"
	"strconv"

	"github.com/readthrough/readthrough"
)

// progressStep is how many requests pass between two reports of progress.
const progressStep = 1 << 16

// A Result is the outcome of one replay.
type Result struct {
	Hits         int64   `json:"hits"`           // requests for which every byte was cached
	HitRatio     float64 `json:"hit_ratio"`      // of requests
	ByteHitRatio float64 `json:"byte_hit_ratio"` // of the values' bytes
}

// Replay runs the trace through algorithm, which is empty, and puts each entry that misses.
// It calls progress now and then with the number of requests done since the last call.
func (t *Trace) Replay(model Model, algorithm readthrough.Algorithm, progress func(requests int64)) (Result, error) {
	r := replay{storage: model.at(algorithm.Cap()), algorithm: algorithm, loads: map[uint64]int64{}}
	var hits int64
	in := bufio.NewReaderSize(io.NewSectionReader(t.file, 0, math.MaxInt64), 64<<10)
	for done := int64(1); done <= t.Requests; done++ {
		number, err := binary.ReadUvarint(in)
		if err != nil {
			return Result{}, spoolError(err)
		}
		if r.request(number, t.keys[number]) {
			hits++
		}
		if done%progressStep == 0 {
			progress(progressStep)
		}
	}
	progress(t.Requests % progressStep)
	return Result{Hits: hits, HitRatio: float64(hits) / float64(t.Requests), ByteHitRatio: r.hitBytes / max(r.allBytes, 1)}, nil
}

// A replay is one cache's state.
type replay struct {
	storage
	algorithm readthrough.Algorithm

	// loads counts, by key number, how often a chunked value's head has missed. It is part of the chunks' names,
	// since chunks are reached through their head and are of no use once that is gone.
	loads map[uint64]int64

	hitBytes, allBytes float64 // an int64 could overflow
	name               []byte
}

// request reads all of a key's value, and reports whether all of it was cached.
func (r *replay) request(number uint64, k key) (hit bool) {
	r.name = strconv.AppendUint(r.name[:0], number, 10)
	headName := len(r.name)
	hit = r.read(r.name, r.head(k))
	chunks := r.chunks(k)
	if chunks == 0 {
		return hit
	}
	if !hit {
		r.loads[number]++
	}
	r.name = fmt.Appendf(r.name, " %d ", r.loads[number])
	prefix := len(r.name)
	for i := range chunks {
		r.name = strconv.AppendInt(r.name[:prefix], i, 10)
		if !r.read(r.name, r.chunk(k, i)) {
			hit = false
		}
		if (i+1)%chunksPerUse == 0 {
			r.algorithm.Get(r.name[:headName])
		}
	}
	return hit
}

// read looks for one entry, and puts it if it misses.
func (r *replay) read(name []byte, e entry) (hit bool) {
	r.allBytes += float64(e.bytes)
	if r.algorithm.Get(name) >= 0 {
		r.hitBytes += float64(e.bytes)
		return true
	}
	if e.bytes <= r.largest {
		r.algorithm.PutAndEvict(name, e.charge)
	}
	return false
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
