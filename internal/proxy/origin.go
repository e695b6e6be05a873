package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// An Origin is the server behind the proxy, and the RoundTripper behind its cache.
type Origin struct {
	Base      *stored.Base
	Transport http.RoundTripper

	// StallTimeout is the longest wait for the next bytes of a body.
	StallTimeout time.Duration

	// PreserveHost sends the client's Host in place of the origin's own, and the scheme in X-Forwarded-Proto.
	PreserveHost bool

	// TrustForwarded passes on what a request says of the URL that its client used.
	TrustForwarded bool
}

// urlFields are the fields in which a proxy further out says what URL the client used.
var urlFields = []string{
	"X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-Proto", "X-Forwarded-Scheme", "X-Forwarded-Ssl",
}

// Vary returns the fields by which every response must be taken to vary. An origin builds pages from them and does not
// say so, which would let one client choose what is cached for all.
func (o *Origin) Vary() (fields []string) {
	if o.PreserveHost {
		fields = append(fields, "Host")
	}
	if o.TrustForwarded {
		fields = append(fields, urlFields...)
	}
	return fields
}

// RoundTrip sends a client's request to the origin. req.RequestURI is the client's path and query.
// The response's body may be closed during a Read, which that ends.
func (o *Origin) RoundTrip(req *http.Request) (*http.Response, error) {
	u, err := o.Base.URL(req.RequestURI)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(req.Context())
	req = req.Clone(ctx)
	req.URL, req.RequestURI = u, ""
	o.setForwarded(req)
	resp, err := o.Transport.RoundTrip(req)
	if err != nil {
		cancel(nil)
		return nil, err
	}
	if resp.StatusCode == http.StatusSwitchingProtocols && req.Header["Upgrade"] != nil {
		cancel(nil) // the body is now a connection, which the context no longer governs
		return resp, nil
	}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if target, ok := o.Base.TargetOf(resp.Header.Get(name)); ok {
			resp.Header.Set(name, target)
		}
	}
	if resp.Body != http.NoBody {
		resp.Body = &guardedBody{body: resp.Body, ctx: ctx, cancel: cancel, timeout: o.StallTimeout}
	} else {
		cancel(nil)
	}
	return resp, nil
}

// setForwarded tells the origin who asked. Of what the client says of the URL that it used, only the fields of Vary go on.
func (o *Origin) setForwarded(req *http.Request) {
	h := req.Header
	if h["Upgrade"] == nil {
		delete(h, "Connection") // which a request from the fast path still has
	}
	if h["User-Agent"] == nil {
		h.Set("User-Agent", "") // or net/http would send its own
	}
	for name := range h {
		describesURL := name == "Forwarded" || name == "X-Original-Url" || name == "X-Rewrite-Url" ||
			strings.HasPrefix(name, "X-Forwarded-") && name != "X-Forwarded-For"
		isTrusted := o.TrustForwarded && slices.Contains(urlFields, name)
		if describesURL && !isTrusted {
			delete(h, name)
		}
	}
	if client, _, err := net.SplitHostPort(req.RemoteAddr); err == nil {
		h.Set("X-Forwarded-For", strings.Join(append(h["X-Forwarded-For"], client), ", "))
	}
	h.Add("Via", "1.1 "+cacheName)

	switch {
	case !o.PreserveHost:
		req.Host = ""
	case h["X-Forwarded-Proto"] != nil:
	case req.TLS != nil:
		h.Set("X-Forwarded-Proto", "https")
	default:
		h.Set("X-Forwarded-Proto", "http")
	}
}

// A guardedBody gives up on an origin that stalls. Time spent between reads, on a slow client, does not count.
type guardedBody struct {
	body    io.ReadCloser
	ctx     context.Context // the request's
	cancel  context.CancelCauseFunc
	timeout time.Duration
}

var errStalled = fmt.Errorf("the origin stalled: %w", os.ErrDeadlineExceeded)

func (g *guardedBody) Read(p []byte) (int, error) {
	timer := time.AfterFunc(g.timeout, func() { g.cancel(errStalled) })
	defer timer.Stop()
	n, err := g.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && g.ctx.Err() != nil {
		err = context.Cause(g.ctx)
	}
	return n, err
}

func (g *guardedBody) Close() error {
	g.cancel(nil)
	return g.body.Close()
}
