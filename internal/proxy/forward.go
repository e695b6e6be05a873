package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/readthrough/readthrough/internal/httpcache"
)

// conditions are the fields of a request that ask for less than the whole response.
var conditions = [...]string{"If-None-Match", "If-Modified-Since", "Range", "If-Range", "If-Match", "If-Unmodified-Since"}

// loadRequest asks for the whole response. It has the rest of the client's header, so that a response which
// turns out to be for that client alone is the right one.
func (x *exchange) loadRequest(encoding string) *http.Request {
	h := x.request.Header.Clone()
	httpcache.RemoveHopByHop(h)
	for _, name := range conditions {
		delete(h, name)
	}
	delete(h, "Expect")
	h.Set("Accept-Encoding", encoding)
	setForwarded(h, x.request)
	return &http.Request{Method: http.MethodGet, URL: &url.URL{Opaque: x.target}, Header: h}
}

// setForwarded tells the origin who asked. What the client says of the URL that it used is dropped: an origin
// that built a page from it would let one client choose what is cached for all.
func setForwarded(h http.Header, from *http.Request) {
	for name := range h {
		if name == "Forwarded" || name == "X-Original-Url" || name == "X-Rewrite-Url" || strings.HasPrefix(name, "X-Forwarded-") {
			delete(h, name)
		}
	}
	if host, _, err := net.SplitHostPort(from.RemoteAddr); err == nil {
		h.Set("X-Forwarded-For", strings.Join(append(slices.Clip(from.Header["X-Forwarded-For"]), host), ", "))
	}
	h.Add("Via", "1.1 "+cacheName)
}

// RoundTrip sends req to the origin. req.URL.Opaque is the client's path and query.
// The response's body may be closed during a Read, which that ends.
func (o *Origin) RoundTrip(req *http.Request) (*http.Response, error) {
	u, err := o.Base.URL(req.URL.Opaque)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(req.Context())
	req = req.WithContext(ctx)
	req.URL, req.Host = u, ""
	resp, err := o.Transport.RoundTrip(req)
	if err != nil {
		cancel(nil)
		return nil, err
	}
	if resp.StatusCode == http.StatusSwitchingProtocols && req.Header["Upgrade"] != nil {
		cancel(nil) // the body is now a connection, which the context no longer governs
		return resp, nil
	}
	resp.Body = &guardedBody{body: resp.Body, ctx: ctx, cancel: cancel, timeout: o.StallTimeout}
	return resp, nil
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
