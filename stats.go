package readthrough

import (
	"math/bits"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough/internal/processor"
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
	Refreshes      int64          `json:"refreshes"`       // loads of a key that still had a value
	LoadTime       time.Duration  `json:"load_time"`       // spent in calls of the Store
	LoadTimes      [16]LoadBucket `json:"load_times"`      // a cumulative histogram of those calls

	Puts         int64 `json:"puts"` // entries stored, by loads and writes
	PutBytes     int64 `json:"put_bytes"`
	Oversized    int64 `json:"oversized"` // values too large to cache
	Evicted      int64 `json:"evicted"`
	EvictedBytes int64 `json:"evicted_bytes"` // as the capacity counts them
	Expired      int64 `json:"expired"`       // entries removed because their TTL and stale windows had ended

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
	s := c.counters.sum()

	loads := c.flights.Stats()
	s.LoadErrors, s.CollapsedLoads = loads.Failed, loads.Collapsed

	held := c.tiers.Stats()
	s.Puts, s.PutBytes = held.Puts, held.PutBytes
	s.Evicted, s.EvictedBytes, s.Expired = held.Evicted, held.EvictedBytes, held.Expired
	s.Corruptions, s.FailedWrites, s.Stalls = held.Disk.Corruptions, held.Disk.FailedCommits, held.Disk.Stalls
	s.DroppedWrites, s.DroppedRemovals = held.DroppedWrites, held.DroppedRemovals
	s.Size, s.Capacity, s.NumItems = held.Size, c.capacity, held.NumItems
	s.DiskBytes, s.QueuedBytes = held.Disk.DiskBytes, held.Disk.QueuedBytes
	s.HotBytes, s.IndexBytes = held.HotBytes, held.Disk.IndexBytes+held.AlgorithmBytes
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

// counters are the counts that neither the tiers nor the flights keep.
type counters struct {
	started      time.Time
	perProcessor []processorCounts // a power of two of them
	oversized    atomic.Int64

	resetMu sync.Mutex
	atReset Stats
}

// processorCounts are what reads and loads add to. Each processor has its own, so that no two write to one cache line.
type processorCounts struct {
	_ [128]byte // two cache lines, which some processors fetch together

	recent                                  atomic.Uint64 // hot hits above their bytes, so that one addition counts both
	hotHits, warmHits, bytes, misses, stale atomic.Int64
	loads, refreshes, loadTime              atomic.Int64
	loadTimes                               [16]atomic.Int64
	flushMu                                 sync.Mutex
}

const (
	recentBytesBits = 40
	recentHalfFull  = 1<<63 | 1<<(recentBytesBits-1) // the top bit of each of the two counts
)

func (c *counters) init() {
	c.started = time.Now()
	processors := max(runtime.NumCPU(), runtime.GOMAXPROCS(0))
	c.perProcessor = make([]processorCounts, 1<<bits.Len(uint(processors-1)))
}

// of returns the counts of the processor with the given ID.
func (c *counters) of(id int) *processorCounts { return &c.perProcessor[id&(len(c.perProcessor)-1)] }

func (p *processorCounts) countHotHit(bytes int) {
	if p.recent.Add(1<<recentBytesBits+uint64(bytes))&recentHalfFull != 0 {
		p.flush()
	}
}

func (p *processorCounts) countHit(tier tiers.Tier, bytes int) {
	if tier == tiers.Hot {
		p.countHotHit(bytes)
		return
	}
	p.warmHits.Add(1)
	p.bytes.Add(int64(bytes))
}

// flush moves the recent counts to the wide ones. The lock keeps sum from missing counts that are on their way.
func (p *processorCounts) flush() {
	p.flushMu.Lock()
	defer p.flushMu.Unlock()
	recent := p.recent.Swap(0)
	p.hotHits.Add(int64(recent >> recentBytesBits))
	p.bytes.Add(int64(recent % (1 << recentBytesBits)))
}

func (c *counters) uptime() time.Duration { return time.Since(c.started) }

// timeLoad counts a call of the Store that began at the given uptime, and has just ended.
func (c *counters) timeLoad(began time.Duration) {
	took := c.uptime() - began
	bounds := loadBounds()
	bucket, _ := slices.BinarySearch(bounds[:], took)
	p := c.of(processor.ID())
	p.loadTime.Add(int64(took))
	p.loadTimes[bucket].Add(1)
}

// sum returns the Stats that c knows.
func (c *counters) sum() Stats {
	s := Stats{StartTime: c.started, Uptime: c.uptime(), Oversized: c.oversized.Load()}
	for i, bound := range loadBounds() {
		s.LoadTimes[i].UpTo = bound
	}
	for i := range c.perProcessor {
		p := &c.perProcessor[i]
		p.flush()
		s.HotHits += p.hotHits.Load()
		s.WarmHits += p.warmHits.Load()
		s.Misses += p.misses.Load()
		s.StaleHits += p.stale.Load()
		s.GetBytes += p.bytes.Load()
		s.Loads += p.loads.Load()
		s.Refreshes += p.refreshes.Load()
		s.LoadTime += time.Duration(p.loadTime.Load())
		var calls int64
		for bucket := range p.loadTimes {
			calls += p.loadTimes[bucket].Load()
			s.LoadTimes[bucket].Count += calls
		}
	}
	s.Hits = s.HotHits + s.WarmHits
	return s
}

func (c *counters) readCounts() tiers.ReadCounts {
	s := c.sum()
	return tiers.ReadCounts{HotHits: s.HotHits, WarmHits: s.WarmHits, Misses: s.Misses, Bytes: s.GetBytes}
}
