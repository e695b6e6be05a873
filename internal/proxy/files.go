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

// Files is the transport of an origin that is a tree of files, such as a directory or a bucket.
// It opens a file by its name, which has slashes and none at the start, and gives the fields that describe it.
// The error for a name that is no file's wraps [readthrough.ErrNotFound] or [fs.ErrInvalid].
//
// A URL's path is decoded to give the name, and its query is ignored. A path that ends in a slash
// names the index.html there.
type Files func(ctx context.Context, name string) (io.ReadSeekCloser, http.Header, error)

// RoundTrip answers req as a web server would.
func (f Files) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Body != nil {
		req.Body.Close()
	}
	ctx := req.Context()
	body, pipe := io.Pipe()
	w := &pipeWriter{pipe: pipe, header: http.Header{}, resp: &http.Response{Body: body, Request: req}, ready: make(chan struct{})}
	failed := make(chan error, 1)
	go func() { // of its own, so that a mount that hangs holds up no caller past its context
		defer context.AfterFunc(ctx, func() { pipe.CloseWithError(ctx.Err()) })()
		err := f.serve(w, req)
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
func (f Files) serve(w *pipeWriter, req *http.Request) error {
	if req.Method != http.MethodGet && req.Method != http.MethodHead {
		w.header.Set("Allow", "GET, HEAD")
		http.Error(w, "the origin is read-only", http.StatusMethodNotAllowed)
		return nil
	}
	name := req.URL.Path
	if strings.HasSuffix(name, "/") {
		name += "index.html"
	}
	file, header, err := f(req.Context(), name[1:])
	if errors.Is(err, readthrough.ErrNotFound) || errors.Is(err, fs.ErrInvalid) {
		http.NotFound(w, req)
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()

	// ServeContent gives no length for what it knows to be encoded, and without one a cut could go unnoticed.
	w.header, w.encoding = header, header.Get("Content-Encoding")
	header.Del("Content-Encoding")
	modified, _ := http.ParseTime(header.Get("Last-Modified"))
	http.ServeContent(w, req, name, modified, failingFile{file, w.pipe})
	return nil
}

// A pipeWriter turns what a handler writes into a response.
type pipeWriter struct {
	pipe     *io.PipeWriter
	header   http.Header
	encoding string
	resp     *http.Response
	ready    chan struct{} // closed once resp is complete
}

func (w *pipeWriter) Header() http.Header { return w.header }

func (w *pipeWriter) WriteHeader(status int) {
	w.resp.StatusCode, w.resp.Header, w.resp.ContentLength = status, w.header.Clone(), -1
	if n, err := strconv.ParseInt(w.header.Get("Content-Length"), 10, 64); err == nil {
		w.resp.ContentLength = n
	}
	if w.encoding != "" && status < http.StatusMultipleChoices {
		w.resp.Header.Set("Content-Encoding", w.encoding)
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
