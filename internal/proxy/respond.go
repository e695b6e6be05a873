package proxy

import (
	"bytes"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// cacheName names us in Cache-Status and Via.
const cacheName = "readthrough"

// writeEntry answers r with a response that is whole and in memory.
func writeEntry(w http.ResponseWriter, r *http.Request, out *outcome) {
	h := w.Header()
	status := httpcache.ParseHead(out.Metadata, h).Status
	h["Age"] = []string{strconv.FormatInt(int64(out.Age/time.Second), 10)}
	h["Cache-Status"] = append(h["Cache-Status"], out.cacheStatus())
	keepUntyped(h)
	if status == http.StatusOK {
		if isConditional(r) {
			serveContent(w, r, bytes.NewReader(out.Value))
			return
		}
		h["Accept-Ranges"] = []string{"bytes"}
	}
	h["Content-Length"] = []string{strconv.Itoa(len(out.Value))}
	w.WriteHeader(status)
	_, _ = w.Write(out.Value) // an error means that the client has left
}

// keepUntyped stops net/http from guessing a type that the origin did not give.
func keepUntyped(h http.Header) {
	if h["Content-Type"] == nil {
		h["Content-Type"] = nil
	}
}

func isConditional(r *http.Request) bool {
	for _, name := range conditions {
		if r.Header[name] != nil {
			return true
		}
	}
	return false
}

// serveContent applies r's conditions and ranges to a 200 whose header is already in w.
func serveContent(w http.ResponseWriter, r *http.Request, body io.ReadSeeker) {
	modified, _ := http.ParseTime(w.Header().Get("Last-Modified")) // the zero time stands for none
	http.ServeContent(w, r, "", modified, body)
}

// isFallback reports whether a stale copy stands in for a load that failed, as it does past its
// stale-while-revalidate window.
func (o *outcome) isFallback() bool {
	return o.Source != readthrough.FromStore && o.Stale && o.Age-max(o.TTL, 0) >= o.StaleWhileRevalidate
}

// cacheStatus returns our member of Cache-Status (RFC 9211).
func (o *outcome) cacheStatus() string { return string(o.appendCacheStatus(nil)) }

func (o *outcome) appendCacheStatus(b []byte) []byte {
	b = append(b, cacheName...)
	cached := o.err == nil && o.Source != readthrough.FromStore
	hit := cached && !o.isFallback()
	switch {
	case hit:
		b = append(b, "; hit"...)
	case cached || o.refresh:
		b = append(b, "; fwd=stale"...)
	case o.varyMiss:
		b = append(b, "; fwd=vary-miss"...)
	default:
		b = append(b, "; fwd=uri-miss"...)
	}
	if !hit && o.status != 0 {
		b = strconv.AppendInt(append(b, "; fwd-status="...), int64(o.status), 10)
	}
	if !hit && o.stored {
		b = append(b, "; stored"...)
	}
	if o.Collapsed {
		b = append(b, "; collapsed"...)
	}
	if (cached || o.stored) && o.TTL != readthrough.Forever {
		b = strconv.AppendInt(append(b, "; ttl="...), int64(max(o.TTL, 0)/time.Second-o.Age/time.Second), 10)
	}
	if cached {
		b = append(append(b, "; detail="...), o.Source.String()...)
	}
	return b
}
