// Package httpstore is a [readthrough.Store] that loads keys from a web server, and lets the server's headers
// say what is cached and for how long, as RFC 9111 and RFC 5861 have it for a shared cache.
//
// A key is a path and an optional query under the base URL, written as in a URL: "users/42?fields=name".
// Its escapes reach the server unchanged, and bytes that a URL cannot hold are escaped. Pass a name that may
// contain "?", "%" or "/" through [net/url.PathEscape].
package httpstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// ErrOutsideBase means that a key has a ".." segment, plain or escaped, by which it could leave the base URL's
// path. No request was made.
var ErrOutsideBase = httpcache.ErrOutsideBase

// A StatusError is a response that is neither a value nor absence: a redirect, a 403 or a 500, say.
type StatusError struct {
	StatusCode int
	Header     http.Header
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("status %d %s", e.StatusCode, http.StatusText(e.StatusCode))
}

// Options configures a Store. The zero value works.
type Options struct {
	// MaxBytes is the largest body that is read into memory; default 1 GiB. A larger one is an error that
	// wraps [readthrough.ErrValueTooLarge].
	MaxBytes int64
}

// A Store loads keys with GET requests. It is a [readthrough.Loader] and an object.Source, and safe for concurrent use.
type Store struct {
	client   http.Client
	base     *httpcache.Base
	maxBytes int64
}

// New returns a Store for the resources under baseURL. client and opts may be nil.
//
// Requests go through a copy of client that follows no redirects. Credentials that the client or baseURL adds
// are the Store's own: all readers of the cache share what they fetch.
func New(client *http.Client, baseURL string, opts *Options) (*Store, error) {
	base, err := httpcache.ParseBase(baseURL)
	if err != nil {
		return nil, fmt.Errorf("httpstore: base URL: %w", err)
	}
	maxBytes := cmp.Or(opts, &Options{}).MaxBytes
	if maxBytes < 0 {
		return nil, fmt.Errorf("httpstore: MaxBytes is %d: it must not be negative", maxBytes)
	}
	s := &Store{client: *cmp.Or(client, &http.Client{}), base: base, maxBytes: min(cmp.Or(maxBytes, 1<<30), math.MaxInt/2)}
	s.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return s, nil
}

// Header returns the response's header from the Metadata of a [readthrough.Result]. It lacks Accept-Ranges,
// Age, Content-Length, Set-Cookie and the fields that concern one connection.
func Header(metadata []byte) http.Header {
	return httpcache.ParseHead(metadata, http.Header{}).Header
}

// Get implements [readthrough.Store].
func (s *Store) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := s.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

// Load implements [readthrough.Loader]. A 200, 203 or 204 is a value, a 404 or 410 is [readthrough.ErrNotFound],
// and any other status is a [*StatusError].
func (s *Store) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	resp, err := s.load(ctx, req)
	if err != nil {
		err = fmt.Errorf("httpstore: key %.200q under %s: %w", req.Key, s.base, err)
	}
	return resp, err
}

func (s *Store) load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	var resp readthrough.Response
	u, err := s.base.URL(string(req.Key))
	if err != nil {
		return resp, err
	}
	get := &http.Request{Method: http.MethodGet, URL: u, Header: http.Header{}}
	answer, err := httpcache.Fetch(s.client.Do, get.WithContext(ctx), req.Metadata)
	if err != nil {
		return resp, err
	}
	defer answer.Body.Close()

	resp.Unshareable = answer.NoStore
	switch answer.StatusCode {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent:
		resp.NotModified = answer.NotModified
		if !resp.NotModified {
			resp.Value, err = answer.ReadBody(s.maxBytes)
		}
		if errors.Is(err, httpcache.ErrTooLarge) {
			err = fmt.Errorf("%w: the body is over MaxBytes, %d", readthrough.ErrValueTooLarge, s.maxBytes)
		}
		if err != nil {
			return resp, err
		}
	case http.StatusNotFound, http.StatusGone:
		drain(answer.Body)
		err = readthrough.ErrNotFound
	default:
		drain(answer.Body)
		return resp, &StatusError{StatusCode: answer.StatusCode, Header: answer.Header}
	}
	value := resp.Value
	resp.Entry = answer.Entry("")
	resp.Value = value
	return resp, err
}

// drain reads a short body to its end, so that its connection can be used again.
func drain(body io.Reader) { _, _ = io.CopyN(io.Discard, body, 16<<10) }
