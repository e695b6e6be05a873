package httpcache

import (
	"io"
	"net/http"
	"sync/atomic"
)

// Stats are a Transport's figures since Open. [Transport.Cache] has those of the entries, of which one request may read several.
type Stats struct {
	Hits     int64 `json:"hits"`     // requests that were answered without waiting for the origin
	Misses   int64 `json:"misses"`   // those that waited for it, also for a revalidation or a part of a body
	Bypasses int64 `json:"bypasses"` // those that went to it because of their method or their fields

	OriginRequests int64 `json:"origin_requests"`
	OriginBytes    int64 `json:"origin_bytes"` // of the bodies that were read from the origin

	// A large body may be cached in part, so these count its bytes.
	ChunkBytesServed int64 `json:"chunk_bytes_served"`
	ChunkBytesCached int64 `json:"chunk_bytes_cached"` // the part of those that was in the cache when it was asked for
}

type counters struct {
	hits, misses, bypasses, originRequests, originBytes atomic.Int64
}

// Stats returns t's figures. It works after Close too.
func (t *Transport) Stats() Stats {
	c, chunks := &t.counters, t.chunks.Stats()
	return Stats{
		Hits: c.hits.Load(), Misses: c.misses.Load(), Bypasses: c.bypasses.Load(),
		OriginRequests: c.originRequests.Load(), OriginBytes: c.originBytes.Load(),
		ChunkBytesServed: chunks.ServedBytes, ChunkBytesCached: chunks.CachedBytes,
	}
}

// send makes every request to the origin.
func (t *Transport) send(req *http.Request) (*http.Response, error) {
	t.counters.originRequests.Add(1)
	resp, err := t.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	// Some RoundTrippers leave these out, as an http.Client lets them.
	if resp.Header == nil {
		resp.Header = http.Header{}
	}
	if resp.Body == nil {
		resp.Body = http.NoBody
	}
	if resp.Body == http.NoBody || resp.StatusCode == http.StatusSwitchingProtocols { // whose body is a connection
		return resp, nil
	}
	if resp.ContentLength == 0 && resp.Header["Content-Length"] == nil {
		resp.ContentLength = -1
	}
	resp.Body = countedBody{resp.Body, &t.counters.originBytes}
	return resp, nil
}

type countedBody struct {
	io.ReadCloser
	count *atomic.Int64
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.count.Add(int64(n))
	return n, err
}
