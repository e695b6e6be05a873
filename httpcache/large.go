package httpcache

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

const (
	unlimited = math.MaxInt64

	// Of a body whose origin serves ranges, more than this is left until somebody asks for it.
	maxUnaskedBytes = 64 << 20

	// A download holds a buffer while it waits for the origin, and one of unknown length may never end.
	// So that such downloads cannot take all the buffers, none starts while this many of any kind are under way.
	maxDownloadsForUnsized = chunks.DefaultBufferBytes / chunks.DefaultChunkBytes / 2
)

// startDownload gives the answer's body to package chunks, and names it in head. It returns errPass for one that cannot be cached.
func (l *load) startDownload(head *stored.Head, part part) error {
	a, t := l.answer, l.t
	body := stored.Chunks{ID: chunks.NewID(), Size: part.size, Refetch: stored.Never}
	limit := t.wholeLimit
	if part.size >= 0 && hasStrongValidator(a.Header) && head.Status == http.StatusOK {
		body.Refetch = stored.ByWhole
		if a.StatusCode == http.StatusPartialContent || strings.EqualFold(a.Header.Get("Accept-Ranges"), "bytes") {
			body.Refetch, limit = stored.ByRange, t.bodyLimit
		}
	}
	head.Chunks = &body
	l.report.tooLarge = part.size > limit
	if l.report.tooLarge || !part.isWhole() && body.Refetch != stored.ByRange || len(head.Metadata()) > readthrough.MaxMetadataBytes {
		return errPass
	}
	if part.size < 0 && t.chunks.Stats().Downloads >= maxDownloadsForUnsized {
		return errPass
	}
	if l.q.method == http.MethodHead && body.Refetch == stored.ByRange {
		a.Body.Close()
		return nil
	}
	if !l.detach() {
		a.Body.Close()
		return l.ctx.Err()
	}
	spec := t.describeBody(l.q, l.at.key, *head)
	l.download = &spec
	t.chunks.Start(l.ctx, spec, chunks.Answer{Body: a.Body, Offset: part.offset, Length: part.length})
	return nil
}

// fillUnread reads a download into the cache in the background, if the request that started it will not read it all.
// isAwaited says whether that request is still there.
func (l *load) fillUnread(isAwaited bool) {
	spec, t := *l.download, l.t
	hasReader := isAwaited && !l.otherEncoding
	if spec.Fetch != nil && !spec.WholeOnly {
		if hasReader || spec.Size > maxUnaskedBytes || l.answer.StatusCode != http.StatusOK {
			return
		}
	} else if hasReader && l.q.method == http.MethodGet && !l.q.conditional {
		return
	}
	select {
	case t.fillSlots <- struct{}{}:
	default:
		return
	}

	ctx, cancel := context.WithTimeout(t.closed, t.opts.LoadTimeout)
	r, err := t.chunks.Open(ctx, spec) // before the load ends, so that no other Reader's Close stops the download
	go func() {
		defer func() { <-t.fillSlots }()
		defer cancel()
		if err == nil {
			_, _ = r.WriteRange(io.Discard, 0, t.wholeLimit+1) // after an error, a later request loads it again
			r.Close()
		}
	}()
}

// describeBody tells package chunks of the body that head names. It keeps neither q nor head.
func (t *Transport) describeBody(q *query, key string, head stored.Head) chunks.Body {
	body := *head.Chunks
	spec := chunks.Body{
		ID: body.ID, Size: body.Size, WholeOnly: body.Refetch == stored.ByWhole, MaxBytes: t.wholeLimit,
		OnChanged: func() { t.dropBody(key, body) },
		OnUse:     func() { t.keepHead(key) },
	}
	if body.Refetch == stored.ByRange || body.Refetch == stored.ByWhole {
		whole, version := t.originRequest(context.Background(), q), versionOf(head.Header)
		spec.Fetch = func(ctx context.Context, offset, length int64) (chunks.Answer, error) {
			req := whole.Clone(ctx)
			req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))
			return t.fetchPart(req, version, body.Size)
		}
	}
	return spec
}

// versionOf returns text that is the same for responses with a strong validator and the same bytes.
func versionOf(h http.Header) string {
	if etag := h.Get("Etag"); etag != "" {
		return etag + "\n" + h.Get("Content-Encoding")
	}
	return h.Get("Last-Modified") + "\n" + h.Get("Content-Encoding")
}

// fetchPart sends a request for a range, and refuses an answer from any other version of the body.
func (t *Transport) fetchPart(req *http.Request, version string, size int64) (chunks.Answer, error) {
	resp, err := t.send(req)
	if err != nil {
		return chunks.Answer{}, err
	}
	part, ok := partIn(resp)
	if resp.StatusCode == http.StatusOK && part.size < 0 {
		part.size, part.length = size, size // its validator vouches for that
	}
	switch status := resp.StatusCode; {
	case status >= http.StatusInternalServerError || status == http.StatusTooManyRequests:
		err = errors.New("the origin answered " + statusLine(status))
	case status != http.StatusOK && status != http.StatusPartialContent, !ok, part.size != size, versionOf(resp.Header) != version:
		err = chunks.ErrChanged
	default:
		return chunks.Answer{Body: resp.Body, Offset: part.offset, Length: part.length}, nil
	}
	resp.Body.Close()
	return chunks.Answer{}, err
}

// keepHead counts a use of the entry at key, so that a body's own chunks do not evict the entry that names them.
func (t *Transport) keepHead(key string) {
	if held, err := t.local.Peek([]byte(key)); err == nil && !held.Stale {
		_, _ = t.local.Lookup(context.Background(), nil, []byte(key)) // only the use is wanted
	}
}

// dropBody evicts the entry at key if it still names body.
func (t *Transport) dropBody(key string, body stored.Chunks) {
	held, _ := t.local.Peek([]byte(key)) // with none, there is no metadata
	if named := stored.ParseHead(held.Metadata, nil).Chunks; named != nil && named.ID == body.ID {
		t.evict(key)
	}
}

// A chunkedContent is a response's body in package chunks.
type chunkedContent struct {
	t      *Transport
	q      *query
	out    *outcome
	body   stored.Chunks
	spec   chunks.Body
	reader *chunks.Reader
}

func (t *Transport) openChunks(q *query, out *outcome, head stored.Head) (*chunkedContent, error) {
	c := &chunkedContent{t: t, q: q, out: out, body: *head.Chunks, spec: t.describeBody(q, out.key, head)}
	var err error
	c.reader, err = t.chunks.Open(q.req.Context(), c.spec)
	return c, c.explain(err)
}

// explain drops the entry and returns errDropped if err says that the body cannot be had.
func (c *chunkedContent) explain(err error) error {
	if errors.Is(err, chunks.ErrIncomplete) || errors.Is(err, chunks.ErrChanged) {
		c.t.dropBody(c.out.key, c.body)
		return errDropped
	}
	return err
}

func (c *chunkedContent) size() int64 { return c.reader.Size() }

// open returns a reader of spans. It waits for the first byte, for until then another response can still take this one's place.
func (c *chunkedContent) open(spans []span) ([]io.Reader, error) {
	ctx, first := c.q.req.Context(), spans[0]
	if c.q.wishes.onlyIfCached {
		for _, s := range spans {
			if !c.t.chunks.Has(ctx, c.spec, s.offset, s.length) {
				return nil, errPass
			}
		}
	}
	// Cache-Status is sent before the body, and should not wait for a look at every chunk.
	const checkedBytes = 16 << 20
	if c.out.reason == "" && !c.reader.Arriving() && !c.t.chunks.Has(ctx, c.spec, first.offset, min(first.length, checkedBytes)) {
		c.out.reason = "partial"
	}

	readers := make([]io.Reader, len(spans))
	for i, s := range spans {
		readers[i] = &chunkSpan{reader: c.reader, span: s}
	}
	begun := bufio.NewReader(readers[0])
	if _, err := begun.Peek(1); err != nil && err != io.EOF {
		return nil, c.explain(err)
	}
	readers[0] = begun
	if int64(begun.Buffered()) == first.length { // a short range, which can then go out with its header
		all, _ := begun.Peek(begun.Buffered()) // what is buffered is there
		readers[0] = bytes.NewReader(all)
	}
	return readers, nil
}

func (c *chunkedContent) Close() error { return c.reader.Close() }

// A chunkSpan reads one span. The spans of a Reader are read one after the other.
type chunkSpan struct {
	reader  *chunks.Reader
	span    span // what is left of it
	started bool
}

func (s *chunkSpan) Read(p []byte) (int, error) {
	if s.span.length == 0 {
		return 0, io.EOF
	}
	if !s.started {
		s.started = true
		s.reader.Limit(s.span.offset + s.span.length)
		if _, err := s.reader.Seek(s.span.offset, io.SeekStart); err != nil {
			return 0, err
		}
	}
	n, err := s.reader.Read(p[:min(int64(len(p)), s.span.length)])
	s.span.length -= int64(n)
	return n, err
}
