package httpcache

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// A verdict says who may have a response.
type verdict int

const (
	forOne     verdict = iota // only the request that it answers
	forWaiters                // also those that waited for the same load
	forAll                    // later ones too: it is stored
)

// judge decides who may have the origin's answer to q, and leaves none of the answer's lifetimes at 0.
func (t *Transport) judge(q *query, a *stored.Answer) verdict {
	d := stored.ParseDirectives(a.Header, t.role)
	status := a.StatusCode
	if status == http.StatusPartialContent {
		status = http.StatusOK // of which it is a part
	}
	a.Policy = t.withDefaults(d, status, a.Header)

	switch {
	case !t.mayShare(q, d, status, a.Header), t.isLeftZipped(q, a.Header):
		return forOne
	case t.mayStore(d, status) && isReusable(a, status):
		return forAll
	case (isAbsence(status) || isFailure(status)) && a.Header["Set-Cookie"] == nil:
		return forWaiters // to spare an origin in trouble
	}
	return forOne
}

func (t *Transport) mayShare(q *query, d stored.Directives, status int, h http.Header) bool {
	noStore := d.NoStore
	if d.MustUnderstand && !t.opts.Conservative {
		noStore = d.ForOneClient || http.StatusText(status) == ""
	}
	switch {
	case noStore, strings.HasPrefix(h.Get("Content-Type"), "text/event-stream"):
		return false
	case t.opts.Private:
		return true
	case h["Set-Cookie"] != nil && (t.opts.Conservative || d.TTL <= 0):
		return false
	}
	return suitsCredentials(q, d)
}

// isLeftZipped reports whether a response has gzip that q did not ask for, and that net/http would have undone
// but for q's range or named encoding. It would share its key with the plain requests, whose clients expect that done.
func (t *Transport) isLeftZipped(q *query, h http.Header) bool {
	isPlain := q.req.Header["Accept-Encoding"] == nil && q.req.Header["Range"] == nil
	return !t.opts.Gateway && !isPlain && q.encoding == stored.Identity && strings.EqualFold(h.Get("Content-Encoding"), stored.Gzip)
}

// suitsCredentials reports whether a shared cache may store a response for q, and answer q with one that it has stored.
// For a request with credentials, the origin itself must have said that the response can be used again.
func suitsCredentials(q *query, d stored.Directives) bool {
	return !q.credentials || d.TTL > 0 && (d.Authorized || !q.authorized)
}

// mayUse reports whether q may have a response that was loaded for another request.
func (t *Transport) mayUse(q *query, metadata []byte) bool {
	if !q.credentials || t.opts.Private {
		return true
	}
	h := stored.ParseHead(metadata, http.Header{}).Header
	return !isFromOrigin(h) || suitsCredentials(q, stored.ParseDirectives(h, t.role))
}

// isFromOrigin reports false for a value that was put in the cache for all to have. Every response that is loaded gets a Date.
func isFromOrigin(h http.Header) bool { return h["Date"] != nil }

func (t *Transport) mayStore(d stored.Directives, status int) bool {
	switch {
	case t.opts.Conservative:
		return isValue(status) || isRedirect(status) || isAbsence(status)
	case status < http.StatusOK, status == http.StatusNotModified,
		status == http.StatusPreconditionFailed, status == http.StatusRequestedRangeNotSatisfiable:
		return false // these answer something other than the URL
	}
	return d.TTL != 0 || d.Public || isCacheableByDefault(status)
}

// isReusable reports whether a response could be of use to a later request.
func isReusable(a *stored.Answer, status int) bool {
	return a.TTL > 0 || a.StaleWhileRevalidate > 0 || a.StaleIfError > 0 || status == http.StatusOK && stored.HasValidator(a.Header)
}

// withDefaults returns the lifetimes that a response states, and ours for the others.
func (t *Transport) withDefaults(d stored.Directives, status int, h http.Header) stored.Policy {
	p := d.Policy
	switch {
	case isValue(status):
		p.TTL = cmp.Or(p.TTL, t.opts.TTL)
		p.StaleWhileRevalidate = cmp.Or(p.StaleWhileRevalidate, t.opts.StaleWhileRevalidate)
		p.StaleIfError = cmp.Or(p.StaleIfError, t.opts.StaleIfError)
	case isAbsence(status):
		p.TTL = cmp.Or(p.TTL, t.opts.NotFoundTTL)
	}
	if p.TTL == 0 && !t.opts.Conservative && (d.Public || isCacheableByDefault(status)) {
		p.TTL = heuristicTTL(h)
	}
	p.TTL = cmp.Or(p.TTL, readthrough.None)
	p.StaleWhileRevalidate = cmp.Or(p.StaleWhileRevalidate, readthrough.None)
	p.StaleIfError = cmp.Or(p.StaleIfError, readthrough.None)
	return p
}

// heuristicTTL supposes that what has not changed for long will not change soon (RFC 9111, section 4.2.2).
func heuristicTTL(h http.Header) time.Duration {
	const longest = 24 * time.Hour
	modified := stored.ParseDate(h.Get("Last-Modified"))
	if modified.IsZero() {
		return 0
	}
	unchanged := stored.ParseDate(h.Get("Date")).Sub(modified)
	return max(0, min(unchanged/10, longest)).Truncate(time.Second)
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

// isCacheableByDefault reports whether a status may be given a heuristic lifetime (RFC 9110, section 15.1).
func isCacheableByDefault(status int) bool {
	switch status {
	case http.StatusMultipleChoices, http.StatusMovedPermanently, http.StatusPermanentRedirect,
		http.StatusMethodNotAllowed, http.StatusRequestURITooLong, http.StatusNotImplemented:
		return true
	}
	return isValue(status) || isAbsence(status)
}

// hasStrongValidator reports whether two responses that agree in their validators have the same bytes.
// A date will do if it is the only one, and the response was made in a later second (RFC 9110, section 8.8.2.2).
func hasStrongValidator(h http.Header) bool {
	if etag := h.Get("Etag"); etag != "" {
		return !strings.HasPrefix(etag, "W/")
	}
	modified := stored.ParseDate(h.Get("Last-Modified"))
	return !modified.IsZero() && modified.Before(stored.ParseDate(h.Get("Date")))
}
