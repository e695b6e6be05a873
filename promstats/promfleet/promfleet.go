// Package promfleet exports a fleet node's link and lag to Prometheus. Register it beside the collector of
// package promstats. It is a package of its own, so that neither of the two that it joins compiles the other's client.
package promfleet

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/readthrough/readthrough/fleet"
)

// New returns a collector that asks node for its [fleet.LinkStats] at each scrape.
// Its metrics are named readthrough_fleet_*.
func New(node *fleet.Cache) prometheus.Collector { return collector{node} }

type collector struct{ node *fleet.Cache }

func (c collector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c collector) Collect(out chan<- prometheus.Metric) {
	s, connected := c.node.LinkStats(), 0.0
	if s.Connected {
		connected = 1
	}
	for _, m := range []struct {
		name  string
		kind  prometheus.ValueType
		value float64
		help  string
	}{
		{"connected", prometheus.GaugeValue, connected, "1 if the node follows the log on the primary and Redis answers."},
		{"since_contact_seconds", prometheus.GaugeValue, s.SinceContact.Seconds(), "Time since the node last knew that it had missed no write."},
		{"lag_events", prometheus.GaugeValue, float64(s.Lag), "Events known to be in the log, and not yet applied."},
		{"unpublished_events", prometheus.GaugeValue, float64(s.Unpublished), "Invalidations that wait for a retry."},

		{"shared_hits_total", prometheus.CounterValue, float64(s.SharedHits), "Local misses that Redis answered."},
		{"store_loads_total", prometheus.CounterValue, float64(s.StoreLoads), "Local misses that went to the store."},
		{"lease_waits_total", prometheus.CounterValue, float64(s.LeaseWaits), "Local misses that waited for another node's load."},
		{"refused_records_total", prometheus.CounterValue, float64(s.RefusedRecords), "Values that were not shared because Redis was nearly full."},
		{"published_events_total", prometheus.CounterValue, float64(s.Published), "Events from this node."},
		{"applied_events_total", prometheus.CounterValue, float64(s.Applied), "Events from any node."},
		{"errors_total", prometheus.CounterValue, float64(s.Errors), "Calls to Redis that failed."},
		{"disconnects_total", prometheus.CounterValue, float64(s.Disconnects), "Times that the log went out of reach."},
		{"reconnects_total", prometheus.CounterValue, float64(s.Reconnects), "Times that a client that had reached a replica was replaced."},
		{"gaps_total", prometheus.CounterValue, float64(s.Gaps), "Times that the local entries were dropped in place of a replay."},
		{"offline_drops_total", prometheus.CounterValue, float64(s.OfflineDrops), "Times that the local entries were dropped after too long without contact."},
	} {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("readthrough_fleet_"+m.name, m.help, nil, nil), m.kind, m.value)
	}
}
