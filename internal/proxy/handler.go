// Package proxy is the caching reverse proxy of "readthrough serve".
//
// A [Handler] reads through a cache whose Store is an [Origin]. A response that may be shared becomes an entry,
// with its status and header as the metadata, whatever the status. Any other is streamed to the client whose
// read started the load: see [exchange].
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// A Cache is a [readthrough.Cache], or one that stands for it, whose Store is an [Origin].
type Cache interface {
	Lookup(ctx context.Context, dst, key []byte) (readthrough.Result, error)
	Contains(key []byte) bool
	Delete(ctx context.Context, keys ...[]byte) error
	MaxValueBytes() int64
}

// A Handler answers from the cache what may be shared, and passes the rest to the origin.
type Handler struct {
	cache   Cache
	hits    Cache // cache, as hitsOnly
	origin  *Origin
	maxBody int64
	log     *slog.Logger
	passes  *passList
	buffers sync.Pool // of *buffer
}

// A buffer is room for one response.
type buffer struct{ head, body []byte }

// keep takes over the room that a read had to allocate, unless it is so large that small bodies would waste it.
func (b *buffer) keep(out *outcome) {
	const maxPooledBytes = 4 << 20
	if cap(out.Value) > cap(b.body) && cap(out.Value) <= maxPooledBytes && out.failure == nil {
		b.body = out.Value[:0]
	}
}

// NewHandler returns a Handler for a cache whose Store is origin. It refuses a request whose body is over maxBody.
func NewHandler(cache Cache, origin *Origin, maxBody int64, log *slog.Logger) *Handler {
	return &Handler{
		cache: cache, hits: hitsOnly{cache}, origin: origin, maxBody: maxBody, log: log, passes: newPassList(),
		buffers: sync.Pool{New: func() any { return new(buffer) }},
	}
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch target := Target(r); {
	case !strings.HasPrefix(target, "/"):
		http.Error(w, "the request names no path", http.StatusBadRequest)
	case len(target) > MaxTargetBytes:
		http.Error(w, fmt.Sprintf("the path and query are over %d bytes", MaxTargetBytes), http.StatusRequestURITooLong)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		h.pass(w, r, target, "method")
	case isPrivate(r), h.origin.Base.IsLeftBy(target): // the latter is refused there, and is no failed load
		h.pass(w, r, target, "bypass")
	default:
		h.serve(w, r, target)
	}
}

// isPrivate reports whether the response to a GET could be for its client alone, going by the request.
func isPrivate(r *http.Request) bool {
	if r.Header["Authorization"] != nil || r.Header["Cookie"] != nil || r.ContentLength != 0 || mayUpgrade(r) {
		return true
	}
	return r.Header["Cache-Control"] != nil && httpcache.ParsePolicy(r.Header).NoStore
}

// mayUpgrade reports whether r has an Upgrade to pass on. Some clients offer h2c with every request. If the origin
// took it, their later requests would reach it unseen: past the cache, its purges and the base's path.
func mayUpgrade(r *http.Request) bool {
	offer := r.Header["Upgrade"]
	return offer != nil && !strings.Contains(strings.ToLower(offer[0]), "h2c")
}

// serve answers a GET or HEAD through the cache.
func (h *Handler) serve(w http.ResponseWriter, r *http.Request, target string) {
	claim, ok := h.passes.enter(target, r.Header["Range"] != nil)
	if !ok {
		h.pass(w, r, target, "miss")
		return
	}
	buf := h.buffers.Get().(*buffer)
	defer h.buffers.Put(buf)

	out := lookup(r.Context(), h.cache, r, target, buf.body)
	defer out.close()
	h.passes.leave(target, claim, out.unshared())
	buf.keep(&out)

	switch {
	case out.stream != nil:
		h.relay(w, r, target, &out)
	case out.unshared():
		h.pass(w, r, target, "miss") // the response went to another read
	case out.err != nil && out.failure == nil:
		h.fail(w, r, out.cacheStatus(), out.err)
	default:
		writeEntry(w, r, &out)
	}
}

// An outcome is what came of reading one URL through the cache. It may hold a stream, to be closed.
type outcome struct {
	readthrough.Result
	report
	err      error
	failure  *failure // if err is one; Entry is then the failure's, and others read it too
	varyMiss bool     // the URL's own key held the other encoding
}

// lookup reads the response to r from the URL's key, or else from the key of r's encoding.
func lookup(ctx context.Context, cache Cache, r *http.Request, target string, dst []byte) outcome {
	key, encoding := Key(target), encodingFor(r.Header)
	out := lookupKey(&exchange{Context: ctx, request: r, target: target, encoding: encoding}, cache, key, dst)
	variant := out.variant
	if out.stream == nil {
		variant = httpcache.ParseHead(out.Metadata, nil).Variant
	}
	if variant == "" || variant == encoding || out.failure != nil && variant == identity {
		return out
	}
	out.close()
	out = lookupKey(&exchange{Context: ctx, request: r, target: target, encoding: encoding}, cache, variantKey(key, encoding), dst)
	out.varyMiss = true
	return out
}

func lookupKey(x *exchange, cache Cache, key string, dst []byte) (out outcome) {
	x.limit = cache.MaxValueBytes()
	out.Result, out.err = cache.Lookup(x, dst, []byte(key))
	out.report = x.finish()
	if !out.unshared() {
		out.close() // a stale copy stands in for the stream, or the client has left
	}
	if f, ok := errors.AsType[*failure](out.err); ok {
		out.failure, out.Entry = f, f.entry
	}
	return out
}

// unshared reports whether the origin's response was one to be streamed.
func (o *outcome) unshared() bool {
	return string(o.Metadata) == streamed || errors.Is(o.err, errPrivateFailure)
}

// fail answers for an origin that gave no response. The cause is for the log: it may name hosts and paths.
func (h *Handler) fail(w http.ResponseWriter, r *http.Request, cacheStatus string, err error) {
	status, text := http.StatusBadGateway, "the origin failed"
	var timeout interface{ Timeout() bool }
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case r.Context().Err() != nil:
		panic(http.ErrAbortHandler) // to return would send a 200 to a client that has only stopped writing
	case errors.Is(err, httpcache.ErrOutsideBase):
		status, text = http.StatusBadRequest, "the path leaves the origin's"
	case tooLarge:
		status, text = http.StatusRequestEntityTooLarge, fmt.Sprintf("the request's body is over %d bytes", h.maxBody)
	case errors.Is(err, readthrough.ErrClosed):
		status, text = http.StatusServiceUnavailable, "shutting down"
	case errors.Is(err, context.DeadlineExceeded), errors.As(err, &timeout) && timeout.Timeout():
		status, text = http.StatusGatewayTimeout, "the origin timed out"
	}
	if status >= http.StatusInternalServerError {
		h.log.Warn(text, "method", r.Method, "path", r.URL.Path, "error", err)
	}
	w.Header().Set("Cache-Status", cacheStatus)
	http.Error(w, text, status)
}
