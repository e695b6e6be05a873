// Package sim replays a log of requests through eviction algorithms, to find their hit ratios at each capacity.
package sim

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
)

const (
	// maxKeys is the most distinct keys in a trace.
	maxKeys = math.MaxInt32

	// maxBytes bounds the sum of their sizes, so that no capacity up to twice that overflows.
	maxBytes = 1 << 61

	// maxChunkedBytes bounds it for the model in which each chunk takes memory.
	maxChunkedBytes = 16 << 40

	// fallbackSize stands in for the sizes of a log that has none.
	fallbackSize = 1024
)

// A Recorder takes down requests. Only what is known of each distinct key stays in memory: keys are numbered in order
// of appearance, and each request's number goes to a temporary file. So even a pipe can be replayed many times,
// at capacities that depend on all of it.
type Recorder struct {
	file     *os.File
	unlinked bool
	out      *bufio.Writer
	numbers  map[string]uint32
	keys     []key
	requests int64
}

type key struct {
	size    int64 // the first that was stated; negative until then
	length  uint16
	resized bool // another size was stated later
}

// NewRecorder returns an empty Recorder, which the caller closes.
func NewRecorder() (*Recorder, error) {
	file, err := os.CreateTemp("", "readthrough-sim-")
	if err != nil {
		return nil, spoolError(err)
	}
	// Where an open file can be removed, not even kill -9 leaves it behind.
	unlinked := os.Remove(file.Name()) == nil
	return &Recorder{file: file, unlinked: unlinked, out: bufio.NewWriterSize(file, 64<<10), numbers: map[string]uint32{}}, nil
}

// Close removes the temporary file, which ends the use of the Trace.
func (r *Recorder) Close() error {
	err := r.file.Close()
	if !r.unlinked {
		err = errors.Join(err, os.Remove(r.file.Name()))
	}
	return err
}

// Add records a request for a key that a cache would accept. size is negative if it is not known.
func (r *Recorder) Add(name []byte, size int64) error {
	number, seen := r.numbers[string(name)]
	if !seen {
		if len(r.keys) == maxKeys {
			return fmt.Errorf("more than %d distinct keys", maxKeys)
		}
		number = uint32(len(r.keys))
		r.numbers[string(name)] = number
		r.keys = append(r.keys, key{size: -1, length: uint16(len(name))})
	}
	if k := &r.keys[number]; k.size < 0 {
		k.size = size
	} else if size >= 0 && size != k.size {
		k.resized = true
	}
	r.requests++
	_, err := r.out.Write(binary.AppendUvarint(r.out.AvailableBuffer(), uint64(number)))
	return spoolError(err)
}

// A Trace is a finished recording. It is safe for concurrent use.
type Trace struct {
	Model       Model // by which Bytes is counted
	DefaultSize int64 // of a key that was never given one

	Requests    int64
	Keys        int64
	Bytes       int64 // the capacity that holds every key
	UnsizedKeys int64 // those that took DefaultSize
	ResizedKeys int64 // those with more than one size, of which the first counts

	file *os.File
	keys []key
}

// Finish ends the recording. If defaultSize is 0, a key with no size gets the median of the others.
func (r *Recorder) Finish(model Model, defaultSize int64) (*Trace, error) {
	if err := r.out.Flush(); err != nil {
		return nil, spoolError(err)
	}
	r.numbers = nil
	if defaultSize == 0 {
		defaultSize = medianSize(r.keys)
	}
	t := &Trace{Model: model, DefaultSize: defaultSize, Requests: r.requests, Keys: int64(len(r.keys)), file: r.file, keys: r.keys}
	for i := range t.keys {
		k := &t.keys[i]
		if k.size < 0 {
			k.size = defaultSize
			t.UnsizedKeys++
		}
		if k.resized {
			t.ResizedKeys++
		}
		if k.size > maxBytes-t.Bytes {
			return nil, errors.New("the sizes of the keys add up to more than 2 EiB")
		}
		t.Bytes += model.unlimited().total(*k)
	}
	if model == Serve && t.Bytes > maxChunkedBytes {
		return nil, errors.New("the keys take more than 16 TiB, which is too many chunks to replay: leave out --serve")
	}
	if t.Bytes == 0 {
		return nil, errors.New("every size is 0, so there is no capacity to find")
	}
	return t, nil
}

func medianSize(keys []key) int64 {
	var sizes []int64
	for _, k := range keys {
		if k.size > 0 {
			sizes = append(sizes, k.size)
		}
	}
	if len(sizes) == 0 {
		return fallbackSize
	}
	slices.Sort(sizes)
	return sizes[len(sizes)/2]
}

func spoolError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("temporary file: %w", err)
}
