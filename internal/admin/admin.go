// Package admin is the admin API of "readthrough serve": the API of bigcache's server, a purge by prefix,
// metrics and a health check.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/httpcache"
	stored "github.com/readthrough/readthrough/internal/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

// A Handler serves the API. Its exported fields are set before the first request.
type Handler struct {
	Cache   httpcache.Cache
	Fleet   *fleet.Cache // the node under Cache, if it is one
	Metrics http.Handler
	Log     *slog.Logger

	// Proxy is the Gateway whose cache this is, if it is a proxy's. A key is then a path and query, written as the proxy's
	// clients write them. Otherwise it is the decoded path, as in bigcache.
	Proxy *httpcache.Transport

	// TTL is the lifetime of a value that is put. With 0 it has no end.
	TTL time.Duration

	// Token is the bearer token. With none, only requests to a loopback name are served.
	Token string

	deleteHits, deleteMisses atomic.Int64
}

const (
	cachePath  = "/api/v1/cache/"
	prefixPath = "/api/v1/prefix/"
)

// ServeHTTP routes by hand, since a ServeMux would redirect keys that hold "//" or "..".
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	target := proxy.Target(r)
	switch {
	case r.URL.Path == "/healthz":
		if allow(w, r, http.MethodGet, http.MethodHead) {
			fmt.Fprintln(w, "ok")
		}
	case !h.authorize(w, r):
	case strings.HasPrefix(target, cachePath):
		if allow(w, r, http.MethodGet, http.MethodHead, http.MethodPut, http.MethodDelete) {
			h.respond(w, r, h.serveKey(w, r, h.keys(r, cachePath)))
		}
	case strings.HasPrefix(target, prefixPath):
		if allow(w, r, http.MethodDelete) {
			h.respond(w, r, h.purge(r, target[len(prefixPath):]))
		}
	case r.URL.Path == "/api/v1/stats":
		if allow(w, r, http.MethodGet, http.MethodHead) {
			h.serveStats(w)
		}
	case r.URL.Path == "/metrics":
		if allow(w, r, http.MethodGet, http.MethodHead) {
			h.Metrics.ServeHTTP(w, r)
		}
	default:
		http.Error(w, "no such endpoint: try "+cachePath+"KEY or /api/v1/stats", http.StatusNotFound)
	}
}

// allow reports whether r has one of methods, and refuses it if not.
func allow(w http.ResponseWriter, r *http.Request, methods ...string) bool {
	if slices.Contains(methods, r.Method) {
		return true
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
	return false
}

// authorize reports whether r may go on, and refuses it if not.
func (h *Handler) authorize(w http.ResponseWriter, r *http.Request) bool {
	if h.Token == "" {
		// A web page can point its own name at 127.0.0.1, and so reach us through a visitor's browser.
		host := (&url.URL{Host: r.Host}).Hostname()
		addr, _ := netip.ParseAddr(host)
		if host == "" || strings.EqualFold(host, "localhost") || addr.IsLoopback() {
			return true
		}
		http.Error(w, "with no admin token, Host must be localhost or a loopback address", http.StatusForbidden)
		return false
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(h.Token)) // of one length
	if strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], want[:]) == 1 {
		return true
	}
	w.Header().Set("WWW-Authenticate", "Bearer")
	http.Error(w, "a valid bearer token is required", http.StatusUnauthorized)
	return false
}

// keys returns the key that r names after route, and then those of its variants.
func (h *Handler) keys(r *http.Request, route string) [][]byte {
	if h.Proxy != nil {
		return stored.Keys(stored.Key(targetAfter(r, route)))
	}
	return [][]byte{[]byte(strings.TrimPrefix(r.URL.Path, route))}
}

func targetAfter(r *http.Request, route string) string {
	return "/" + strings.TrimPrefix(proxy.Target(r), route)
}

var errBadBody = errors.New("cannot read the request's body")

// respond answers a request that ended in err. After nil there is nothing to add.
func (h *Handler) respond(w http.ResponseWriter, r *http.Request, err error) {
	status := http.StatusInternalServerError
	switch {
	case err == nil:
		return
	case errors.Is(err, readthrough.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, readthrough.ErrNoKey), errors.Is(err, errBadBody):
		status = http.StatusBadRequest
	case errors.Is(err, readthrough.ErrKeyTooLarge):
		status = http.StatusRequestURITooLong
	case errors.Is(err, readthrough.ErrValueTooLarge):
		status = http.StatusRequestEntityTooLarge
	case errors.Is(err, readthrough.ErrClosed), errors.Is(err, fleet.ErrUnpublished):
		status = http.StatusServiceUnavailable
	default:
		h.Log.Error("an admin request failed", "method", r.Method, "path", r.URL.Path, "error", err)
	}
	http.Error(w, err.Error(), status)
}

func (h *Handler) serveKey(w http.ResponseWriter, r *http.Request, keys [][]byte) error {
	if len(keys[0]) == 0 {
		return readthrough.ErrNoKey
	}
	if slices.ContainsFunc(keys, func(key []byte) bool { return len(key) > readthrough.MaxKeyBytes }) {
		return readthrough.ErrKeyTooLarge
	}
	switch r.Method {
	case http.MethodPut:
		return h.put(w, r, keys)
	case http.MethodDelete:
		return h.delete(r.Context(), keys)
	}
	return h.get(w, r, keys[0])
}

func (h *Handler) get(w http.ResponseWriter, r *http.Request, key []byte) error {
	if h.Proxy != nil {
		return h.getResponse(w, r)
	}
	res, err := h.Cache.Lookup(r.Context(), nil, key)
	if err != nil {
		return err
	}
	describeValue(w.Header(), int64(len(res.Value)))
	_, _ = w.Write(res.Value) // an error means that the client has left
	return nil
}

// getResponse never asks the origin. Of a response that varies, it gives the variant for r's own fields.
func (h *Handler) getResponse(w http.ResponseWriter, r *http.Request) error {
	peek := func(encoding string) (*http.Response, error) {
		req := proxy.NewRequest(r.Context(), targetAfter(r, cachePath), encoding)
		req.Host = r.Host
		for name, values := range r.Header {
			if name != "Authorization" && name != "Accept-Encoding" && name != "Range" && !strings.HasPrefix(name, "If-") {
				req.Header[name] = values
			}
		}
		return h.Proxy.Peek(req)
	}
	resp, err := peek(stored.Identity)
	if errors.Is(err, readthrough.ErrNotFound) {
		resp, err = peek(stored.Gzip)
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("%w: the cached response is a %d", readthrough.ErrNotFound, resp.StatusCode)
	}
	describeValue(w.Header(), resp.ContentLength)
	w.Header()["Content-Encoding"] = resp.Header["Content-Encoding"]
	if _, err := io.Copy(w, resp.Body); err != nil {
		panic(http.ErrAbortHandler) // so that the client cannot take a part for the whole
	}
	return nil
}

func describeValue(h http.Header, length int64) {
	// Never the value's own type: a cached page must not run with the admin API as its origin.
	h.Set("Content-Type", "application/octet-stream")
	h.Set("X-Content-Type-Options", "nosniff")
	if length >= 0 {
		h.Set("Content-Length", strconv.FormatInt(length, 10))
	}
}

func (h *Handler) put(w http.ResponseWriter, r *http.Request, keys [][]byte) error {
	value, err := readValue(w, r, h.Cache.MaxValueBytes())
	if err != nil {
		return err
	}
	entry := readthrough.Entry{Value: value, TTL: h.TTL}
	if h.Proxy != nil {
		head := stored.Head{Status: http.StatusOK, Header: http.Header{"Content-Type": r.Header["Content-Type"]}}
		entry.Metadata = head.Metadata()
	}
	// The new value goes first. It depends on no encoding, so from then on no read starts on a variant.
	err = h.Cache.SetEntry(r.Context(), keys[0], entry)
	if h.Proxy != nil {
		err = errors.Join(err, h.Cache.Delete(context.WithoutCancel(r.Context()), keys[1:]...))
	}
	if err == nil {
		w.WriteHeader(http.StatusCreated)
	}
	return err
}

func readValue(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	tooLarge := fmt.Errorf("%w: the limit is %d bytes", readthrough.ErrValueTooLarge, limit)
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	value, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", errBadBody, err)
	}
	return value, nil
}

// delete deletes even what is not held: a load of it may be in flight, or another node of a fleet may hold it.
func (h *Handler) delete(ctx context.Context, keys [][]byte) error {
	held := slices.ContainsFunc(keys, func(key []byte) bool {
		_, err := h.Cache.Peek(key) // which, unlike a read, sees a stale entry too
		return err == nil
	})
	if err := h.Cache.Delete(ctx, keys...); err != nil {
		return err
	}
	if !held {
		h.deleteMisses.Add(1)
		return readthrough.ErrNotFound
	}
	h.deleteHits.Add(1)
	return nil
}

// purge takes the prefix as it was sent. Behind a proxy, "/img/" is how to say "//img/", but is more likely to mean
// "/img/". No status could tell the caller that it purged the wrong one, so it purges both.
func (h *Handler) purge(r *http.Request, prefix string) (err error) {
	if prefix == "" || h.Proxy != nil && prefix == "/" {
		return h.Cache.Empty(r.Context())
	}
	if h.Proxy != nil && prefix[0] == '/' {
		err = h.Cache.DeletePrefix(r.Context(), []byte(stored.Key(prefix)))
	}
	return errors.Join(err, h.Cache.DeletePrefix(r.Context(), h.keys(r, prefixPath)[0]))
}

func (h *Handler) serveStats(w http.ResponseWriter) {
	var link *fleet.LinkStats
	if h.Fleet != nil {
		link = new(h.Fleet.LinkStats())
	}
	var requests *httpcache.Stats
	if h.Proxy != nil {
		requests = new(h.Proxy.Stats())
	}
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	_ = json.NewEncoder(w).Encode(struct { // an error means that the client has left
		readthrough.Stats
		DeleteHits   int64 `json:"delete_hits"`
		DeleteMisses int64 `json:"delete_misses"`
		Collisions   int64 `json:"collisions"` // bigcache's count of keys lost to another's hash, which cannot happen here

		Fleet *fleet.LinkStats `json:"fleet,omitempty"`
		Proxy *httpcache.Stats `json:"proxy,omitempty"`
	}{Stats: h.Cache.Stats(), DeleteHits: h.deleteHits.Load(), DeleteMisses: h.deleteMisses.Load(), Fleet: link, Proxy: requests})
}
