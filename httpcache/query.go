package httpcache

import (
	"cmp"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// A query is a request, and what its fields mean to the cache.
type query struct {
	req      *http.Request
	method   string
	key      string // the URL's
	encoding string // stored.Identity or stored.Gzip

	bypass      bool // the cache has no part in the answer
	conditional bool // it has one of conditionFields
	credentials bool // it has a field that may say who is asking
	authorized  bool // that field is Authorization
	wishes      wishes

	reloadKey string // the entry there must be revalidated, though the cache would serve it
}

// conditionFields are the fields of a request that ask for less than the whole response.
var conditionFields = [...]string{"If-None-Match", "If-Modified-Since", "Range", "If-Range", "If-Match", "If-Unmodified-Since"}

func (t *Transport) newQuery(req *http.Request) query {
	q := query{req: req, method: cmp.Or(req.Method, http.MethodGet), key: t.keyOf(req), encoding: stored.Identity}
	q.bypass = req.ContentLength != 0 || req.Body != nil && req.Body != http.NoBody || len(q.key) > stored.MaxTargetBytes
	hasCookie, hasWishes := false, false
	for name, values := range req.Header {
		switch name {
		case "Accept-Encoding":
			q.encoding = encodingFor(req.Header)
		case "Authorization":
			q.credentials, q.authorized = true, true
		case "Cookie":
			hasCookie = !t.ignoresCookies(values)
		case "Cache-Control", "Pragma":
			hasWishes = true
		case "Upgrade":
			q.bypass = true
		case "Range":
			q.conditional = true
			q.bypass = q.bypass || !isByteRange(req.Header.Get(name)) // only the origin knows its other units
		case "If-None-Match", "If-Modified-Since", "If-Range", "If-Match", "If-Unmodified-Since":
			q.conditional = true
		default:
			if isOrdinaryField(name) {
				continue
			}
			q.credentials = q.credentials || looksLikeCredential(name)
			// The origin sees a field that is put in the map as "authorization" or "X-API-Key", but no rule here would.
			q.bypass = q.bypass || name != http.CanonicalHeaderKey(name)
		}
	}
	q.credentials = q.credentials || hasCookie
	if hasWishes {
		q.wishes = parseWishes(req.Header)
		q.bypass = q.bypass || q.wishes.noStore
	}
	if t.opts.Conservative {
		q.bypass = q.bypass || q.authorized || hasCookie
		q.wishes = wishes{}
	}
	return q
}

// keyOf returns the key of req's URL.
func (t *Transport) keyOf(req *http.Request) string {
	if t.opts.Gateway && strings.HasPrefix(req.RequestURI, "/") {
		return stored.Key(req.RequestURI)
	}
	// A query may hold bytes that no URL can, and a space among them would make another URL's second key.
	target := stored.EscapeTarget(req.URL.RequestURI())
	if t.opts.Gateway {
		return stored.Key(target)
	}
	key := stored.Site(req.URL.Scheme, req.URL.Host)
	if req.Host != "" && !strings.EqualFold(req.Host, req.URL.Host) {
		key = stored.EscapeTarget(req.Host) + "@" + key // the server may have another site under that name
	}
	return key + target
}

// credentialWords are parts of the names of fields that say who is asking, such as X-Api-Key or Private-Token.
var credentialWords = []string{
	"auth", "key", "token", "secret", "session", "passw", "credential", "cookie", "jwt", "bearer", "signature", "assertion", "cert",
	"user",
}

// isOrdinaryField reports whether name is one of those that most requests have, and that are no credentials.
// A hit should not pay for a closer look at them.
func isOrdinaryField(name string) bool {
	switch name {
	case "Accept", "Accept-Language", "Connection", "User-Agent", "Referer", "Origin", "Priority", "Upgrade-Insecure-Requests",
		"Sec-Ch-Ua", "Sec-Ch-Ua-Mobile", "Sec-Ch-Ua-Platform", "Sec-Fetch-Dest", "Sec-Fetch-Mode", "Sec-Fetch-Site", "Sec-Fetch-User",
		"X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host":
		return true
	}
	return false
}

func looksLikeCredential(name string) bool {
	if isOrdinaryField(name) {
		return false
	}
	name = strings.ToLower(name)
	return slices.ContainsFunc(credentialWords, func(word string) bool { return strings.Contains(name, word) })
}

// ignoresCookies reports whether Options.IgnoreCookies names every cookie in the lines of a Cookie field.
func (t *Transport) ignoresCookies(lines []string) bool {
	for _, line := range lines {
		for cookie := range strings.SplitSeq(line, ";") {
			name, _, _ := strings.Cut(strings.TrimSpace(cookie), "=")
			matches := func(pattern string) bool {
				ok, _ := path.Match(pattern, name) // Open has checked the pattern
				return ok || pattern == "*"
			}
			if strings.TrimSpace(cookie) != "" && !slices.ContainsFunc(t.opts.IgnoreCookies, matches) {
				return false
			}
		}
	}
	return true
}

// encodingFor returns gzip if a request accepts it, and otherwise identity.
func encodingFor(h http.Header) string {
	encoding := stored.Identity
	for member := range stored.List(h, "Accept-Encoding") {
		name, weight, _ := strings.Cut(member, ";")
		name = strings.TrimSpace(name)
		accepted := stored.Identity
		if _, q, ok := strings.Cut(weight, "="); !ok || isPositive(q) {
			accepted = stored.Gzip
		}
		if strings.EqualFold(name, stored.Gzip) || strings.EqualFold(name, "x-gzip") {
			return accepted
		}
		if name == "*" {
			encoding = accepted
		}
	}
	return encoding
}

func isPositive(number string) bool {
	q, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	return err == nil && q > 0
}

// wishes are a request's directives (RFC 9111, section 5.2.1). The zero value asks for nothing.
type wishes struct {
	noStore, noCache, onlyIfCached bool

	limitsAge bool
	maxAge    time.Duration
	minFresh  time.Duration
	maxStale  time.Duration
}

func parseWishes(h http.Header) (w wishes) {
	if h["Cache-Control"] == nil {
		w.noCache = strings.EqualFold(h.Get("Pragma"), "no-cache")
	}
	for directive := range stored.List(h, "Cache-Control") {
		name, arg := stored.CutDirective(directive)
		switch name {
		case "no-store":
			w.noStore = true
		case "no-cache":
			w.noCache = true
		case "only-if-cached":
			w.onlyIfCached = true
		case "max-age":
			w.limitsAge, w.maxAge = true, stored.Seconds(arg)
		case "min-fresh":
			w.minFresh = stored.Seconds(arg)
		case "max-stale":
			w.maxStale = stored.Seconds(arg)
			if arg == "" {
				w.maxStale = readthrough.Forever
			}
		}
	}
	return w
}

// wantsFresh reports whether the client has asked for more than the origin's lifetime gives it.
func (w wishes) wantsFresh() bool { return w.noCache || w.limitsAge || w.minFresh > 0 }

// accept reports whether the client takes a stored response without a revalidation.
func (w wishes) accept(held *readthrough.Result, neverStale bool) bool {
	left := max(held.TTL, 0) - held.Age
	switch {
	case w.noCache, w.limitsAge && held.Age >= w.maxAge, w.minFresh > 0 && left < w.minFresh:
		return false
	case left > 0:
		return true
	case w.maxStale > 0:
		return !neverStale && -left <= w.maxStale
	}
	return !w.limitsAge && -left < held.StaleWhileRevalidate
}
