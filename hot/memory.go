package hot

import (
	"errors"
	"sync"

	"github.com/edsrzf/mmap-go"

	"github.com/readthrough/readthrough/internal/lifetime"
)

const (
	hugePageBytes = 2 << 20
	minHugeBytes  = 8 * hugePageBytes // smaller segments are left in small pages
)

// A mapping is memory outside the Go heap.
type mapping struct {
	mem   []byte
	skip  int // the bytes of mem that are a file's header
	unmap func([]byte) error
}

func (m mapping) bytes() []byte { return m.mem[m.skip:] }

func (m mapping) free() error {
	if m.mem == nil {
		return nil
	}
	return m.unmap(m.mem)
}

func unmapPortable(b []byte) error { return (*mmap.MMap)(&b).Unmap() }

// memory owns all that a Cache must give back. It does not point at the Cache, so that it can be freed when one
// that was never closed is collected.
type memory struct {
	file *file // nil for anonymous memory

	mu       sync.Mutex // taken last
	segments mapping
	levels   map[int]*level // by the buckets in each index
}

// A level is a mapping with a place for every shard's index at one size. Shards grow at much the same pace, so
// their indexes lie side by side in huge pages, where a lookup seldom misses the TLB.
type level struct {
	mapping
	buckets int
	shards  int // those that have their index here
}

func (m *memory) mapSegments(size int) (mapping, error) {
	if m.file != nil {
		mem, err := mmap.MapRegion(m.file.File, fileHeaderBytes+size, mmap.RDWR, 0, 0)
		return mapping{mem: mem, skip: fileHeaderBytes, unmap: unmapPortable}, err
	}
	data, err := mapAnonymous(size)
	if err == nil && size >= minHugeBytes {
		adviseHuge(data.mem[size/2:]) // a shard gets to its second segment only by filling its first
	}
	return data, err
}

func (m *memory) replaceSegments(fresh mapping) {
	m.mu.Lock()
	old := m.segments
	m.segments = fresh
	m.mu.Unlock()
	_ = old.free() // only address space is lost if it fails
}

// newIndex returns an empty index for one of so many shards, and the level that it must leave when done.
func (m *memory) newIndex(shard, shards, buckets int) (index, *level) {
	size := buckets * bucketBytes
	if shards*size < hugePageBytes {
		return make(index, buckets), nil
	}
	l := m.enterLevel(shards*size, buckets)
	if l == nil {
		return make(index, buckets), nil
	}
	x := asIndex(l.mem[shard*size:][:size])
	clear(x) // the shard may have been here before a Reset
	return x, l
}

// enterLevel counts one more shard at a level, which it maps for the first. It returns nil if that fails.
func (m *memory) enterLevel(size, buckets int) *level {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.levels[buckets]
	if l == nil {
		mem, err := mapAnonymous(size)
		if err != nil {
			return nil
		}
		adviseHuge(mem.mem)
		if m.levels == nil {
			m.levels = make(map[int]*level)
		}
		l = &level{mapping: mem, buckets: buckets}
		m.levels[buckets] = l
	}
	l.shards++
	return l
}

// leaveLevel counts one shard less at l, which may be nil, and frees it after the last.
func (m *memory) leaveLevel(l *level) {
	if l == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	l.shards--
	if l.shards == 0 {
		delete(m.levels, l.buckets)
		_ = l.free() // only address space is lost if it fails
	}
}

// close writes a mapped file out, with a last reading of the clock, and frees everything.
func (m *memory) close(clock *lifetime.Clock) error {
	var err error
	if m.file != nil {
		err = m.file.markClean(m.segments.mem, clock)
	}
	return errors.Join(err, m.release())
}

// release frees everything. A second call does nothing.
func (m *memory) release() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.segments.mem == nil {
		return nil
	}
	err := m.segments.free()
	for _, l := range m.levels {
		err = errors.Join(err, l.free())
	}
	m.segments, m.levels = mapping{}, nil
	if m.file != nil {
		err = errors.Join(err, m.file.close())
	}
	return err
}
