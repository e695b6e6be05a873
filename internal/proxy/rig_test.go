package proxy_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	stored "github.com/readthrough/readthrough/internal/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
	"github.com/readthrough/readthrough/internal/server"
)

const (
	valueLimit = 16 << 10
	bodyLimit  = 1000
)

// A rig is an origin, a cache and a proxy, on loopback. At the end it checks that every body from the origin was closed.
type rig struct {
	t         *testing.T
	transport *httpcache.Transport
	cache     httpcache.Cache
	handler   *proxy.Handler
	origin    *proxy.Origin
	url       string // the proxy's
	client    *http.Client

	requests atomic.Int64 // to the origin
	open     atomic.Int64 // the origin's bodies

	mu     sync.Mutex
	events []string
}

func (r *rig) observe(e proxy.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, fmt.Sprint(e.Request.RequestURI, " ", e.Status, " ", e.Bytes, " ", e.Result))
}

type setting func(*proxy.Origin, *httpcache.Options)

func newRig(t *testing.T, handler http.HandlerFunc, settings ...setting) *rig {
	t.Helper()
	t.Parallel()
	back := httptest.NewServer(handler)
	t.Cleanup(back.Close)
	transport := &http.Transport{DisableCompression: true}
	t.Cleanup(transport.CloseIdleConnections)

	r := &rig{t: t, origin: &proxy.Origin{Transport: transport, StallTimeout: time.Minute}}
	r.origin.Base = parseBase(t, back.URL)
	log := slog.New(slog.DiscardHandler)
	opts := &httpcache.Options{
		Options:      readthrough.Options{HotBytes: 1 << 20, WarmBytes: 8 << 20, TTL: time.Hour, Logger: log},
		MaxBodyBytes: valueLimit, Gateway: true, Conservative: true,
	}
	for _, set := range settings {
		set(r.origin, opts)
	}
	r.origin.Transport = countingTransport{r, r.origin.Transport}
	var err error
	opts.Vary = r.origin.Vary()
	if r.transport, err = httpcache.Open(t.TempDir(), r.origin, opts); err != nil {
		t.Fatal(err)
	}
	r.cache = r.transport.Cache()
	r.handler = &proxy.Handler{Transport: r.transport, Origin: r.origin, MaxBody: bodyLimit, Log: log, Observers: []func(proxy.Event){r.observe}}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	front := server.New(r.handler, time.Minute, log)
	served := make(chan error)
	go func() { served <- front.Serve(l) }()
	r.url, r.client = "http://"+l.Addr().String(), &http.Client{
		Transport:     &http.Transport{DisableCompression: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	t.Cleanup(func() {
		r.client.CloseIdleConnections()
		ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
		defer cancel()
		if err := errors.Join(front.Drain(ctx), <-served); err != nil {
			t.Error(err)
		}
		r.eventually("every body is closed", func() bool { return r.open.Load() == 0 })
		r.cache.Close()
	})
	return r
}

func parseBase(t *testing.T, text string) *stored.Base {
	base, err := stored.ParseBase(text)
	if err != nil {
		t.Fatal(err)
	}
	return base
}

type countingTransport struct {
	rig  *rig
	next http.RoundTripper
}

func (c countingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	c.rig.requests.Add(1)
	resp, err := c.next.RoundTrip(req)
	if err == nil && resp.StatusCode != http.StatusSwitchingProtocols && resp.Body != http.NoBody {
		c.rig.open.Add(1)
		resp.Body = countedBody{resp.Body, sync.OnceFunc(func() { c.rig.open.Add(-1) })}
	}
	return resp, err
}

type countedBody struct {
	io.ReadCloser
	closed func()
}

func (b countedBody) Close() error {
	b.closed()
	return b.ReadCloser.Close()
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

// A reply is a response with its body read.
type reply struct {
	t      *testing.T
	name   string
	status int
	header http.Header
	body   string
	err    error
}

// start sends a request, such as "GET /a", with its target exactly as it is written.
func (r *rig) start(ctx context.Context, request string, body io.Reader, fields ...string) (*http.Response, error) {
	method, target, _ := strings.Cut(request, " ")
	req, err := http.NewRequestWithContext(ctx, method, r.url, body)
	if err != nil {
		return nil, err
	}
	req.URL.Opaque = target
	setFields(req.Header, fields...)
	req.Host = req.Header.Get("Host")
	return r.client.Do(req)
}

func (r *rig) send(request string, body io.Reader, fields ...string) reply {
	got := reply{t: r.t, name: request + " " + strings.Join(fields, ", ")}
	ctx, cancel := context.WithTimeout(r.t.Context(), 30*time.Second)
	defer cancel()
	resp, err := r.start(ctx, request, body, fields...)
	if got.err = err; err == nil {
		defer resp.Body.Close()
		data, err := io.ReadAll(resp.Body)
		got.status, got.header, got.body, got.err = resp.StatusCode, resp.Header, string(data), err
	}
	return got
}

func (r *rig) get(target string, fields ...string) reply {
	return r.send("GET "+target, nil, fields...)
}

// want checks the status and the body, and that each field's value starts as given. With no value, it must be absent.
func (got reply) want(status int, body string, fields ...string) {
	got.t.Helper()
	if got.err != nil || got.status != status || got.body != body {
		got.t.Errorf("%.200s: got %d %.80q, %v; want %d %.80q", got.name, got.status, got.body, got.err, status, body)
	}
	for _, field := range fields {
		name, prefix, _ := strings.Cut(field, ": ")
		if value := strings.Join(got.header.Values(name), ", "); !strings.HasPrefix(value, prefix) || prefix == "" && value != "" {
			got.t.Errorf("%.200s: %s is %q, want %q", got.name, name, value, prefix)
		}
	}
}

func (r *rig) wantRequests(n int64) {
	r.t.Helper()
	if got := r.requests.Load(); got != n {
		r.t.Errorf("the origin got %d requests, want %d", got, n)
	}
}

func setFields(h http.Header, fields ...string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		h.Add(name, value)
	}
}

// cut sends a part of a body, and drops the connection.
func cut(w http.ResponseWriter, part string) {
	_, _ = io.WriteString(w, part)
	w.(http.Flusher).Flush()
	panic(http.ErrAbortHandler)
}

const (
	hit  = "Cache-Status: readthrough; hit"
	miss = "Cache-Status: readthrough; fwd=uri-miss"
)
