// Package proxy is the caching reverse proxy of "readthrough serve".
//
// A [Handler] is an [httputil.ReverseProxy] on an [httpcache.Transport], which has all the rules of caching and sends
// its requests on to an [Origin]. A directory or a bucket is one more RoundTripper behind that.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// cacheName names us in Cache-Status and Via.
const cacheName = "readthrough"

// A Handler serves clients. Its exported fields are set before the first request.
type Handler struct {
	Transport *httpcache.Transport // a Gateway whose next RoundTripper is Origin
	Origin    *Origin
	MaxBody   int64 // of a request
	Log       *slog.Logger

	// Observers are told of each request once it has been answered. They must not keep the Event's Request.
	Observers []func(Event)

	buffers bufferPool
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	reply := &recorder{ResponseWriter: w}
	defer h.observe(r, reply, time.Now())

	switch target := Target(r); {
	case !strings.HasPrefix(target, "/"):
		http.Error(reply, "the request names no path", http.StatusBadRequest)
	case len(target) > stored.MaxTargetBytes:
		http.Error(reply, fmt.Sprintf("the path and query are over %d bytes", stored.MaxTargetBytes), http.StatusRequestURITooLong)
	case h.Origin.Base.IsLeftBy(target):
		http.Error(reply, "the path leaves the origin's", http.StatusBadRequest)
	case r.ContentLength > h.MaxBody:
		h.fail(reply, r, &http.MaxBytesError{Limit: h.MaxBody})
	default:
		r = r.WithContext(r.Context()) // a copy, since net/http goes by its own request's Body
		r.Body = http.MaxBytesReader(w, r.Body, h.MaxBody)
		h.proxy(reply, r, target)
	}
}

func (h *Handler) proxy(w *recorder, r *http.Request, target string) {
	var proxy httputil.ReverseProxy
	proxy = httputil.ReverseProxy{
		Transport:  h.Transport,
		BufferPool: &h.buffers,
		ErrorLog:   slog.NewLogLogger(h.Log.Handler(), slog.LevelWarn),
		Rewrite: func(pr *httputil.ProxyRequest) {
			pr.Out.RequestURI, pr.Out.URL = target, &url.URL{}
			if !mayUpgrade(r) {
				pr.Out.Header.Del("Connection")
				pr.Out.Header.Del("Upgrade")
			}
			// ReverseProxy has removed these, but it is for the Origin to say which go on.
			for _, name := range [...]string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values := r.Header[name]; values != nil {
					pr.Out.Header[name] = values
				}
			}
		},
		ModifyResponse: func(resp *http.Response) error {
			w.note(resp)
			w.Header()["Content-Type"] = nil // or net/http would guess one that the origin did not give
			if _, inMemory := resp.Body.(interface{ Len() int }); !inMemory && resp.Body != http.NoBody {
				proxy.FlushInterval = -1 // each piece as it comes, for the origin may be in no hurry
			}
			return nil
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { h.fail(w, r, err) },
	}
	proxy.ServeHTTP(w, r)
}

// TryServe answers a GET for the whole of a cached response, as ServeHTTP would but in wire form.
// It makes the Handler a server.Shortcut.
func (h *Handler) TryServe(r *http.Request, send func(head, body []byte)) bool {
	if !strings.HasPrefix(r.RequestURI, "/") {
		return false
	}
	if len(h.Observers) == 0 {
		return h.Transport.WriteHit(r, send)
	}
	event := Event{Request: r, Start: time.Now(), Result: Hit}
	isHit := h.Transport.WriteHit(r, func(head, body []byte) {
		event.Status, event.Bytes = statusIn(head), int64(len(body))
		send(head, body)
	})
	if isHit {
		h.tell(event)
	}
	return isHit
}

// Target returns r's path and query as the client sent them. It starts with a slash if there is a path.
func Target(r *http.Request) string {
	if r.URL.Scheme == "" || r.URL.Opaque != "" {
		return r.RequestURI
	}
	// The absolute form: whatever host it names, there is one origin.
	_, rest, _ := strings.Cut(r.RequestURI, "://")
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		return "/" + strings.TrimPrefix(rest[i:], "/")
	}
	return "/"
}

// mayUpgrade reports whether r has an Upgrade to pass on. Some clients offer h2c with every request. If the origin
// took it, their later requests would reach it unseen: past the cache, its purges and the base's path.
func mayUpgrade(r *http.Request) bool {
	offer := r.Header["Upgrade"]
	return offer != nil && !strings.Contains(strings.ToLower(offer[0]), "h2c")
}

// fail answers for an origin that gave no response. The cause is for the log: it may name hosts and paths.
func (h *Handler) fail(w *recorder, r *http.Request, err error) {
	status, text := http.StatusBadGateway, "the origin failed"
	var timeout interface{ Timeout() bool }
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case r.Context().Err() != nil:
		panic(http.ErrAbortHandler) // to return would send a 200 to a client that has only stopped writing
	case tooLarge:
		status, text = http.StatusRequestEntityTooLarge, fmt.Sprintf("the request's body is over %d bytes", h.MaxBody)
	case errors.Is(err, readthrough.ErrClosed):
		status, text = http.StatusServiceUnavailable, "shutting down"
	case errors.Is(err, context.DeadlineExceeded), errors.As(err, &timeout) && timeout.Timeout():
		status, text = http.StatusGatewayTimeout, "the origin timed out"
	}
	if status >= http.StatusInternalServerError {
		h.Log.Warn(text, "method", r.Method, "path", r.URL.Path, "error", err)
	}
	w.cacheStatus = cacheName + "; fwd=method"
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		w.cacheStatus = cacheName + "; fwd=miss"
	}
	w.Header().Set("Cache-Status", w.cacheStatus)
	http.Error(w, text, status)
}

// A bufferPool lends the buffers through which bodies are copied. Each client that is being sent a body holds one.
type bufferPool struct{ pool sync.Pool }

const copyBytes = 128 << 10

func (p *bufferPool) Get() []byte {
	if buf, ok := p.pool.Get().(*[copyBytes]byte); ok {
		return buf[:]
	}
	return make([]byte, copyBytes)
}

func (p *bufferPool) Put(buf []byte) { p.pool.Put((*[copyBytes]byte)(buf)) }
