package httpcache_test

import (
	"context"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
)

const (
	hit    = "Cache-Status: readthrough; hit"
	miss   = "Cache-Status: readthrough; fwd=uri-miss"
	passed = "Cache-Status: readthrough; fwd=miss"
	bypass = "Cache-Status: readthrough; fwd=bypass"
	stale  = "Cache-Status: readthrough; fwd=stale"
	anHour = "Cache-Control: max-age=3600"
)

// A rig is an origin on loopback, and a Transport in front of it.
type rig struct {
	*httpcache.Transport
	t    *testing.T
	url  string
	dir  string
	opts httpcache.Options
	next *http.Transport

	mu       sync.Mutex
	requests []string // the Range of each that the origin has had
	running  int      // of the origin's handlers
}

func newRig(t *testing.T, opts httpcache.Options, handler http.HandlerFunc) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{t: t, dir: t.TempDir(), opts: opts, next: &http.Transport{DisableCompression: true}}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		r.requests = append(r.requests, req.Header.Get("Range"))
		r.running++
		r.mu.Unlock()
		defer func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.running--
		}()
		handler(w, req)
	}))
	r.url = origin.URL
	r.opts.HotBytes, r.opts.Logger = 1<<20, slog.New(slog.DiscardHandler)
	r.open()
	t.Cleanup(func() {
		r.Close()
		origin.CloseClientConnections()
		origin.Close()
	})
	return r
}

func (r *rig) open() {
	r.t.Helper()
	var err error
	if r.Transport, err = httpcache.Open(r.dir, r.next, &r.opts); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) restart() {
	r.t.Helper()
	if err := r.Close(); err != nil {
		r.t.Fatal(err)
	}
	r.open()
}

// takeRequests returns the Range of each request that the origin has had since the last call.
func (r *rig) takeRequests() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	requests := r.requests
	r.requests = nil
	return requests
}

func (r *rig) wantRequests(n int) {
	r.t.Helper()
	if got := r.takeRequests(); len(got) != n {
		r.t.Errorf("the origin got %d requests, want %d: %q", len(got), n, got)
	}
}

func (r *rig) isOriginIdle() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.running == 0
}

// eventually waits for what happens across a real connection, where there is no channel to wait on.
func (r *rig) eventually(what string, done func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Errorf("still waiting until %s", what)
			return
		}
	}
}

// request makes one of a line such as "GET /a", and of fields such as "Range: bytes=0-".
func (r *rig) request(ctx context.Context, line string, fields ...string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	req, err := http.NewRequestWithContext(ctx, method, r.url+target, nil)
	if err != nil {
		r.t.Fatal(err)
	}
	setFields(req.Header, fields...)
	return req
}

// start returns the body of a GET for "/" unread. The test's end closes it.
func (r *rig) start(fields ...string) io.ReadCloser {
	r.t.Helper()
	resp, err := r.RoundTrip(r.request(r.t.Context(), "GET /", fields...))
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { resp.Body.Close() })
	return resp.Body
}

// A reply is a response with its body read.
type reply struct {
	t      *testing.T
	name   string
	status int
	header http.Header
	body   string
	err    error
}

func (r *rig) send(line string, fields ...string) reply {
	ctx, cancel := context.WithTimeout(r.t.Context(), 30*time.Second)
	defer cancel()
	got := reply{t: r.t, name: line + " " + strings.Join(fields, ", ")}
	resp, err := r.RoundTrip(r.request(ctx, line, fields...))
	if err != nil {
		got.err = err
		return got
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	got.status, got.header, got.body, got.err = resp.StatusCode, resp.Header, string(data), err
	return got
}

func (r *rig) get(target string, fields ...string) reply { return r.send("GET "+target, fields...) }

// want checks the status and the body, and that each field's value starts as given. With no value, it must be absent.
func (got reply) want(status int, body string, fields ...string) {
	got.t.Helper()
	if got.err != nil || got.status != status || got.body != body {
		got.t.Errorf("%s: got %d and %d bytes %.40q, %v; want %d and %d bytes %.40q",
			got.name, got.status, len(got.body), got.body, got.err, status, len(body), body)
	}
	for _, field := range fields {
		name, prefix, _ := strings.Cut(field, ": ")
		value := strings.Join(got.header.Values(name), ", ")
		if !strings.HasPrefix(value, prefix) || prefix == "" && value != "" {
			got.t.Errorf("%s: %s is %q, want %q", got.name, name, value, prefix)
		}
	}
}

func (got reply) wantError() {
	got.t.Helper()
	if got.err == nil {
		got.t.Errorf("%s: got %d and %d bytes %.40q, want an error", got.name, got.status, len(got.body), got.body)
	}
}

func setFields(h http.Header, fields ...string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		h.Add(name, value)
	}
}

// randomText returns n bytes that are the same for each call with the same seed.
func randomText(seed byte, n int) string {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it never fails
	return string(data)
}

func withOptions(opts readthrough.Options) httpcache.Options { return httpcache.Options{Options: opts} }

func flush(w http.ResponseWriter) { w.(http.Flusher).Flush() }
