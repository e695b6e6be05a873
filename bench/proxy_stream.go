package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"time"
)

const slowClients = 20

// runStreams measures what large bodies cost.
func (b *proxyBench) runStreams() error {
	large, huge := int64(b.size(50e6, 5e6)), int64(b.size(500e6, 10e6))
	largeBody, page := resource{"/large", large}, resource{"/page", pageBytes}
	lastBytes := func(p *proxyServer, r resource) error { return p.checkRange(r, r.size-100) }

	var rows [][]string
	for _, c := range []struct {
		name, unit string
		measure    proxyTrial
		flags      []string
	}{
		{name: "cold", unit: fmt.Sprint("requests to the origin from ", coldClients, " clients"), measure: b.cold},
		{name: "first-byte", unit: "ms", measure: b.firstByte("/slow/", large, 1)},
		{name: "first-byte/unsized", unit: "ms", measure: b.firstByte("/slow/unsized/", large, 1)},
		{name: "first-byte/second-client", unit: "ms", measure: b.firstByte("/slow/", large, 2)},
		{name: "part/range/large", unit: "µs", measure: b.latency(largeBody, lastBytes)},
		{name: "part/range/small", unit: "µs", measure: b.latency(page, lastBytes)},
		{name: "part/head/large", unit: "µs", measure: b.latency(largeBody, askHead)},
		{name: "part/head/small", unit: "µs", measure: b.latency(page, askHead)},
		{name: "part/304/large", unit: "µs", measure: b.latency(largeBody, askIfChanged)},
		{name: "part/304/small", unit: "µs", measure: b.latency(page, askIfChanged)},
		{name: "huge/hit", unit: "MB/s", measure: b.hugeHit(resource{"/huge", huge})},
		{name: "huge/far-range", unit: "MB from the origin", measure: b.farRange(huge)},
		{name: "outlast", unit: "s, with a --load-timeout of 1", measure: b.download(7.5e6), flags: []string{"--load-timeout", "1s"}},
	} {
		if !b.wants(c.name) {
			continue
		}
		samples, err := b.sample(c.measure, c.flags...)
		if err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		rows = append(rows, []string{c.name, c.unit, spread(samples[0]), spread(samples[1])})
	}
	if b.wants("slow-clients") {
		row := []string{"slow-clients", "MiB a client"}
		for _, start := range b.starters("--hot", "1MiB") { // the hot tier's size is fixed, and would hide the rest
			var samples []float64
			for range b.rounds {
				grown, err := b.slowClients(start, largeBody)
				if err != nil {
					return fmt.Errorf("slow-clients: %w", err)
				}
				samples = append(samples, grown/slowClients)
			}
			row = append(row, spread(samples))
		}
		rows = append(rows, row)
	}
	b.table(fmt.Sprintf("Crowds, and bodies of %d MB and %d MB: the median, and the least to the most", large/1e6, huge/1e6),
		[]string{"case", "unit", "readthrough", "nginx"}, rows)
	return nil
}

// firstByte has clients ask for a new body one after the other, and times the first byte of the last.
func (b *proxyBench) firstByte(prefix string, size int64, clients int) proxyTrial {
	return func(p *proxyServer) (float64, error) {
		r := b.newResource(prefix, size)
		var took time.Duration
		for range clients {
			start := time.Now()
			body, err := p.ask(http.DefaultClient, http.MethodGet, r, http.StatusOK)
			if err != nil {
				return 0, err
			}
			defer body.Close()
			if err := r.compare(body, 0, 1); err != nil {
				return 0, err
			}
			took = time.Since(start)
		}
		return took.Seconds() * 1e3, nil
	}
}

// latency returns the median time of a request about a body that is cached.
func (b *proxyBench) latency(r resource, ask func(*proxyServer, resource) error) proxyTrial {
	return func(p *proxyServer) (float64, error) {
		if err := p.check(http.DefaultClient, r); err != nil {
			return 0, err
		}
		times := make([]float64, b.size(500, 10))
		err := b.withoutMisses(func() error {
			for i := range times {
				start := time.Now()
				if err := ask(p, r); err != nil {
					return err
				}
				times[i] = time.Since(start).Seconds() * 1e6
			}
			return nil
		})
		return quantile(times, 0.5), err
	}
}

func askHead(p *proxyServer, r resource) error {
	body, err := p.ask(http.DefaultClient, http.MethodHead, r, http.StatusOK)
	if err != nil {
		return err
	}
	return body.Close()
}

func askIfChanged(p *proxyServer, r resource) error {
	body, err := p.ask(http.DefaultClient, http.MethodGet, r, http.StatusNotModified, `If-None-Match: "1"`)
	if err != nil {
		return err
	}
	return body.Close()
}

// withoutMisses fails if work makes a request reach the origin.
func (b *proxyBench) withoutMisses(work func() error) error {
	before := b.served.requests.Load()
	if err := work(); err != nil {
		return err
	}
	if misses := b.served.requests.Load() - before; misses != 0 {
		return fmt.Errorf("%d requests that should have hit reached the origin", misses)
	}
	return nil
}

// hugeHit checks a body, which the first time caches it, and then times a read of it.
func (b *proxyBench) hugeHit(r resource) proxyTrial {
	return func(p *proxyServer) (rate float64, err error) {
		if err := p.check(http.DefaultClient, r); err != nil {
			return 0, err
		}
		err = b.withoutMisses(func() error {
			start := time.Now()
			body, err := p.ask(http.DefaultClient, http.MethodGet, r, http.StatusOK)
			if err != nil {
				return err
			}
			defer body.Close()
			// Discard's own buffer is so small that the client would be what is measured.
			n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, body, make([]byte, 256<<10))
			rate = float64(n) / 1e6 / time.Since(start).Seconds()
			return err
		})
		return rate, err
	}
}

// farRange returns what the origin sends for the last 100 bytes of a new body.
func (b *proxyBench) farRange(size int64) proxyTrial {
	return func(p *proxyServer) (float64, error) {
		before := b.served.bytes.Load()
		err := p.checkRange(b.newResource("/far/", size), size-100)
		return float64(b.served.bytes.Load()-before) / 1e6, err
	}
}

// download times a miss of a slow body.
func (b *proxyBench) download(size int64) proxyTrial {
	return func(p *proxyServer) (float64, error) {
		start := time.Now()
		err := p.check(http.DefaultClient, b.newResource("/slow/", size))
		return time.Since(start).Seconds(), err
	}
}

// slowClients caches a body and restarts the proxy. It returns by how many MiB that grows for clients
// which stop reading, each at another offset.
func (b *proxyBench) slowClients(start proxyStarter, r resource) (float64, error) {
	dir, err := os.MkdirTemp(b.dir, "")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	p, err := start(dir)
	if err != nil {
		return 0, err
	}
	err = p.check(http.DefaultClient, r)
	p.stop()
	if err != nil {
		return 0, err
	}
	if p, err = start(dir); err != nil {
		return 0, err
	}
	defer p.stop()

	before, err := p.memory()
	if err != nil {
		return 0, err
	}
	for i := range int64(slowClients) {
		body, err := p.ask(http.DefaultClient, http.MethodGet, r, http.StatusOK)
		if err != nil {
			return 0, err
		}
		defer body.Close()
		if err := r.compare(body, 0, 1+i*r.size*3/4/slowClients); err != nil {
			return 0, err
		}
	}
	time.Sleep(300 * time.Millisecond) // for the sockets to fill
	after, err := p.memory()
	return after - before, err
}
