// Package traces reads the public request traces on which tests and benchmarks measure hit ratios.
// They are not part of the repository: docs/eviction.md says where they come from.
package traces

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
)

// Names lists the traces.
func Names() []string {
	return []string{"block-arc-p3", "block-w106", "db-oltp", "kv-scarab-recs", "web-adaptsize", "web-nasa", "web-shop07"}
}

// Dir returns the directory of the traces, which the environment variable READTHROUGH_TRACES names.
// It returns an error if the variable is not set or the directory does not exist.
func Dir() (string, error) {
	dir := os.Getenv("READTHROUGH_TRACES")
	if dir == "" {
		return "", errors.New("traces: set READTHROUGH_TRACES to the directory of the traces")
	}
	if _, err := os.Stat(dir); err != nil {
		return "", fmt.Errorf("traces: READTHROUGH_TRACES: %w", err)
	}
	return dir, nil
}

// A Trace is a sequence of requests for keys that are numbered from 0.
type Trace struct {
	Requests []uint32
	Sizes    []int64 // by key
}

// Load reads dir/name.trace.gz, which has "KEY SIZE" on each line and numbers its keys in order of first appearance.
func Load(dir, name string) (*Trace, error) {
	path := filepath.Join(dir, name+".trace.gz")
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("traces: %w", err)
	}
	defer f.Close()
	text, err := gzip.NewReader(f)
	if err != nil {
		return nil, fmt.Errorf("traces: %s: %w", path, err)
	}
	t := new(Trace)
	lines := bufio.NewScanner(text)
	for lines.Scan() {
		keyField, sizeField, _ := bytes.Cut(lines.Bytes(), []byte(" "))
		key, keyErr := strconv.Atoi(string(keyField))
		size, sizeErr := strconv.ParseInt(string(sizeField), 10, 64)
		if keyErr != nil || sizeErr != nil || key < 0 || key > len(t.Sizes) || size < 0 {
			return nil, fmt.Errorf("traces: %s:%d: want a key of at most %d and a size, got %q", path, len(t.Requests)+1, len(t.Sizes), lines.Text())
		}
		if key == len(t.Sizes) {
			t.Sizes = append(t.Sizes, size)
		}
		t.Requests = append(t.Requests, uint32(key))
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("traces: %s: %w", path, err)
	}
	return t, nil
}

// Capacity returns a percentage of the sum of the keys' sizes.
func (t *Trace) Capacity(percent float64) int64 {
	var sum int64
	for _, size := range t.Sizes {
		sum += size
	}
	return int64(float64(sum) * percent / 100)
}

// KeyLen is the length of a key in bytes.
const KeyLen = 4

// Ratios are the hits of a replay, in percent of the requests and of the bytes requested.
type Ratios struct{ Hits, Bytes float64 }

// Replay calls read for each request. It reports a hit, and must not keep the key.
func (t *Trace) Replay(read func(key []byte, size int64) bool) Ratios {
	var hits, hitBytes, allBytes int64
	key := make([]byte, KeyLen)
	for _, k := range t.Requests {
		binary.BigEndian.PutUint32(key, k)
		allBytes += t.Sizes[k]
		if read(key, t.Sizes[k]) {
			hits++
			hitBytes += t.Sizes[k]
		}
	}
	return Ratios{100 * float64(hits) / float64(len(t.Requests)), 100 * float64(hitBytes) / float64(allBytes)}
}

// An Algorithm is the part of readthrough.Algorithm that a replay needs.
type Algorithm interface {
	Get(key []byte) int64
	PutAndEvict(key []byte, size int64) ([][]byte, int64)
}

// Through returns a read function for Replay that puts each miss into a.
func Through(a Algorithm) func(key []byte, size int64) bool {
	return func(key []byte, size int64) bool {
		if a.Get(key) >= 0 {
			return true
		}
		a.PutAndEvict(key, size)
		return false
	}
}
