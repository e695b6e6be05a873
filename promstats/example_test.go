package promstats_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/promstats"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	echo := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) { return key, nil })
	cache, err := readthrough.Open(dir, echo, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	// The label tells this cache from others in the same registry.
	registry := prometheus.NewRegistry()
	prometheus.WrapRegistererWith(prometheus.Labels{"cache": "users"}, registry).MustRegister(promstats.New(cache))
	metrics := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})

	for range 3 {
		if _, err := cache.Get(context.Background(), []byte("42")); err != nil {
			log.Fatal(err)
		}
	}
	page := httptest.NewRecorder()
	metrics.ServeHTTP(page, httptest.NewRequest("GET", "/metrics", nil))
	for line := range strings.Lines(page.Body.String()) {
		if strings.HasPrefix(line, "readthrough_hits") || strings.HasPrefix(line, "readthrough_misses") {
			fmt.Print(line)
		}
	}
	// Output:
	// readthrough_hits_total{cache="users",tier="hot"} 2
	// readthrough_hits_total{cache="users",tier="warm"} 0
	// readthrough_misses_total{cache="users"} 1
}
