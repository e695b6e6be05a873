package readthrough

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough/internal/stripe"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Stats are a cache's figures. Every read of a valid key is exactly one hit or one miss. In JSON, durations are nanoseconds.
type Stats struct {
	StartTime time.Time     `json:"start_time"` // when counting began
	Uptime    time.Duration `json:"uptime"`     // since then

	Hits      int64 `json:"hits"` // reads answered by a tier without waiting for a load, cached absences included
	HotHits   int64 `json:"hot_hits"`
	WarmHits  int64 `json:"warm_hits"`
	Misses    int64 `json:"misses"`
	StaleHits int64 `json:"stale_hits"` // reads given a stale value, at once (a hit) or after a failed load (a miss)
	GetBytes  int64 `json:"get_bytes"`  // of the values that reads returned

	Loads          int64          `json:"loads"`           // keys asked of the Store
	LoadErrors     int64          `json:"load_errors"`     // loads that failed or timed out; ErrNotFound is no failure
	CollapsedLoads int64          `json:"collapsed_loads"` // misses that joined another read's load
	Refreshes      int64          `json:"refreshes"`       // loads of a key whose value was no longer fresh
	LoadTime       time.Duration  `json:"load_time"`       // spent in calls of the Store
	LoadTimes      [16]LoadBucket `json:"load_times"`      // a cumulative histogram of those calls

	Puts         int64 `json:"puts"` // entries stored, by loads and writes
	PutBytes     int64 `json:"put_bytes"`
	Oversized    int64 `json:"oversized"` // values too large to cache
	Evicted      int64 `json:"evicted"`
	EvictedBytes int64 `json:"evicted_bytes"` // as the capacity counts them
	Expired      int64 `json:"expired"`       // entries swept as past all use

	Corruptions     int64 `json:"corruptions"`      // damaged records dropped, and files given up as no longer to be trusted
	DroppedWrites   int64 `json:"dropped_writes"`   // entries that were not queued, as the disk was sick
	FailedWrites    int64 `json:"failed_writes"`    // commits that failed
	Stalls          int64 `json:"stalls"`           // commits that took over 2 s
	DroppedRemovals int64 `json:"dropped_removals"` // calls of OnRemove that were not made

	// These describe the present, and are never reset.
	Size        int64 `json:"size"` // as the capacity counts it
	Capacity    int64 `json:"capacity"`
	NumItems    int64 `json:"num_items"`
	DiskBytes   int64 `json:"disk_bytes"`
	QueuedBytes int64 `json:"queued_bytes"` // not yet on disk

	// The memory in use is the sum of these two and QueuedBytes.
	// That leaves out the values that loads and callers hold, the commit under way, and the kernel's page cache.
	HotBytes   int64 `json:"hot_bytes"`   // the hot tier with its own index, outside the Go heap
	IndexBytes int64 `json:"index_bytes"` // the warm tier's index, and the Algorithm if it is one of this package's
}

// A LoadBucket counts the calls of the Store that took UpTo or less. The last bucket's UpTo is [Forever].
type LoadBucket struct {
	UpTo  time.Duration `json:"up_to"`
	Count int64         `json:"count"`
}

func loadBounds() [16]time.Duration {
	const ms = time.Millisecond
	return [...]time.Duration{
		ms / 2, ms, 5 * ms / 2, 5 * ms, 10 * ms, 25 * ms, 50 * ms, 100 * ms,
		250 * ms, 500 * ms, 1000 * ms, 2500 * ms, 5000 * ms, 10000 * ms, 30000 * ms, Forever,
	}
}

// Stats returns the figures since Open or the last ResetStats. It works after Close too.
func (c *Cache) Stats() Stats {
	c.counters.resetMu.Lock()
	defer c.counters.resetMu.Unlock()
	return c.TotalStats().since(c.counters.atReset)
}

// ResetStats starts the counts of [Cache.Stats] again, and returns the figures from just before. No event is lost between the two.
func (c *Cache) ResetStats() Stats {
	c.counters.resetMu.Lock()
	defer c.counters.resetMu.Unlock()
	total := c.TotalStats()
	s := total.since(c.counters.atReset)
	c.counters.atReset = total
	return s
}

// TotalStats returns the figures since Open, which ResetStats does not touch. Export these to a monitoring system.
func (c *Cache) TotalStats() Stats {
	n := &c.counters
	reads, loads, held := c.reads.total(), c.flights.Stats(), c.tiers.Stats()
	s := Stats{
		StartTime: n.started,
		Uptime:    time.Since(n.started),

		Hits:      reads.HotHits + reads.WarmHits,
		HotHits:   reads.HotHits,
		WarmHits:  reads.WarmHits,
		Misses:    reads.Misses,
		StaleHits: reads.stale,
		GetBytes:  reads.Bytes,

		Loads:          n.loads.Load(),
		LoadErrors:     loads.Failed,
		CollapsedLoads: loads.Collapsed,
		Refreshes:      n.refreshes.Load(),
		LoadTime:       time.Duration(n.loadTime.Load()),

		Puts:         held.Puts,
		PutBytes:     held.PutBytes,
		Oversized:    n.oversized.Load(),
		Evicted:      held.Evicted,
		EvictedBytes: held.EvictedBytes,
		Expired:      held.Expired,

		Corruptions:     held.Disk.Corruptions,
		DroppedWrites:   held.DroppedWrites,
		FailedWrites:    held.Disk.FailedCommits,
		Stalls:          held.Disk.Stalls,
		DroppedRemovals: held.DroppedRemovals,

		Size:        held.Size,
		Capacity:    c.capacity,
		NumItems:    held.NumItems,
		DiskBytes:   held.Disk.DiskBytes,
		QueuedBytes: held.Disk.QueuedBytes,

		HotBytes:   held.HotBytes,
		IndexBytes: held.Disk.IndexBytes + held.AlgorithmBytes,
	}
	var count int64
	for i, bound := range loadBounds() {
		count += n.loadTimes[i].Load()
		s.LoadTimes[i] = LoadBucket{UpTo: bound, Count: count}
	}
	return s
}

// since returns s with its counts starting from the earlier figures in base.
func (s Stats) since(base Stats) Stats {
	before := base.counts()
	for i, n := range s.counts() {
		*n -= *before[i]
	}
	s.StartTime = s.StartTime.Add(base.Uptime)
	s.Uptime -= base.Uptime
	s.LoadTime -= base.LoadTime
	return s
}

func (s *Stats) counts() []*int64 {
	counts := []*int64{
		&s.Hits, &s.HotHits, &s.WarmHits, &s.Misses, &s.StaleHits, &s.GetBytes,
		&s.Loads, &s.LoadErrors, &s.CollapsedLoads, &s.Refreshes,
		&s.Puts, &s.PutBytes, &s.Oversized, &s.Evicted, &s.EvictedBytes, &s.Expired,
		&s.Corruptions, &s.DroppedWrites, &s.FailedWrites, &s.Stalls, &s.DroppedRemovals,
	}
	for i := range s.LoadTimes {
		counts = append(counts, &s.LoadTimes[i].Count)
	}
	return counts
}

// readCounters are the counts that every read adds to. Each stripe has its own, so that readers share no cache line.
type readCounters [stripe.Count]readCounter

type readCounter struct {
	recent                                  atomic.Uint64 // hot hits above their bytes, so that one addition counts both
	hotHits, warmHits, bytes, misses, stale atomic.Int64
	flushMu                                 sync.Mutex
	_                                       [2*stripe.CacheLine - 7*8]byte // the array need not start on a line
}

const (
	recentBytesBits = 40
	recentHalfFull  = 1<<63 | 1<<(recentBytesBits-1) // the top bit of each of the two counts
)

func (r *readCounter) countHotHit(bytes int) {
	if r.recent.Add(1<<recentBytesBits+uint64(bytes))&recentHalfFull != 0 {
		r.flush()
	}
}

func (r *readCounter) countHit(tier tiers.Tier, bytes int) {
	if tier == tiers.Hot {
		r.countHotHit(bytes)
		return
	}
	r.warmHits.Add(1)
	r.bytes.Add(int64(bytes))
}

// flush moves the recent counts to the wide ones. The lock keeps total from missing counts that are on their way.
func (r *readCounter) flush() {
	r.flushMu.Lock()
	defer r.flushMu.Unlock()
	recent := r.recent.Swap(0)
	r.hotHits.Add(int64(recent >> recentBytesBits))
	r.bytes.Add(int64(recent % (1 << recentBytesBits)))
}

type readTotals struct {
	tiers.ReadCounts
	stale int64
}

func (rs *readCounters) total() readTotals {
	var sum readTotals
	for i := range rs {
		r := &rs[i]
		r.flush()
		sum.HotHits += r.hotHits.Load()
		sum.WarmHits += r.warmHits.Load()
		sum.Misses += r.misses.Load()
		sum.Bytes += r.bytes.Load()
		sum.stale += r.stale.Load()
	}
	return sum
}

// counters are the counts that no hit touches, and that neither the tiers nor the flights keep.
type counters struct {
	started time.Time

	loads, refreshes, oversized atomic.Int64
	loadTime                    atomic.Int64
	loadTimes                   [16]atomic.Int64

	resetMu sync.Mutex
	atReset Stats
}

// timeLoad counts a call of the Store that began at start, and has just ended.
func (n *counters) timeLoad(start time.Time) {
	took := time.Since(start)
	bounds := loadBounds()
	bucket, _ := slices.BinarySearch(bounds[:], took)
	n.loadTime.Add(int64(took))
	n.loadTimes[bucket].Add(1)
}
