package readthrough

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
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
	n, disk := &c.counters, c.warm.Stats()
	s := Stats{
		StartTime: n.started, Uptime: time.Since(n.started),
		Loads: n.loads.Load(), LoadErrors: n.loadErrors.Load(), CollapsedLoads: n.collapsedLoads.Load(),
		Refreshes: n.refreshes.Load(), LoadTime: time.Duration(n.loadTime.Load()), Oversized: n.oversized.Load(),
		Corruptions: disk.Corruptions, FailedWrites: disk.FailedCommits, Stalls: disk.Stalls,
		DiskBytes: disk.DiskBytes, QueuedBytes: disk.QueuedBytes,
		DroppedWrites: n.droppedWrites.Load(), DroppedRemovals: c.removals.dropped.Load(), Capacity: c.opts.WarmBytes,
	}
	c.reads.addTo(&s)
	var count int64
	for i, bound := range loadBounds() {
		count += n.loadTimes[i].Load()
		s.LoadTimes[i] = LoadBucket{bound, count}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.algorithm != nil {
		n.size, n.items = c.algorithm.Size(), c.algorithm.Len()
	}
	s.Size, s.NumItems, s.Puts, s.PutBytes = n.size, n.items, n.puts, n.putBytes
	s.Evicted, s.EvictedBytes, s.Expired = n.evicted, n.evictedBytes, n.expired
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

// releaseAlgorithm lets go of the Algorithm, which the caller may then give to another cache.
func (c *Cache) releaseAlgorithm() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counters.size, c.counters.items = c.algorithm.Size(), c.algorithm.Len()
	c.algorithm, c.opts.Algorithm = nil, nil
}

// readCounters are the counts that every read adds to, a cache line for each stripe.
type readCounters [1 << stripeBits]readCounter

func (rs *readCounters) addTo(s *Stats) {
	for i := range rs {
		r := &rs[i]
		r.fold()
		s.HotHits += r.hotHits.Load()
		s.WarmHits += r.warmHits.Load()
		s.Misses += r.misses.Load()
		s.StaleHits += r.stale.Load()
		s.GetBytes += r.bytes.Load()
	}
	s.Hits = s.HotHits + s.WarmHits
}

type readCounter struct {
	recent                                  atomic.Uint64 // hot hits above their bytes, so that one addition counts both
	hotHits, warmHits, bytes, misses, stale atomic.Int64
	foldMu                                  sync.Mutex
	_                                       [2*cacheLine - 7*8]byte // the array need not start on a line
}

const (
	recentBytesBits = 40
	recentHalfFull  = 1<<63 | 1<<(recentBytesBits-1)
)

func (r *readCounter) hotHit(bytes int) {
	if r.recent.Add(1<<recentBytesBits+uint64(bytes))&recentHalfFull != 0 {
		r.fold()
	}
}

// fold moves the recent counts to the wide ones.
func (r *readCounter) fold() {
	r.foldMu.Lock()
	recent := r.recent.Swap(0)
	r.hotHits.Add(int64(recent >> recentBytesBits))
	r.bytes.Add(int64(recent % (1 << recentBytesBits)))
	r.foldMu.Unlock()
}

func (r *readCounter) hit(source Source, bytes int) {
	if source == FromHot {
		r.hotHit(bytes)
		return
	}
	r.warmHits.Add(1)
	r.bytes.Add(int64(bytes))
}

// counters are the counts that no hit touches.
type counters struct {
	started time.Time

	loads, loadErrors, collapsedLoads, refreshes, oversized, droppedWrites, loadTime atomic.Int64
	loadTimes                                                                        [16]atomic.Int64

	// These are guarded by Cache.mu.
	puts, putBytes, evicted, evictedBytes, expired, size, items int64

	resetMu sync.Mutex
	atReset Stats
}

func (n *counters) timeLoad(start time.Time) {
	took, bounds := time.Since(start), loadBounds()
	i, _ := slices.BinarySearch(bounds[:], took)
	n.loadTime.Add(int64(took))
	n.loadTimes[i].Add(1)
}
