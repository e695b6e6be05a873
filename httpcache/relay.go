package httpcache

import (
	"context"
	"io"
	"net/http"
)

// relay answers q with the stream that its load left. The load left out q's conditions and widened its range,
// so they are applied here. It returns errPass if the stream lacks what q wants.
func relay(q *query, out *outcome) (*http.Response, error) {
	resp, stream := out.stream, out.stream.Body
	if q.conditional && q.credentials && (resp.StatusCode == http.StatusUnauthorized || resp.StatusCode == http.StatusForbidden) {
		stream.Close()
		return nil, errPass // a signature, such as S3's, may cover the fields that the load changed
	}
	resp.Request = q.req
	resp.Header.Add("Cache-Status", string(out.appendCacheStatus(nil)))
	stopWatching := context.AfterFunc(q.req.Context(), func() { stream.Close() })
	body := &relayedBody{ctx: q.req.Context(), reader: stream, close: func() error {
		stopWatching()
		return stream.Close()
	}}
	resp.Body = body

	isPart := resp.StatusCode == http.StatusPartialContent
	if resp.StatusCode == http.StatusOK || isPart {
		if status := checkConditions(q.req.Header, resp.Header, false); status != 0 {
			body.Close()
			refuse(resp, status)
			return resp, nil
		}
	}
	ranges := parseRanges(q.req.Header.Get("Range"))
	switch {
	case q.method == http.MethodHead:
		body.Close()
		resp.Body = http.NoBody
	case ranges != nil && (isPart || resp.StatusCode == http.StatusRequestedRangeNotSatisfiable):
		if !narrow(resp, body, rangesFor(q.req.Header, resp.Header)) {
			body.Close()
			return nil, errPass
		}
	}
	return resp, nil
}

// narrow cuts the answer to a widened range down to the range that was wanted, or else reports false.
func narrow(resp *http.Response, body *relayedBody, ranges []byteRange) bool {
	have, ok := partIn(resp)
	spans := spansOf(ranges, have.size)
	if !ok || resp.StatusCode != http.StatusPartialContent || len(ranges) != 1 || len(spans) != 1 {
		return false
	}
	want := spans[0]
	if want.offset < have.offset || want.offset+want.length > have.offset+have.length {
		return false
	}
	if _, err := io.CopyN(io.Discard, body, want.offset-have.offset); err != nil {
		return false
	}
	body.reader = &exactReader{body.reader, want.length}
	resp.TransferEncoding = nil
	delete(resp.Header, "Content-Digest")
	delete(resp.Header, "Content-Md5")
	setPart(resp, want, have.size)
	return true
}

// A relayedBody is a stream that ends with its request's context, as a body from net/http does.
type relayedBody struct {
	ctx    context.Context
	reader io.Reader
	close  func() error
}

func (b *relayedBody) Read(p []byte) (int, error) {
	n, err := b.reader.Read(p)
	if err != nil && b.ctx.Err() != nil {
		err = b.ctx.Err()
	}
	return n, err
}

func (b *relayedBody) Close() error { return b.close() }

// An exactReader reads a number of bytes, and fails if there are fewer.
type exactReader struct {
	reader io.Reader
	left   int64
}

func (r *exactReader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	n, err := r.reader.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	if err == io.EOF && r.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
