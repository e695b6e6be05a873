package httpcache

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// pass sends a request to the origin as it is. reason is the fwd of Cache-Status.
func (t *Transport) pass(q *query, reason string) (*http.Response, error) {
	if reason == "miss" {
		t.counters.misses.Add(1)
	} else {
		t.counters.bypasses.Add(1)
	}
	if q.wishes.onlyIfCached && reason != "method" {
		closeBody(q.req)
		resp := newResponse(q.req, http.StatusGatewayTimeout, http.Header{"Cache-Status": {cacheName + "; detail=only-if-cached"}})
		setText(resp, "the response is not cached")
		return resp, nil
	}
	resp, err := t.send(q.req)
	if err != nil {
		return nil, err
	}
	resp.Header.Add("Cache-Status", fmt.Sprintf("%s; fwd=%s; fwd-status=%d", cacheName, reason, resp.StatusCode))
	return resp, nil
}

// write passes on a request with any method but GET and HEAD, and purges what it may have changed (RFC 9111, section 4.4).
// It does so before the client hears of its write, so that the client's next read sees it.
func (t *Transport) write(q *query) (*http.Response, error) {
	resp, err := t.pass(q, "method")
	isSafe := q.method == http.MethodOptions || q.method == http.MethodTrace
	if err != nil || isSafe || resp.StatusCode >= http.StatusBadRequest {
		return resp, err
	}
	urls := []string{q.key}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if key, ok := t.keyOfReference(q.req, resp.Header.Get(name)); ok && !slices.Contains(urls, key) {
			urls = append(urls, key)
		}
	}
	if err := t.Cache().Delete(context.WithoutCancel(q.req.Context()), t.keysToPurge(urls...)...); err != nil {
		t.log.Error("httpcache: a write to the origin was not fully purged", "path", pathOf(q.key), "error", err)
	}
	return resp, nil
}

// pathOf leaves out a key's query, which may hold a secret.
func pathOf(key string) string {
	path, _, _ := strings.Cut(key, "?")
	return path
}

// keyOfReference returns the key of a URL that the response to req names, or false if it is another site's.
func (t *Transport) keyOfReference(req *http.Request, reference string) (string, bool) {
	base := req.URL
	if t.opts.Gateway && strings.HasPrefix(req.RequestURI, "/") {
		parsed, err := url.ParseRequestURI(req.RequestURI)
		if err != nil {
			return "", false
		}
		base = parsed
	}
	u, err := base.Parse(reference)
	if err != nil || reference == "" || u.Opaque != "" {
		return "", false
	}
	site := stored.Site(u.Scheme, u.Host)
	isNamed := func(host string) bool { return site == stored.Site(u.Scheme, host) }
	if t.opts.Gateway {
		// A gateway cannot know the scheme that its clients use.
		ok := u.Host == "" || isNamed(req.Host) || isNamed(req.URL.Host) || isNamed(req.Header.Get("X-Forwarded-Host"))
		return t.keyOf(&http.Request{URL: u}), ok
	}
	ok := strings.EqualFold(u.Scheme, base.Scheme) && (isNamed(base.Host) || isNamed(req.Host))
	u.Host = base.Host
	return t.keyOf(&http.Request{URL: u, Host: req.Host}), ok
}

// keysToPurge returns the keys from which every response for some URLs is reached.
func (t *Transport) keysToPurge(urlKeys ...string) (keys [][]byte) {
	for _, key := range urlKeys {
		if len(key) > stored.MaxTargetBytes {
			continue // it was never cached
		}
		keys = append(keys, stored.Keys(key)...)
		if t.opts.Private {
			keys = append(keys, []byte(stored.SubKey(key, privateKey)))
		}
	}
	return keys
}
