// Package promobject exports the figures of a cache of large objects to Prometheus.
package promobject

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
	"github.com/readthrough/readthrough/promstats"
)

// New returns a collector that asks cache for its [object.Stats] at each scrape. Its metrics are named
// readthrough_object_*. It also has those of package promstats, for the entries that hold the objects.
func New(cache *object.Cache) prometheus.Collector { return collector{cache} }

type collector struct{ cache *object.Cache }

func (c collector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c.cache.Stats()
	metric := func(kind prometheus.ValueType, name, help string, n int64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("readthrough_object_"+name, help, nil, nil), kind, float64(n))
	}
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue

	metric(counter, "served_bytes_total", "Bytes that Readers gave to their callers.", s.ServedBytes)
	metric(counter, "cached_bytes_total", "Bytes served that were cached already.", s.CachedBytes)
	metric(counter, "fetched_bytes_total", "Bytes received from the source.", s.FetchedBytes)
	metric(counter, "requests_total", "Calls of the source.", s.Requests)
	metric(counter, "resumes_total", "Requests that went on with a body which had failed.", s.Resumes)
	metric(counter, "failed_downloads_total", "Runs of chunks that could not be had.", s.FailedDownloads)
	metric(gauge, "readers", "Readers that are open.", s.Readers)
	metric(gauge, "downloads", "Downloads that are under way.", s.Downloads)
	metric(gauge, "buffered_bytes", "Bytes of the memory budget that are in use.", s.BufferedBytes)

	promstats.New(entries{s.Entries}).Collect(out)
}

type entries struct{ stats readthrough.Stats }

func (e entries) TotalStats() readthrough.Stats { return e.stats }
