package httpcache

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// cacheName names us in Cache-Status.
const cacheName = "readthrough"

// respond makes the response to q of what was found for it.
func (t *Transport) respond(q *query, out *outcome) (*http.Response, error) {
	if out.err != nil {
		return nil, out.err
	}
	if out.stream != nil {
		return relay(q, out)
	}
	head := stored.ParseHead(out.Metadata, http.Header{})
	resp := newResponse(q.req, head.Status, head.Header)
	if err := t.setContent(resp, q, out, head); err != nil {
		return nil, err
	}
	if out.cookies != nil && out.Source == readthrough.FromStore {
		resp.Header["Set-Cookie"] = out.cookies
	}
	resp.Header.Set("Age", strconv.FormatInt(int64(out.Age/time.Second), 10))
	resp.Header.Add("Cache-Status", string(out.appendCacheStatus(nil)))
	return resp, nil
}

func newResponse(req *http.Request, status int, header http.Header) *http.Response {
	resp := &http.Response{Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: header, Body: http.NoBody, Request: req}
	setStatus(resp, status)
	return resp
}

func setStatus(resp *http.Response, status int) {
	resp.StatusCode, resp.Status = status, statusLine(status)
}

func statusLine(status int) string {
	return strings.TrimSpace(strconv.Itoa(status) + " " + http.StatusText(status))
}

func setLength(resp *http.Response, length int64) {
	resp.ContentLength = length
	if length >= 0 {
		resp.Header.Set("Content-Length", strconv.FormatInt(length, 10))
	}
}

// refuse turns a 200 into a response with the given status, and with no body.
func refuse(resp *http.Response, status int) {
	setStatus(resp, status)
	resp.Body, resp.ContentLength, resp.TransferEncoding = http.NoBody, 0, nil
	for _, name := range [...]string{"Content-Type", "Content-Length", "Content-Encoding", "Content-Range"} {
		delete(resp.Header, name)
	}
	if status != http.StatusNotModified { // or a cache further on could take the refusal for the URL's response
		for _, name := range [...]string{"Cache-Control", "Cdn-Cache-Control", "Expires"} {
			delete(resp.Header, name)
		}
	}
}

func setText(resp *http.Response, line string) {
	resp.Header.Set("Content-Type", "text/plain; charset=utf-8")
	setLength(resp, int64(len(line)+1))
	if resp.Request.Method != http.MethodHead {
		resp.Body = memoryBody{bytes.NewReader([]byte(line + "\n"))}
	}
}

// A content is a stored body.
type content interface {
	size() int64 // or -1 if it is not yet known
	open(spans []span) ([]io.Reader, error)
	io.Closer
}

// A memoryContent is a body that is an entry's value.
type memoryContent []byte

func (c memoryContent) size() int64 { return int64(len(c)) }

func (c memoryContent) open(spans []span) ([]io.Reader, error) {
	readers := make([]io.Reader, len(spans))
	for i, s := range spans {
		readers[i] = bytes.NewReader(c[s.offset:][:s.length])
	}
	return readers, nil
}

func (memoryContent) Close() error { return nil }

// A memoryBody has a Len method, by which a proxy can tell that it will not have to wait for a byte.
type memoryBody struct{ *bytes.Reader }

func (memoryBody) Close() error { return nil }

type readCloser struct {
	io.Reader
	io.Closer
}

// setContent applies q's conditions and ranges to a stored response, and gives it its body.
func (t *Transport) setContent(resp *http.Response, q *query, out *outcome, head stored.Head) error {
	var ranges []byteRange
	if head.Status == http.StatusOK {
		resp.Header.Set("Accept-Ranges", "bytes")
		if q.conditional {
			if status := checkConditions(q.req.Header, resp.Header, true); status != 0 {
				refuse(resp, status)
				return nil
			}
			ranges = rangesFor(q.req.Header, resp.Header)
		}
	}

	var body content = memoryContent(out.Value)
	switch {
	case head.Status == http.StatusNoContent:
		return nil
	case q.method == http.MethodHead && head.Chunks != nil:
		setLength(resp, head.Chunks.Size)
		return nil
	case q.method == http.MethodHead:
		setLength(resp, body.size())
		return nil
	case head.Chunks != nil:
		var err error
		if body, err = t.openChunks(q, out, head); err != nil {
			return err
		}
	}
	err := setBody(resp, body, ranges)
	if err != nil || resp.StatusCode == http.StatusRequestedRangeNotSatisfiable {
		body.Close()
	}
	return err
}

// setBody gives resp the ranges of body, or all of it.
func setBody(resp *http.Response, body content, ranges []byteRange) error {
	size := body.size()
	spans, total := spansOf(ranges, size), int64(0)
	for _, s := range spans {
		total += min(s.length, unlimited-total)
	}
	isWhole := ranges == nil || size <= 0 || total > size // ranges that overlap so much would only multiply the body
	switch {
	case size < 0:
		spans = []span{{0, unlimited}}
	case isWhole:
		spans = []span{{0, size}}
	case spans == nil:
		refuseRange(resp, size)
		return nil
	}
	readers, err := body.open(spans)
	if err != nil {
		return err
	}

	reader := readers[0]
	switch {
	case isWhole:
		setLength(resp, size)
	case len(spans) == 1:
		setPart(resp, spans[0], size)
	default:
		reader = joinParts(resp, spans, readers, size)
	}
	resp.Body = readCloser{reader, body}
	if inMemory, ok := reader.(*bytes.Reader); ok {
		resp.Body = memoryBody{inMemory}
		return body.Close()
	}
	return nil
}

func refuseRange(resp *http.Response, size int64) {
	refuse(resp, http.StatusRequestedRangeNotSatisfiable)
	resp.Header.Set("Content-Range", fmt.Sprint("bytes */", size))
	setText(resp, "invalid range: failed to overlap")
}

func setPart(resp *http.Response, s span, size int64) {
	setStatus(resp, http.StatusPartialContent)
	resp.Header.Set("Content-Range", s.contentRange(size))
	setLength(resp, s.length)
}

// joinParts makes resp a multipart/byteranges, and returns its body (RFC 9110, section 14.6).
func joinParts(resp *http.Response, spans []span, readers []io.Reader, size int64) io.Reader {
	var pieces []io.Reader
	var length int64
	addText := func(text string) {
		pieces = append(pieces, strings.NewReader(text))
		length += int64(len(text))
	}
	boundary, typeField := rand.Text(), ""
	if contentType := resp.Header.Get("Content-Type"); contentType != "" {
		typeField = "Content-Type: " + contentType + "\r\n"
	}
	for i, s := range spans {
		addText("--" + boundary + "\r\n" + typeField + "Content-Range: " + s.contentRange(size) + "\r\n\r\n")
		pieces = append(pieces, readers[i])
		length += s.length
		addText("\r\n")
	}
	addText("--" + boundary + "--\r\n")

	setStatus(resp, http.StatusPartialContent)
	resp.Header.Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	setLength(resp, length)
	return io.MultiReader(pieces...)
}

// appendCacheStatus appends our member of Cache-Status (RFC 9211).
func (o *outcome) appendCacheStatus(b []byte) []byte {
	b = append(b, cacheName...)
	if o.reason == "" {
		b = append(b, "; hit"...)
	} else {
		b = append(append(b, "; fwd="...), o.reason...)
		if o.status != 0 {
			b = strconv.AppendInt(append(b, "; fwd-status="...), int64(o.status), 10)
		}
		if o.stored {
			b = append(b, "; stored"...)
		}
	}
	if o.Collapsed {
		b = append(b, "; collapsed"...)
	}
	cached := o.Source == readthrough.FromHot || o.Source == readthrough.FromWarm
	if (cached || o.stored) && o.TTL != readthrough.Forever {
		b = strconv.AppendInt(append(b, "; ttl="...), int64(max(o.TTL, 0)/time.Second-o.Age/time.Second), 10)
	}
	if cached {
		b = append(append(b, "; detail="...), o.Source.String()...)
	} else if o.tooLarge {
		b = append(b, "; detail=too-large"...)
	}
	return b
}
