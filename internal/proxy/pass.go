package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"

	"github.com/readthrough/readthrough/internal/httpcache"
)

// pass sends r to the origin as it is, and streams the response back. reason is Cache-Status's fwd.
func (h *Handler) pass(w http.ResponseWriter, r *http.Request, target, reason string) {
	cacheStatus := cacheName + "; fwd=" + reason
	if r.ContentLength > h.maxBody {
		h.fail(w, r, cacheStatus, &http.MaxBytesError{Limit: h.maxBody})
		return
	}
	proxy := httputil.ReverseProxy{
		Transport: h.origin,
		Rewrite: func(pr *httputil.ProxyRequest) {
			pr.Out.URL = &url.URL{Opaque: target}
			if !mayUpgrade(r) {
				pr.Out.Header.Del("Connection")
				pr.Out.Header.Del("Upgrade")
			}
			setForwarded(pr.Out.Header, r)
		},
		ModifyResponse: func(resp *http.Response) error {
			// Before the client hears of its write, so that its next read sees it.
			if !isSafe(r.Method) && resp.StatusCode < http.StatusBadRequest {
				if err := h.cache.Delete(context.WithoutCancel(r.Context()), Keys(target)...); err != nil {
					h.log.Error("a write to the origin was not fully purged", "path", r.URL.Path, "error", err)
				}
			}
			resp.Header.Add("Cache-Status", fmt.Sprintf("%s; fwd-status=%d", cacheStatus, resp.StatusCode))
			keepUntyped(w.Header())
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { h.fail(w, r, cacheStatus, err) },
		ErrorLog:     slog.NewLogLogger(h.log.Handler(), slog.LevelWarn),
	}
	http.MaxBytesHandler(&proxy, h.maxBody).ServeHTTP(w, r)
}

func isSafe(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// relay answers r with the stream that its load left.
func (h *Handler) relay(w http.ResponseWriter, r *http.Request, target string, out *outcome) {
	resp := out.stream
	// The load asked for the whole response, so r's conditions are ours to apply, or else to send again.
	conditional := resp.StatusCode == http.StatusOK && isConditional(r)
	if conditional && !canApply(r, resp) {
		out.close()
		h.pass(w, r, target, "miss")
		return
	}
	defer context.AfterFunc(r.Context(), func() { resp.Body.Close() })()

	header := w.Header()
	httpcache.RemoveHopByHop(resp.Header)
	maps.Copy(header, resp.Header)
	header.Add("Cache-Status", out.cacheStatus())
	keepUntyped(header)

	body := &forwardSeeker{body: resp.Body, size: resp.ContentLength}
	if conditional && body.size >= 0 {
		delete(header, "Content-Length")
		serveContent(w, r, body)
	} else if w.WriteHeader(resp.StatusCode); r.Method != http.MethodHead {
		copyLive(w, body)
	}
	if body.err != nil {
		if r.Context().Err() == nil {
			h.log.Warn("the origin cut a streamed response short", "path", r.URL.Path, "error", body.err)
		}
		panic(http.ErrAbortHandler) // so that the client cannot take a part for the whole
	}
}

// maxSkipBytes is how much of a stream is read and dropped to reach a range. For more, a second request is cheaper.
const maxSkipBytes = 1 << 20

// canApply reports whether r can be answered from resp's body, read once from its start.
func canApply(r *http.Request, resp *http.Response) bool {
	ranges := r.Header.Get("Range")
	if resp.ContentLength < 0 { // only the whole can be sent, which is right for a client that checks its copy
		return ranges == "" && r.Header["If-Match"] == nil && r.Header["If-Unmodified-Since"] == nil
	}
	first, _, _ := strings.Cut(strings.TrimPrefix(ranges, "bytes="), "-")
	start, err := strconv.ParseInt(first, 10, 64)
	if err != nil {
		start = resp.ContentLength
	}
	return ranges == "" || start <= maxSkipBytes && !strings.Contains(ranges, ",")
}

// copyLive sends the header and each piece of body as it comes, for the origin may be in no hurry.
func copyLive(w http.ResponseWriter, body io.Reader) {
	controller := http.NewResponseController(w)
	buf := make([]byte, 32<<10)
	for controller.Flush() == nil {
		n, readErr := body.Read(buf)
		if _, err := w.Write(buf[:n]); err != nil || readErr != nil {
			return
		}
	}
}

// A forwardSeeker lets [http.ServeContent] take one range from a stream. It keeps the stream's error.
type forwardSeeker struct {
	body     io.Reader
	size     int64
	position int64 // of the next Read
	consumed int64 // of body
	err      error // not io.EOF
}

func (s *forwardSeeker) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += s.position
	case io.SeekEnd:
		offset += s.size
	}
	if offset < s.consumed {
		return 0, errors.New("proxy: cannot seek back in a stream")
	}
	s.position = offset
	return offset, nil
}

func (s *forwardSeeker) Read(p []byte) (n int, err error) {
	if _, err = io.CopyN(io.Discard, s.body, s.position-s.consumed); err == nil {
		n, err = s.body.Read(p)
	}
	s.position += int64(n)
	s.consumed = s.position
	if !errors.Is(err, io.EOF) {
		s.err = err
	}
	return n, err
}
