package httpcache

import (
	"net/http"
	"strconv"
	"time"

	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// A hitBuffer is room for one response and its key.
type hitBuffer struct{ key, head, body []byte }

// WriteHit is for a server that writes HTTP/1.1 itself, and is much faster than RoundTrip. If req is a plain GET, and
// the cache has its response with a body that is small enough to be in one piece, WriteHit calls send with that response
// in wire form and returns true. Otherwise the request is for RoundTrip.
//
// send must not keep its arguments. req may be changed once WriteHit has returned.
func (t *Transport) WriteHit(req *http.Request, send func(head, body []byte)) bool {
	q := t.newQuery(req)
	if q.method != http.MethodGet || q.bypass || q.conditional || q.wishes != (wishes{}) {
		return false
	}
	buf, ok := t.buffers.Get().(*hitBuffer)
	if !ok {
		buf = new(hitBuffer)
	}
	defer t.buffers.Put(buf)

	out := t.find(&q, (*Transport).readHit, buf)
	if out.err != nil || out.reason != "" || len(out.Value) == 0 && stored.ParseHead(out.Metadata, nil).Chunks != nil {
		out.close()
		return false
	}
	if cap(out.Value) > cap(buf.body) && cap(out.Value) <= 2*maxEntryBytes {
		buf.body = out.Value[:0] // the read had to allocate it
	}

	b, status := stored.AppendHead(buf.head[:0], out.Metadata)
	b = strconv.AppendInt(append(b, "Age: "...), int64(out.Age/time.Second), 10)
	b = out.appendCacheStatus(append(b, "\r\nCache-Status: "...))
	if status == http.StatusOK {
		b = append(b, "\r\nAccept-Ranges: bytes"...)
	}
	if status == http.StatusNoContent {
		out.Value = nil // or the client would take it for the next response
	} else {
		b = strconv.AppendInt(append(b, "\r\nContent-Length: "...), int64(len(out.Value)), 10)
	}
	buf.head = append(b, "\r\n\r\n"...)
	t.counters.hits.Add(1)
	send(buf.head, out.Value)
	return true
}
