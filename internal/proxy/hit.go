package proxy

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// TryServe answers a GET for the whole of a cached response, as ServeHTTP would but in wire form.
// It makes the Handler a server.Shortcut.
func (h *Handler) TryServe(r *http.Request, send func(head, body []byte)) bool {
	target := r.RequestURI
	if !strings.HasPrefix(target, "/") || len(target) > MaxTargetBytes || isPrivate(r) || isConditional(r) {
		return false
	}
	buf := h.buffers.Get().(*buffer)
	defer h.buffers.Put(buf)
	out := lookup(r.Context(), h.hits, r, target, buf.body)
	if out.close(); out.err != nil || out.unshared() {
		return false
	}
	buf.keep(&out)

	b, status := httpcache.AppendHead(buf.head[:0], out.Metadata)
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
	send(buf.head, out.Value)
	return true
}

// hitsOnly leaves a miss uncounted and unloaded, for ServeHTTP. An entry that goes between its two calls
// is loaded all the same, which does no harm.
type hitsOnly struct{ Cache }

var errNoHit = errors.New("proxy: not a hit")

func (c hitsOnly) Lookup(ctx context.Context, dst, key []byte) (readthrough.Result, error) {
	if !c.Contains(key) {
		return readthrough.Result{}, errNoHit
	}
	return c.Cache.Lookup(ctx, dst, key)
}
