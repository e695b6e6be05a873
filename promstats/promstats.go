// Package promstats exports a cache's figures to Prometheus.
//
// To export several caches, register each through [prometheus.WrapRegistererWith] with a label of its own.
package promstats

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/readthrough/readthrough"
)

// A Cache is what has the figures, such as a [*readthrough.Cache].
type Cache interface {
	// TotalStats returns counts that never go back, whatever ResetStats does.
	TotalStats() readthrough.Stats
}

// New returns a collector that asks cache for its figures at each scrape. Its metrics are named readthrough_*.
func New(cache Cache) prometheus.Collector { return collector{cache} }

type collector struct{ cache Cache }

func (c collector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c.cache.TotalStats()
	counter := func(name, help string, n int64) {
		out <- prometheus.MustNewConstMetric(describe(name+"_total", help), prometheus.CounterValue, float64(n))
	}
	gauge := func(name, help string, n int64) {
		out <- prometheus.MustNewConstMetric(describe(name, help), prometheus.GaugeValue, float64(n))
	}

	hits := describe("hits_total", "Reads answered by a tier, without waiting for a load.", "tier")
	out <- prometheus.MustNewConstMetric(hits, prometheus.CounterValue, float64(s.HotHits), "hot")
	out <- prometheus.MustNewConstMetric(hits, prometheus.CounterValue, float64(s.WarmHits), "warm")
	counter("misses", "Reads that no tier answered.", s.Misses)
	counter("stale_reads", "Reads given a stale value, at once or after a failed load.", s.StaleHits)
	counter("read_bytes", "Bytes of the values that reads returned.", s.GetBytes)

	counter("loads", "Keys asked of the store.", s.Loads)
	counter("load_errors", "Loads that failed or timed out. An absent key is no failure.", s.LoadErrors)
	counter("collapsed_loads", "Misses that joined another read's load.", s.CollapsedLoads)
	counter("refreshes", "Loads of a key that still had a value.", s.Refreshes)
	out <- loadDurations(s)

	counter("puts", "Entries stored, by loads and writes.", s.Puts)
	counter("put_bytes", "Bytes stored, by loads and writes.", s.PutBytes)
	counter("oversized_values", "Values too large to cache.", s.Oversized)
	counter("evictions", "Entries evicted to make room.", s.Evicted)
	counter("evicted_bytes", "Bytes evicted, as the capacity counts them.", s.EvictedBytes)
	counter("expirations", "Entries removed because their TTL and stale windows had ended.", s.Expired)

	counter("corruptions", "Damaged records dropped, and damaged files given up.", s.Corruptions)
	counter("dropped_writes", "Entries stored in memory only, as the disk had stalled or failed.", s.DroppedWrites)
	counter("failed_writes", "Commits to disk that failed.", s.FailedWrites)
	counter("stalls", "Commits to disk that stalled.", s.Stalls)
	counter("dropped_removals", "Calls of OnRemove that were dropped.", s.DroppedRemovals)

	gauge("entries", "Entries cached.", s.NumItems)
	gauge("size_bytes", "Bytes cached, as the capacity counts them.", s.Size)
	gauge("capacity_bytes", "The most bytes that may be cached.", s.Capacity)
	gauge("disk_bytes", "Size of the cache's directory.", s.DiskBytes)
	gauge("queued_bytes", "Bytes that are not yet on disk.", s.QueuedBytes)
	gauge("hot_bytes", "Memory that the hot tier uses, outside the Go heap.", s.HotBytes)
	gauge("index_bytes", "Memory that the warm tier's index and the eviction algorithm use.", s.IndexBytes)
	gauge("start_time_seconds", "When the cache was opened, in seconds since the Unix epoch.", s.StartTime.Unix())
}

func loadDurations(s readthrough.Stats) prometheus.Metric {
	// The last bucket has no bound, and Prometheus makes it from the count.
	last := len(s.LoadTimes) - 1
	buckets := make(map[float64]uint64, last)
	for _, bucket := range s.LoadTimes[:last] {
		buckets[bucket.UpTo.Seconds()] = uint64(bucket.Count)
	}
	desc := describe("load_duration_seconds", "How long calls of the store took.")
	return prometheus.MustNewConstHistogram(desc, uint64(s.LoadTimes[last].Count), s.LoadTime.Seconds(), buckets)
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("readthrough_"+name, help, labels, nil)
}
