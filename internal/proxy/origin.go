package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// An Origin is the server behind the proxy, and the Store of its cache. Only a [Handler] and [Preload]
// can read through it.
type Origin struct {
	Base      *httpcache.Base
	Transport http.RoundTripper

	// StallTimeout is the longest wait for the next bytes of a body.
	StallTimeout time.Duration

	// The lifetimes of a response that states none; 0 is none. NotFoundTTL is for a 404 or 410.
	TTL, NotFoundTTL, StaleWhileRevalidate, StaleIfError time.Duration
}

// streamed is the metadata of an answer whose response went to the exchange.
const streamed = "streamed"

// A failure is a whole response with which the origin says that it has failed. To the cache it is an error,
// so that a stale copy can stand in for it, and all who wait for the load get it.
type failure struct{ entry readthrough.Entry }

func (f *failure) Error() string {
	return statusError(httpcache.ParseHead(f.entry.Metadata, nil).Status).Error()
}

// errPrivateFailure stands for a failure that went to the exchange.
var errPrivateFailure = errors.New("the origin failed, with a response that cannot be shared")

func statusError(status int) error {
	return fmt.Errorf("the origin answered %d %s", status, http.StatusText(status))
}

// Get implements [readthrough.Store]. The cache calls Load instead.
func (o *Origin) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := o.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

// Load implements [readthrough.Loader]. It returns as soon as it knows that a response must be streamed,
// so a long download holds no load slot and nobody waits behind it.
func (o *Origin) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	x, ok := ctx.Value(exchangeKey{}).(*exchange)
	if !ok {
		return readthrough.Response{}, errors.New("proxy: the read did not come from a Handler or Preload")
	}
	r := report{refresh: req.Refresh}
	defer func() { x.hand(r) }()

	// ctx ends when Load returns, so the request gets a context of its own, which a stream takes with it.
	fetchCtx, cancel := context.WithCancel(context.Background())
	detach := context.AfterFunc(ctx, cancel)

	// A key stays with the encoding that it holds, so that its validator applies.
	encoding := cmp.Or(httpcache.ParseHead(req.Metadata, nil).Variant, x.encoding)
	answer, err := httpcache.Fetch(o.RoundTrip, x.loadRequest(encoding).WithContext(fetchCtx), req.Metadata)
	if err != nil {
		return readthrough.Response{}, cmp.Or(ctx.Err(), err)
	}
	r.status = answer.StatusCode
	if answer.NotModified {
		r.status = http.StatusNotModified
	}
	// What a second key holds is a variant whatever its header says: some origins mark only the encoded form.
	if dependsOnEncoding(answer.Header) || string(req.Key) != Key(x.target) {
		r.variant = encoding
	}

	o.applyDefaults(answer)
	resp, err := read(answer, r.variant, x.limit)
	if resp.Unshareable && detach() {
		r.stream, r.tooLarge = answer.Response, shareable(answer)
		return resp, err
	}
	answer.Body.Close()
	if (resp.Unshareable || err != nil) && ctx.Err() != nil {
		return readthrough.Response{}, ctx.Err()
	}
	r.stored = err == nil && !resp.NoCache && len(resp.Metadata) <= readthrough.MaxMetadataBytes
	return resp, err
}

// applyDefaults leaves no lifetime of a's at 0.
func (o *Origin) applyDefaults(a *httpcache.Answer) {
	var ttl time.Duration
	if isValue(a.StatusCode) {
		ttl = o.TTL
		a.StaleWhileRevalidate = cmp.Or(a.StaleWhileRevalidate, o.StaleWhileRevalidate)
		a.StaleIfError = cmp.Or(a.StaleIfError, o.StaleIfError)
	} else if isAbsence(a.StatusCode) {
		ttl = o.NotFoundTTL
	}
	a.TTL = cmp.Or(a.TTL, ttl, readthrough.None)
	a.StaleWhileRevalidate = cmp.Or(a.StaleWhileRevalidate, readthrough.None)
	a.StaleIfError = cmp.Or(a.StaleIfError, readthrough.None)
}

// read makes the cache's answer of the origin's. If that is Unshareable, the body is left to be streamed.
func read(a *httpcache.Answer, variant string, limit int64) (readthrough.Response, error) {
	if a.NotModified {
		return readthrough.Response{Entry: a.Entry(variant), NotModified: true}, nil
	}
	if !shareable(a) {
		return stream(a)
	}
	body, err := a.ReadBody(limit)
	if errors.Is(err, httpcache.ErrTooLarge) {
		return stream(a)
	} else if err != nil {
		return readthrough.Response{}, err
	}
	entry := a.Entry(variant)
	entry.Value = body
	if isFailure(a.StatusCode) {
		return readthrough.Response{}, &failure{entry}
	}
	return readthrough.Response{Entry: entry, NoCache: !reusable(a)}, nil
}

func stream(a *httpcache.Answer) (resp readthrough.Response, err error) {
	if isFailure(a.StatusCode) {
		err = errPrivateFailure
	}
	resp.Value, resp.Metadata, resp.Unshareable = []byte{}, []byte(streamed), true
	return resp, err
}

// shareable reports whether a response may go to others than the client who asked.
func shareable(a *httpcache.Answer) bool {
	if a.NoStore || a.Header["Set-Cookie"] != nil || strings.HasPrefix(a.Header.Get("Content-Type"), "text/event-stream") {
		return false
	}
	for name := range httpcache.List(a.Header, "Vary") {
		if !strings.EqualFold(name, "Accept-Encoding") {
			return false
		}
	}
	if isValue(a.StatusCode) || isRedirect(a.StatusCode) {
		return reusable(a)
	}
	// These go to all who wait even when they are not kept, to spare an origin in trouble.
	return isAbsence(a.StatusCode) || isFailure(a.StatusCode)
}

// reusable reports whether a response could be of use to a later request.
func reusable(a *httpcache.Answer) bool {
	return a.TTL > 0 || a.StaleWhileRevalidate > 0 || a.StaleIfError > 0 ||
		a.StatusCode == http.StatusOK && httpcache.HasValidator(a.Header)
}

func isValue(status int) bool {
	return status == http.StatusOK || status == http.StatusNonAuthoritativeInfo || status == http.StatusNoContent
}

func isRedirect(status int) bool {
	return http.StatusMultipleChoices <= status && status <= http.StatusSeeOther ||
		status == http.StatusTemporaryRedirect || status == http.StatusPermanentRedirect
}

func isAbsence(status int) bool { return status == http.StatusNotFound || status == http.StatusGone }

// isFailure reports whether a status is an error in the sense of stale-if-error (RFC 5861, section 4).
func isFailure(status int) bool {
	return status == http.StatusInternalServerError || http.StatusBadGateway <= status && status <= http.StatusGatewayTimeout
}

// dependsOnEncoding takes an encoded body for proof, for some origins forget to send Vary with it.
func dependsOnEncoding(h http.Header) bool {
	for name := range httpcache.List(h, "Vary") {
		if strings.EqualFold(name, "Accept-Encoding") {
			return true
		}
	}
	return h.Get("Content-Encoding") != ""
}
