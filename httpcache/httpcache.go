// Package httpcache is an [http.RoundTripper] with a persistent cache of bounded size. It follows RFC 9111.
//
//	transport, err := httpcache.Open(dir, nil, nil)
//	// ...
//	defer transport.Close()
//	client := &http.Client{Transport: transport}
//
// Requests for one URL share one request to the origin. A body of any size is handed on as it arrives, and a large one
// is cached in chunks, so memory does not grow with it and a range fetches only its part. Each response has a
// Cache-Status field (RFC 9211) that says how it was answered. docs/http.md has all the rules.
package httpcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"sync"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// Options configure a Transport. The zero value gives a shared cache of 1 GiB.
type Options struct {
	// These are as for any cache, with these differences:
	//
	//   - TTL is the lifetime of a 200, 203 or 204 that states none, and NotFoundTTL that of a 404 or 410.
	//     Where they are 0, it is a tenth of the time since Last-Modified, and at most a day; with Conservative there is none.
	//   - The two stale windows are for a response that neither states nor forbids them.
	//   - MaxValueBytes does not limit a body, since a large one is cut into chunks: MaxBodyBytes does.
	//   - LoadTimeout bounds the wait for a response's header, and by default is five minutes. A body may take
	//     any time while it moves.
	readthrough.Options

	// MaxBodyBytes is the largest body that is cached. It is at most a quarter of the capacity. By default there is
	// no limit if the origin serves ranges and has a strong validator, and otherwise it is half the capacity.
	MaxBodyBytes int64

	// Private says that the client has one user. Responses that are marked private, or were sent for credentials,
	// are then kept too, apart for each credential. Do not open the directory without it later.
	Private bool

	// Conservative shares less than RFC 9111 allows, for a proxy that cannot trust its origin's headers or its clients.
	// A request with Authorization or a Cookie passes the cache by. A response with Set-Cookie is not kept, and nor is
	// an error but 404 and 410. There is no heuristic lifetime, and no stale answer outside the stale windows.
	// CDN-Cache-Control is ignored, and so is every directive of a request but no-store.
	Conservative bool

	// IgnoreCookies names the cookies that make no difference to a response, with patterns as for [path.Match].
	// A request that has only those counts as one with none. They are still sent to the origin.
	IgnoreCookies []string

	// Vary names fields of a request by which every response is taken to vary, whether or not it says so.
	// "Host" stands for [http.Request.Host].
	Vary []string

	// Gateway says that the Transport stands in front of one origin, as in a reverse proxy. A URL is then only its path
	// and query, taken from [http.Request.RequestURI] where that is set.
	Gateway bool

	// OpenCache, if set, takes the place of [readthrough.Open]. It is for a function that calls fleet.Open with
	// the same arguments, so that the Transport shares loads and purges with others.
	OpenCache func(dir string, store readthrough.Store, opts *readthrough.Options) (Cache, error)
}

const (
	// maxEntryBytes is the largest body that is kept in its response's own entry. It is what a fleet shares by default.
	maxEntryBytes = 1 << 20

	defaultLoadTimeout = 5 * time.Minute
	defaultMaxLoads    = 256
)

// A Transport answers requests from a cache, and sends the others on. It is safe for concurrent use.
type Transport struct {
	// A Transport reads through a readthrough.Cache, whose Store makes the requests: see load. A response that may be shared
	// becomes an entry, with its status and header as the metadata. The load returns once it has the header and a body
	// that is small and quick. Any other body goes on to package chunks, and the entry only names it.
	// A response that cannot be shared goes to the request that started the load: see exchange.

	next http.RoundTripper
	opts Options
	role stored.Role
	log  *slog.Logger

	cache  Cache              // local, or the fleet's node around it
	local  *readthrough.Cache // its writes stay on this node, and do not wait for the disk
	chunks *chunks.Store

	entryLimit int64 // of a body in its response's own entry
	wholeLimit int64 // of a body that cannot be fetched in parts
	bodyLimit  int64 // of any body

	passes    *passList
	listsMu   sync.Mutex    // held while a list of variants is rewritten
	fillSlots chan struct{} // a token for each download that no request waits for
	buffers   sync.Pool     // of *hitBuffer
	counters  counters

	closed context.Context
	close  context.CancelFunc
}

// Open opens the cache in dir, and creates it if need be. The Transport sends requests on to next, which is
// [http.DefaultTransport] if it is nil. opts may be nil. A directory that is in use gives [readthrough.ErrLocked].
//
// Credentials that next adds are not seen here, so all requests share what they fetch.
// Put a RoundTripper that adds a user's credentials in front of the Transport.
func Open(dir string, next http.RoundTripper, opts *Options) (*Transport, error) {
	t := &Transport{next: next, opts: *cmp.Or(opts, &Options{}), passes: newPassList()}
	if next == nil {
		t.next = http.DefaultTransport
	}
	if err := t.configure(); err != nil {
		return nil, fmt.Errorf("httpcache: %w", err)
	}
	if err := t.openCache(dir); err != nil {
		return nil, err
	}

	var err error
	t.chunks, err = chunks.New(t.local, chunks.Config{
		StallTimeout: max(t.opts.LoadTimeout, time.Minute), MaxRequests: t.opts.MaxLoads, Logger: t.log,
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("httpcache: %w", err), t.cache.Close())
	}
	t.setLimits()
	t.fillSlots = make(chan struct{}, t.opts.MaxLoads)
	t.closed, t.close = context.WithCancel(context.Background())
	return t, nil
}

// configure checks the options that the cache will not see, and fills in the defaults.
func (t *Transport) configure() error {
	o := &t.opts
	switch {
	case o.TTL < 0 || o.NotFoundTTL < 0 || o.StaleWhileRevalidate < 0 || o.StaleIfError < 0:
		return errors.New("TTL, NotFoundTTL, StaleWhileRevalidate and StaleIfError must not be negative")
	case o.MaxBodyBytes < 0:
		return fmt.Errorf("MaxBodyBytes is %d, and must not be negative", o.MaxBodyBytes)
	case o.Private && o.Conservative:
		return errors.New("a cache cannot be both Private and Conservative")
	case o.Private:
		t.role = stored.Private
	case !o.Conservative:
		t.role = stored.Targeted
	}
	for _, pattern := range o.IgnoreCookies {
		if _, err := path.Match(pattern, ""); err != nil {
			return fmt.Errorf("IgnoreCookies has %q: %w", pattern, err)
		}
	}
	names := o.Vary
	o.Vary = nil
	for _, name := range names {
		if !isFieldName(name) {
			return fmt.Errorf("%q in Vary is not the name of a field", name)
		}
		o.Vary = append(o.Vary, http.CanonicalHeaderKey(name))
	}
	o.LoadTimeout = cmp.Or(o.LoadTimeout, defaultLoadTimeout)
	o.MaxLoads = cmp.Or(o.MaxLoads, defaultMaxLoads)
	t.log = cmp.Or(o.Logger, slog.Default())
	return nil
}

func (t *Transport) openCache(dir string) (err error) {
	// Each entry states all its lifetimes. However small the limit on values, there is room for a chunk or an index.
	opts := t.opts.Options
	opts.TTL, opts.NotFoundTTL, opts.StaleWhileRevalidate, opts.StaleIfError = 0, 0, 0, 0
	if opts.MaxValueBytes > 0 {
		opts.MaxValueBytes = max(opts.MaxValueBytes, chunks.DefaultChunkBytes)
	}

	if t.opts.OpenCache == nil {
		opts.AsyncInvalidation = true // for the chunks; purgeable waits for the disk instead
		t.local, err = readthrough.Open(dir, store{t}, &opts)
		t.cache = t.local
		return err
	}
	t.cache, err = t.opts.OpenCache(dir, store{t}, &opts)
	if err == nil && t.local == nil {
		return errors.Join(errors.New("httpcache: OpenCache did not pass its Store to fleet.Open"), t.cache.Close())
	}
	return err
}

func (t *Transport) setLimits() {
	t.bodyLimit, t.wholeLimit = unlimited, t.local.Stats().Capacity/2
	if t.opts.MaxBodyBytes > 0 {
		t.bodyLimit = min(t.opts.MaxBodyBytes, t.local.Stats().Capacity/4)
		t.wholeLimit = t.bodyLimit
	}
	t.entryLimit = min(maxEntryBytes, t.bodyLimit, t.local.MaxValueBytes())
}

// RoundTrip implements [http.RoundTripper]. A successful request with an unsafe method, such as POST, purges its URL.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	q := t.newQuery(req)
	switch {
	case t.closed.Err() != nil:
		closeBody(req)
		return nil, readthrough.ErrClosed
	case q.method != http.MethodGet && q.method != http.MethodHead:
		return t.write(&q)
	case q.bypass:
		return t.pass(&q, "bypass")
	}
	closeBody(req)
	return t.answer(&q)
}

func closeBody(req *http.Request) {
	if req.Body != nil {
		req.Body.Close()
	}
}

// Peek returns the response that the cache holds for a GET, however stale, and never asks the origin.
// The error is [readthrough.ErrNotFound] if there is none, or if a part of its body is missing.
func (t *Transport) Peek(req *http.Request) (*http.Response, error) {
	q := t.newQuery(req)
	q.wishes = wishes{onlyIfCached: true}
	out := t.find(&q, (*Transport).peek, nil)
	resp, err := t.respond(&q, &out)
	if errors.Is(err, errPass) || errors.Is(err, errDropped) {
		return nil, readthrough.ErrNotFound
	}
	return resp, err
}

// Purge removes the responses for a URL, in all their variants. It is as final as [readthrough.Cache.Delete].
// A Gateway takes a path and query too.
func (t *Transport) Purge(ctx context.Context, rawURL string) error {
	u, err := url.Parse(rawURL)
	if err != nil {
		return fmt.Errorf("httpcache: purge: %w", err)
	}
	if u.Host == "" && !t.opts.Gateway {
		return fmt.Errorf("httpcache: purge: %q names no host", u.Redacted())
	}
	req := &http.Request{URL: u}
	if u.Scheme == "" {
		req.RequestURI = stored.EscapeTarget(rawURL)
	}
	return t.Cache().Delete(ctx, t.keysToPurge(t.keyOf(req))...)
}

// Close ends the downloads under way and closes the cache. Bodies that are being read from it then fail.
// A second call returns nil.
func (t *Transport) Close() error {
	t.close()
	t.chunks.Close()
	return t.cache.Close()
}

// CloseIdleConnections closes those of the next RoundTripper, if that has such a method.
func (t *Transport) CloseIdleConnections() {
	if next, ok := t.next.(interface{ CloseIdleConnections() }); ok {
		next.CloseIdleConnections()
	}
}
