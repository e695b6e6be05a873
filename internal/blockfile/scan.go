package blockfile

import (
	"sync"
	"sync/atomic"
)

const (
	// LargeRead is the length from which a read counts as large. One system call is little beside its copying.
	LargeRead = 128 << 10

	// Large reads are a scan once they have covered minScanBytes, each within maxScanStep of the one before.
	// They need not be in order: the parts of an object that were downloaded side by side lie mixed in the file.
	minScanBytes = 8 << 20
	maxScanStep  = 64 << 20

	// regionBytes is how much a scan takes from the disk at a time. It is the size of a huge page.
	regionBytes = 2 << 20
)

// A scan follows the large reads of a file, to find out whether they are going through one part of it.
type scan struct {
	lastOffset atomic.Int64
	bytes      atomic.Int64 // read since the last long step

	// recent has the regions that have been loaded of late, by their number. A read waits on mu for its region,
	// since a single page that it brought in meanwhile would keep the system from using a huge one.
	recent [2 * maxScanStep / regionBytes]struct {
		mu  sync.Mutex
		end int64
	}
}

// note takes in a large read, and reports whether it is part of a scan.
func (s *scan) note(offset int64, n int) bool {
	step := offset - s.lastOffset.Swap(offset)
	if max(step, -step) > maxScanStep {
		s.bytes.Store(0)
	}
	return s.bytes.Add(int64(n)) > minScanBytes
}

// NoteValue is told that a value of n bytes at offset is about to be read.
func (r *reader) NoteValue(offset int64, n int) {
	if n >= LargeRead {
		r.scan.note(offset, min(n, regionBytes))
	}
}

// InScan reports whether the latest large values are part of a scan.
func (r *reader) InScan() bool { return r.scan.bytes.Load() > minScanBytes }

// FollowScan is told that n bytes at offset are about to be read from the disk. During a scan, it brings the regions
// around their start into the page cache, which costs the system and the disk far less than single pages do.
func (r *reader) FollowScan(offset int64, n int) {
	n = min(n, regionBytes)
	if n < LargeRead || r.mapping == nil || !r.InScan() {
		return
	}
	for start := offset - offset%regionBytes; start < offset+int64(n); start += regionBytes {
		recent := &r.scan.recent[start/regionBytes%int64(len(r.scan.recent))]
		recent.mu.Lock()
		if recent.end != start+regionBytes {
			recent.end = start + regionBytes
			loadHugePage(r.fd, start)
		}
		recent.mu.Unlock()
	}
}
