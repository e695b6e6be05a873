package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// NewRequest returns a GET for a Gateway, from a client that takes the given encoding.
func NewRequest(ctx context.Context, target, encoding string) *http.Request {
	req := &http.Request{Method: http.MethodGet, RequestURI: target, URL: &url.URL{}, Header: http.Header{"Accept-Encoding": {encoding}}}
	return req.WithContext(ctx)
}

// Preload makes a request for path, with its query and with or without its first slash, a hit for a [Handler],
// whichever encoding the client wants. It returns the size of the bodies that are now cached.
// The error for a 404 or 410 wraps [readthrough.ErrNotFound].
func Preload(ctx context.Context, t *httpcache.Transport, path []byte) (int64, error) {
	return eachEncoding(ctx, string(path), t.RoundTrip, func(req *http.Request, resp *http.Response) (int64, error) {
		if err := whyNotCached(resp); err != nil {
			return 0, err
		}
		n, err := io.Copy(io.Discard, resp.Body)
		if err == nil && resp.ContentLength < 0 && !holds(t, req) {
			return 0, fmt.Errorf("%w: the body's %d bytes are over the limit", readthrough.ErrValueTooLarge, n)
		}
		return n, err
	})
}

// IsHeld reports whether the cache has all that Preload loaded for path.
func IsHeld(ctx context.Context, t *httpcache.Transport, path []byte) bool {
	_, err := eachEncoding(ctx, string(path), t.Peek, func(*http.Request, *http.Response) (int64, error) { return 0, nil })
	return err == nil
}

func holds(t *httpcache.Transport, req *http.Request) bool {
	_ = t.Cache().Sync(req.Context()) // which waits for the last chunk; the caller's own Sync reports a sick disk
	resp, err := t.Peek(req)
	if err == nil {
		resp.Body.Close()
	}
	return err == nil
}

// eachEncoding gets the response for path, and again in the other encoding if it varies. It sums what use returns for them.
func eachEncoding(ctx context.Context, path string, get stored.SendFunc, use func(*http.Request, *http.Response) (int64, error)) (int64, error) {
	target := stored.EscapeTarget("/" + strings.TrimPrefix(path, "/"))
	if len(target) > stored.MaxTargetBytes {
		return 0, fmt.Errorf("%w: the path and query are over %d bytes", readthrough.ErrKeyTooLarge, stored.MaxTargetBytes)
	}
	var total int64
	for _, encoding := range [...]string{stored.Identity, stored.Gzip} {
		req := NewRequest(ctx, target, encoding)
		resp, err := get(req)
		if err != nil {
			return total, err
		}
		n, err := use(req, resp)
		resp.Body.Close()
		total += n
		if err != nil || !variesByEncoding(resp.Header) {
			return total, err
		}
	}
	return total, nil
}

func variesByEncoding(h http.Header) bool {
	isEncoding := func(name string) bool { return strings.EqualFold(name, "Accept-Encoding") }
	return h["Content-Encoding"] != nil || slices.ContainsFunc(slices.Collect(stored.List(h, "Vary")), isEncoding)
}

func whyNotCached(resp *http.Response) error {
	cacheStatus := ourCacheStatus(resp.Header)
	result, policy := resultIn(cacheStatus), stored.ParsePolicy(resp.Header)
	answered := fmt.Errorf("the origin answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	switch {
	case resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusGone:
		return fmt.Errorf("%w: %w", readthrough.ErrNotFound, answered)
	case result == Stale:
		return errors.New("the origin failed, and the stale copy stays")
	case result == Hit || result == Partial || strings.Contains(cacheStatus, "; stored") || strings.Contains(cacheStatus, "; collapsed"):
		return nil
	case resp.StatusCode >= http.StatusMultipleChoices:
		return answered
	case strings.Contains(cacheStatus, "; detail=too-large"):
		return fmt.Errorf("%w: the body is over the limit that --max-value or --capacity sets", readthrough.ErrValueTooLarge)
	case policy == (stored.Policy{}) && resp.Header["Set-Cookie"] == nil && resp.StatusCode == http.StatusOK && !stored.HasValidator(resp.Header):
		return errors.New("not cacheable: the response states no lifetime, and --ttl gives it none")
	}
	return errors.New("not cacheable, by the origin's headers")
}
