package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const (
	coldDelay = 200 * time.Millisecond // of the origin, for a path under /cold/
	slowRate  = 5e6                    // bytes a second, for a path under /slow/
)

// A resource is a body that the origin makes up. Its bytes show which path and offset they belong to.
// The origin states no length for a path under /slow/unsized/.
type resource struct {
	path string
	size int64
}

func (r resource) target() string { return fmt.Sprint(r.path, "?", r.size) }

// ReadAt gives lines of 4 KiB, each of which has the path and its own number.
func (r resource) ReadAt(p []byte, offset int64) (int, error) {
	const lineBytes = 4096
	for rest := p; len(rest) > 0; {
		var line [lineBytes]byte
		copy(line[:], fmt.Sprint(r.path, " ", offset/lineBytes))
		n := copy(rest, line[offset%lineBytes:])
		rest, offset = rest[n:], offset+int64(n)
	}
	return len(p), nil
}

// compare reads length bytes from body, which must be r's from offset.
func (r resource) compare(body io.Reader, offset, length int64) error {
	got := make([]byte, min(length, 256<<10))
	want := make([]byte, len(got))
	for end := offset + length; offset < end; {
		n, err := io.ReadFull(body, got[:min(int64(len(got)), end-offset)])
		if err != nil {
			return fmt.Errorf("%s at offset %d: %w", r.path, offset, err)
		}
		_, _ = r.ReadAt(want[:n], offset) // it never fails
		if !bytes.Equal(got[:n], want[:n]) {
			return fmt.Errorf("%s has wrong bytes after offset %d", r.path, offset)
		}
		offset += int64(n)
	}
	return nil
}

// A proxyOrigin serves resources, and counts what it is asked for and what it sends.
type proxyOrigin struct{ requests, bytes atomic.Int64 }

func (o *proxyOrigin) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	o.requests.Add(1)
	size, _ := strconv.ParseInt(req.URL.RawQuery, 10, 64) // the client checks what arrives
	content := io.NewSectionReader(resource{req.URL.Path, size}, 0, size)
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Etag", `"1"`)
	metered := meteredWriter{ResponseWriter: w, bytes: &o.bytes, slow: strings.HasPrefix(req.URL.Path, "/slow/")}
	switch {
	case strings.HasPrefix(req.URL.Path, "/slow/unsized/"):
		_, _ = io.Copy(metered, content) // the client checks what arrives
		return
	case strings.HasPrefix(req.URL.Path, "/cold/"):
		time.Sleep(coldDelay)
	}
	http.ServeContent(metered, req, "", time.Time{}, content)
}

type meteredWriter struct {
	http.ResponseWriter
	bytes *atomic.Int64
	slow  bool
}

func (w meteredWriter) Write(p []byte) (int, error) {
	w.bytes.Add(int64(len(p)))
	n, err := w.ResponseWriter.Write(p)
	if w.slow {
		w.ResponseWriter.(http.Flusher).Flush()
		time.Sleep(time.Duration(n) * time.Second / slowRate)
	}
	return n, err
}
