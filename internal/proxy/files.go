package proxy

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"strings"

	"github.com/readthrough/readthrough"
)

// Files is the transport of an origin that is a tree of files.
// It opens a file by its name, which has slashes and none at the start, and gives the fields that describe it.
// The error for a name that is no file's wraps [readthrough.ErrNotFound] or [fs.ErrInvalid].
//
// A URL's path is decoded to give the name, and its query is ignored. A path that ends in a slash
// names the index.html there.
type Files func(ctx context.Context, name string) (io.ReadSeekCloser, http.Header, error)

// RoundTrip answers req as a web server would.
func (f Files) RoundTrip(req *http.Request) (*http.Response, error) {
	name, refusal := fileName(req)
	if refusal != nil {
		return refusal, nil
	}
	ctx := req.Context()
	body, pipe := io.Pipe()
	w := &pipeWriter{pipe: pipe, header: http.Header{}, resp: &http.Response{Body: body, Request: req}, ready: make(chan struct{})}
	failed := make(chan error, 1)
	go func() { // of its own, so that a mount that hangs holds up no caller past its context
		defer context.AfterFunc(ctx, func() { pipe.CloseWithError(ctx.Err()) })()
		err := f.serve(w, req, name)
		pipe.Close()
		if err != nil {
			failed <- err
		}
	}()
	select {
	case <-w.ready:
		return w.resp, nil
	case err := <-failed:
		return nil, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// serve writes a status to w, or else returns an error.
func (f Files) serve(w *pipeWriter, req *http.Request, name string) error {
	file, header, err := f(req.Context(), name)
	if errors.Is(err, readthrough.ErrNotFound) || errors.Is(err, fs.ErrInvalid) {
		http.NotFound(w, req)
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()

	if !strings.HasPrefix(req.Header.Get("Range"), "bytes=") {
		req = req.Clone(req.Context())
		req.Header.Del("Range") // ServeContent would refuse another unit, which is to be ignored
	}
	w.header = header
	modified, _ := http.ParseTime(header.Get("Last-Modified"))
	http.ServeContent(w, req, name, modified, failingFile{file, w.pipe})
	return nil
}

// fileName returns the name that req asks for, or else a response that refuses it.
func fileName(req *http.Request) (name string, refusal *http.Response) {
	if req.Body != nil {
		req.Body.Close()
	}
	if req.Method != http.MethodGet && req.Method != http.MethodHead {
		refusal = textResponse(req, http.StatusMethodNotAllowed, "the origin is read-only")
		refusal.Header.Set("Allow", "GET, HEAD")
		return "", refusal
	}
	name = req.URL.Path
	if strings.HasSuffix(name, "/") {
		name += "index.html"
	}
	return name[1:], nil
}

func notFound(req *http.Request) *http.Response {
	return textResponse(req, http.StatusNotFound, "404 page not found")
}

// textResponse returns a response whose body is a line of text, or empty.
func textResponse(req *http.Request, status int, line string) *http.Response {
	resp := &http.Response{StatusCode: status, Header: http.Header{}, Body: http.NoBody, Request: req}
	if line != "" {
		resp.ContentLength, resp.Body = int64(len(line)+1), io.NopCloser(strings.NewReader(line+"\n"))
		resp.Header.Set("Content-Length", strconv.FormatInt(resp.ContentLength, 10))
		resp.Header.Set("Content-Type", "text/plain; charset=utf-8")
		resp.Header.Set("X-Content-Type-Options", "nosniff")
	}
	return resp
}

// A pipeWriter turns what a handler writes into a response.
type pipeWriter struct {
	pipe   *io.PipeWriter
	header http.Header
	resp   *http.Response
	ready  chan struct{} // closed once resp is complete
}

func (w *pipeWriter) Header() http.Header { return w.header }

func (w *pipeWriter) WriteHeader(status int) {
	w.resp.StatusCode, w.resp.Header, w.resp.ContentLength = status, w.header.Clone(), -1
	if n, err := strconv.ParseInt(w.header.Get("Content-Length"), 10, 64); err == nil {
		w.resp.ContentLength = n
	}
	close(w.ready)
}

// Write follows WriteHeader, in all the handlers that serve calls.
func (w *pipeWriter) Write(p []byte) (int, error) { return w.pipe.Write(p) }

// A failingFile passes on to the response's body the read error that ServeContent drops.
type failingFile struct {
	io.ReadSeeker
	pipe *io.PipeWriter
}

func (f failingFile) Read(p []byte) (int, error) {
	n, err := f.ReadSeeker.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		f.pipe.CloseWithError(err)
	}
	return n, err
}
