package main

import (
	"strconv"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/readthrough/readthrough/internal/proxy"
	"github.com/readthrough/readthrough/promstats"
	"github.com/readthrough/readthrough/promstats/promfleet"
)

// newMetrics returns the metrics of the process and of its cache.
func newMetrics(svc service) *prometheus.Registry {
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), promstats.New(svc.cache))
	if svc.node != nil {
		metrics.MustRegister(promfleet.New(svc.node))
	}
	if t := svc.transport; t != nil {
		counter := func(name, help string, value func() int64) {
			opts := prometheus.CounterOpts{Name: "readthrough_http_" + name, Help: help}
			metrics.MustRegister(prometheus.NewCounterFunc(opts, func() float64 { return float64(value()) }))
		}
		counter("origin_requests_total", "Requests sent to the origin.", func() int64 { return t.Stats().OriginRequests })
		counter("origin_bytes_total", "Bytes of bodies read from the origin.", func() int64 { return t.Stats().OriginBytes })
	}
	return metrics
}

// requestMetrics count the proxy's requests.
type requestMetrics struct {
	requests, bytes *prometheus.CounterVec
	durations       *prometheus.HistogramVec

	// plainHit returns the series of a 200 from the cache, which is too common to look them up each time.
	plainHit func() requestSeries
}

// requestSeries are the series that one kind of response adds to.
type requestSeries struct {
	requests, bytes prometheus.Counter
	durations       prometheus.Observer
}

func newRequestMetrics(metrics *prometheus.Registry) *requestMetrics {
	m := &requestMetrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "readthrough_http_requests_total", Help: "Requests that the proxy has answered, by status and by the cache's part in it.",
		}, []string{"status", "cache"}),
		bytes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "readthrough_http_response_bytes_total", Help: "Bytes of bodies sent to clients.",
		}, []string{"cache"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "readthrough_http_request_duration_seconds", Help: "Time from a request's header to its response's last byte.",
			Buckets: []float64{0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 60},
		}, []string{"cache"}),
	}
	m.plainHit = sync.OnceValue(func() requestSeries { return m.series(200, proxy.Hit) })
	metrics.MustRegister(m.requests, m.bytes, m.durations)
	return m
}

func (m *requestMetrics) series(status int, result proxy.Result) requestSeries {
	return requestSeries{
		requests:  m.requests.WithLabelValues(strconv.Itoa(status), string(result)),
		bytes:     m.bytes.WithLabelValues(string(result)),
		durations: m.durations.WithLabelValues(string(result)),
	}
}

func (m *requestMetrics) observe(e proxy.Event) {
	var series requestSeries
	if e.Status == 200 && e.Result == proxy.Hit {
		series = m.plainHit()
	} else {
		series = m.series(e.Status, e.Result)
	}
	series.requests.Inc()
	series.bytes.Add(float64(e.Bytes))
	series.durations.Observe(e.Duration.Seconds())
}
