package main

import (
	"bytes"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
	"github.com/readthrough/readthrough/internal/sim"
)

// The model repeats how serve stores a response, so this holds the two together.
func TestSimPredictsWhatServeStoresAndHits(t *testing.T) {
	sizes := []int64{3_000, 300_000, 700_000, 1 << 20, 1<<20 + 1, 2_500_000, 40_000, 5_000_000}
	body := make([]byte, 5_000_000)
	var originRequests atomic.Int64
	origin := roundTripFunc(func(req *http.Request) (*http.Response, error) {
		originRequests.Add(1)
		i, err := strconv.Atoi(req.RequestURI[1:])
		w := httptest.NewRecorder()
		w.Header().Set("Etag", `"1"`)
		w.Header().Set("Cache-Control", "max-age=3600")
		http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(body[:sizes[i]]))
		return w.Result(), err
	})
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}

	for _, capacity := range []int64{2 << 20, 8 << 20, 64 << 20} {
		opts := readthrough.Options{Algorithm: readthrough.DefaultBasicLRU(capacity)}
		transport, err := httpcache.Open(t.TempDir(), origin, &httpcache.Options{Options: opts, Gateway: true})
		check(err)
		recorder, err := sim.NewRecorder()
		check(err)
		t.Cleanup(func() { check(recorder.Close()) })

		const requests = 60
		hits := 0.0
		random := rand.New(rand.NewPCG(1, 2))
		for range requests {
			i := min(random.IntN(len(sizes)), random.IntN(len(sizes)+4))
			target := "/" + strconv.Itoa(i)
			check(recorder.Add([]byte(target), sizes[i]))
			before := originRequests.Load()
			resp, err := transport.RoundTrip(proxy.NewRequest(t.Context(), target, "identity"))
			check(err)
			_, err = io.Copy(io.Discard, resp.Body)
			check(err)
			check(resp.Body.Close())
			check(transport.Cache().Sync(t.Context()))
			if originRequests.Load() == before {
				hits++
			}
		}
		held := transport.Cache().Stats()
		check(transport.Close())

		trace, err := recorder.Finish(sim.Serve, 0)
		check(err)
		model := readthrough.DefaultBasicLRU(capacity)
		result, err := trace.Replay(sim.Serve, model, func(int64) {})
		check(err)
		// Serve fetches chunks side by side, so the order in which they are evicted varies a little.
		if math.Abs(result.HitRatio-hits/requests) > 0.1 {
			t.Errorf("in %d bytes sim has %d hits, and serve %.0f", capacity, result.Hits, hits)
		}
		if capacity > trace.Bytes && (model.Len() != held.NumItems || math.Abs(float64(trace.Bytes-held.Size)) > 2000) {
			t.Errorf("sim has %d entries of %d bytes, and serve %d of %d", model.Len(), trace.Bytes, held.NumItems, held.Size)
		}
	}
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }
