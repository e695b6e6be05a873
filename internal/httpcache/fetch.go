package httpcache

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
)

// ErrTooLarge means that a body is over the limit given to [Answer.ReadBody].
var ErrTooLarge = errors.New("body is over the limit")

// An Answer is the origin's response to a load. The caller closes its Body.
type Answer struct {
	*http.Response
	Policy

	// NotModified means that the stored response still holds. StatusCode and Header are then that response's,
	// brought up to date.
	NotModified bool

	sent time.Time
	age  time.Duration // at sent
}

// A SendFunc makes one request.
type SendFunc func(*http.Request) (*http.Response, error)

// Fetch sends the GET req for a shared cache. If stored is the metadata of an earlier response with a validator,
// the request is conditional on it. Fetch keeps req's header as it is.
func Fetch(send SendFunc, req *http.Request, stored []byte) (*Answer, error) {
	return Revalidate(send, req, ParseHead(stored, http.Header{}), func(a *Answer) bool {
		return !a.NoStore && a.Header["Set-Cookie"] == nil
	})
}

// Revalidate is Fetch for any cache. mayKeep is shown the old response as a 304 would renew it. If it refuses that,
// as it does one that is meant for a single client, the whole response is asked for. old's header may be changed.
func Revalidate(send SendFunc, req *http.Request, old Head, mayKeep func(*Answer) bool) (*Answer, error) {
	if old.Status == http.StatusOK && HasValidator(old.Header) {
		a, err := Send(send, conditional(req, old.Header))
		if err != nil || a.StatusCode != http.StatusNotModified {
			return a, err
		}
		if a.confirms(old.Header) {
			a.freshen(old)
			if mayKeep(a) {
				return a, nil
			}
		}
		a.Body.Close()
	}
	return Send(send, req)
}

// Send sends req as it is, and gives the response a Date if it has none.
func Send(send SendFunc, req *http.Request) (*Answer, error) {
	sent := time.Now()
	resp, err := send(req) //nolint:bodyclose // the Answer owns it
	if err != nil {
		return nil, err
	}
	if ParseDate(resp.Header.Get("Date")).IsZero() {
		resp.Header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	}
	return &Answer{Response: resp, Policy: ParsePolicy(resp.Header), sent: sent, age: ageAtRequest(resp.Header, sent)}, nil
}

// HasValidator reports whether a response can be revalidated.
func HasValidator(h http.Header) bool { return h.Get("Etag") != "" || h.Get("Last-Modified") != "" }

func conditional(req *http.Request, stored http.Header) *http.Request {
	req = req.Clone(req.Context())
	if etag := stored.Get("Etag"); etag != "" {
		// Alone, for some servers let a matching date, good to a second only, overrule the tag.
		req.Header.Set("If-None-Match", etag)
	} else {
		req.Header.Set("If-Modified-Since", stored.Get("Last-Modified"))
	}
	return req
}

// confirms reports whether a 304 speaks of the stored response, and not of another version or variant.
func (a *Answer) confirms(stored http.Header) bool {
	if vary := strings.Join(a.Header["Vary"], ", "); vary != "" && !strings.EqualFold(vary, strings.Join(stored["Vary"], ", ")) {
		return false
	}
	// A 304 cannot correct an encoding. Some servers name a wrong one in every 304, but then the date stays.
	differs := func(name string) bool {
		_, stated := a.Header[name]
		return stated && a.Header.Get(name) != stored.Get(name)
	}
	if differs("Content-Encoding") && differs("Last-Modified") {
		return false
	}
	for _, name := range [...]string{"Etag", "Last-Modified"} {
		was, is := stored.Get(name), a.Header.Get(name)
		if was != "" && is != "" {
			return strings.TrimPrefix(was, "W/") == strings.TrimPrefix(is, "W/")
		}
	}
	return true
}

// freshen lays a 304's fields over the stored ones (RFC 9111, section 3.2), but for those that describe
// the stored bytes. A field with no values is removed.
func (a *Answer) freshen(old Head) {
	for _, name := range [...]string{"Content-Encoding", "Content-Range", "Content-Digest", "Content-Md5", "Etag"} {
		delete(a.Header, name)
	}
	RemoveHopByHop(a.Header)
	maps.Copy(old.Header, a.Header)
	maps.DeleteFunc(old.Header, func(_ string, values []string) bool { return len(values) == 0 })
	a.NotModified, a.StatusCode, a.Header, a.Policy = true, old.Status, old.Header, ParsePolicy(old.Header)
}

// Entry returns the answer's metadata, lifetimes and present age. See [Head] for variant.
func (a *Answer) Entry(variant string) readthrough.Entry {
	return readthrough.Entry{
		Metadata:             Head{Status: a.StatusCode, Variant: variant, Header: a.Header}.Metadata(),
		Age:                  a.age + time.Since(a.sent),
		TTL:                  a.TTL,
		StaleWhileRevalidate: a.StaleWhileRevalidate,
		StaleIfError:         a.StaleIfError,
	}
}

// ReadBody returns the whole body, which is never nil. After [ErrTooLarge], Body still gives all of it.
// If Content-Length says that it is too large, none of it has been read.
func (a *Answer) ReadBody(limit int64) ([]byte, error) {
	if a.ContentLength > limit {
		return nil, ErrTooLarge
	}
	// The room is taken on trust only up to a point: a length costs the origin nothing to claim.
	const trusted = 4 << 20
	buf := bytes.NewBuffer(make([]byte, 0, min(max(a.ContentLength, 0), trusted)+bytes.MinRead))
	n, err := buf.ReadFrom(io.LimitReader(a.Body, max(limit, limit+1))) // limit+1 may overflow
	switch {
	case err != nil:
		return nil, fmt.Errorf("body cut short after %d bytes: %w", n, err)
	case n > limit:
		a.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(buf, a.Body), a.Body}
		return nil, ErrTooLarge
	case n < a.ContentLength: // net/http's own transport has said so already
		return nil, fmt.Errorf("body cut short after %d bytes: %w", n, io.ErrUnexpectedEOF)
	}
	return buf.Bytes(), nil
}
