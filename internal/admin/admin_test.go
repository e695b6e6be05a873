package admin_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/admin"
	stored "github.com/readthrough/readthrough/internal/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

const key, prefix = "/api/v1/cache/", "/api/v1/prefix/"

var quiet = slog.New(slog.DiscardHandler)

func newAPI(t *testing.T) *admin.Handler {
	t.Helper()
	t.Parallel()
	cache, err := readthrough.Open(t.TempDir(), nil, &readthrough.Options{HotBytes: 1 << 20, WarmBytes: 1 << 20, MaxValueBytes: 100})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cache.Close() })
	return &admin.Handler{Cache: cache, Metrics: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), Log: quiet}
}

// call makes a request such as "PUT /path body", checks its status, and returns its body.
func call(t *testing.T, h http.Handler, request string, status int, fields ...string) string {
	t.Helper()
	parts := append(strings.SplitN(request, " ", 3), "")
	r := httptest.NewRequest(parts[0], parts[1], io.MultiReader(strings.NewReader(parts[2]))) // of no stated length
	if r.Host = "localhost:9090"; parts[2] == "" {
		r.ContentLength = 0
	}
	for _, field := range fields {
		if name, value, _ := strings.Cut(field, ": "); name == "Host" {
			r.Host = value
		} else {
			r.Header.Set(name, value)
		}
	}
	w := httptest.NewRecorder()
	if h.ServeHTTP(w, r); w.Code != status {
		t.Errorf("%.80s %v: got %d %q, want %d", request, fields, w.Code, w.Body, status)
	}
	return w.Body.String()
}

func wantBody(t *testing.T, h http.Handler, target, body string, fields ...string) {
	t.Helper()
	if got := call(t, h, "GET "+target, 200, fields...); got != body {
		t.Errorf("%s %v: got %q, want %q", target, fields, got, body)
	}
}

func TestBigcachesAPI(t *testing.T) {
	api := newAPI(t)
	call(t, api, "GET "+key+"k", 404)
	call(t, api, "PUT "+key+"k v1", 201)
	wantBody(t, api, key+"k", "v1")
	wantBody(t, api, key+"%6b?ignored", "v1")
	call(t, api, "DELETE "+key+"k", 200)
	call(t, api, "DELETE "+key+"k", 404)
	call(t, api, "DELETE "+key+"never", 404)

	var stats map[string]json.RawMessage
	if err := json.Unmarshal([]byte(call(t, api, "GET /api/v1/stats", 200)), &stats); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{"hits": "2", "misses": "1", "delete_hits": "1", "delete_misses": "2", "collisions": "0", "num_items": "0"} {
		if got := string(stats[name]); got != want {
			t.Errorf("%s is %q, want %s", name, got, want)
		}
	}
}

func TestOddKeysAndValues(t *testing.T) {
	api := newAPI(t)
	keys := []string{"a/b", "a//b", "a/../b", "/a", "%00%ff"}
	for _, k := range keys {
		call(t, api, "PUT "+key+k+" "+k, 201)
	}
	for _, k := range keys {
		wantBody(t, api, key+k, k)
	}
	call(t, api, "PUT "+key+"empty", 201)
	wantBody(t, api, key+"empty", "")

	call(t, api, "PUT "+key+"k "+strings.Repeat("v", 100), 201)
	call(t, api, "PUT "+key+"k "+strings.Repeat("w", 101), 413)
	wantBody(t, api, key+"k", strings.Repeat("v", 100))
	call(t, api, "PUT "+key+" v", 400)
	call(t, api, "GET "+key+strings.Repeat("k", readthrough.MaxKeyBytes+1), 414)
	call(t, api, "POST "+key+"k", 405)
	call(t, api, "GET "+prefix, 405)
	call(t, api, "GET /k", 404)
}

func TestPurgeByPrefix(t *testing.T) {
	api := newAPI(t)
	for _, k := range []string{"a/1", "a/2", "ab"} {
		call(t, api, "PUT "+key+k+" v", 201)
	}
	call(t, api, "DELETE "+prefix+"a/", 200)
	call(t, api, "GET "+key+"a/1", 404)
	call(t, api, "GET "+key+"a/2", 404)
	call(t, api, "GET "+key+"ab", 200)
	call(t, api, "DELETE "+prefix, 200)
	call(t, api, "GET "+key+"ab", 404)
}

func TestKeysAreTheProxysURLs(t *testing.T) {
	var version atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Vary", "Accept-Encoding")
		if r.URL.Path == "/absent" {
			w.WriteHeader(404)
		}
		fmt.Fprint(w, r.Header.Get("Accept-Encoding"), version.Load())
	}))
	t.Cleanup(server.Close)
	base, _ := stored.ParseBase(server.URL)
	origin := &proxy.Origin{Base: base, Transport: server.Client().Transport, StallTimeout: time.Minute}
	opts := readthrough.Options{HotBytes: 1 << 20, TTL: time.Hour, NotFoundTTL: time.Hour}
	transport, err := httpcache.Open(t.TempDir(), origin, &httpcache.Options{Options: opts, Gateway: true, Conservative: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { transport.Close() })
	api := &admin.Handler{Cache: transport.Cache(), Proxy: transport, Log: quiet}
	front := &proxy.Handler{Transport: transport, Origin: origin, Log: quiet}
	wantBoth := func(path string, v int64) {
		t.Helper()
		wantBody(t, front, "/"+path, fmt.Sprint("identity", v))
		wantBody(t, front, "/"+path, fmt.Sprint("gzip", v), "Accept-Encoding: gzip")
	}

	for _, path := range []string{"k", "", "/", "a%2Fb?q=1"} {
		call(t, api, "GET "+key+path, 404) // and it loads nothing
		wantBoth(path, version.Load())
		wantBody(t, api, key+path, fmt.Sprint("identity", version.Load()))
		call(t, api, "DELETE "+key+"a/b?q=1", 404)
		wantBoth(path, version.Add(1)-1)
		call(t, api, "DELETE "+key+path, 200)
		wantBoth(path, version.Load())
	}
	call(t, api, "DELETE "+prefix+"a%2F", 200)
	wantBoth("a%2Fb?q=1", version.Add(1))
	wantBoth("/a%2Fb", version.Load())
	call(t, api, "DELETE "+prefix+"/a%2F", 200)
	wantBoth("a%2Fb?q=1", version.Add(1))
	wantBoth("/a%2Fb", version.Load())

	call(t, api, "PUT "+key+"k mine", 201)
	wantBody(t, front, "/k", "mine", "Accept-Encoding: gzip")
	if _, err := api.Cache.Peek([]byte("k gzip")); err == nil {
		t.Error("PUT left a variant behind")
	}
	call(t, front, "GET /absent", 404)
	call(t, api, "GET "+key+"absent", 404)
	call(t, api, "DELETE "+key+"absent", 200)
}

type failingDelete struct{ httpcache.Cache }

func (failingDelete) Delete(context.Context, ...[]byte) error { return errors.New("disk full") }

func TestAFailedPurgeIsReportedEvenIfNothingWasHeld(t *testing.T) {
	api := newAPI(t)
	api.Cache = failingDelete{api.Cache}
	if body := call(t, api, "DELETE "+key+"k", 500); body != "disk full\n" {
		t.Errorf("got %q", body)
	}
}

func TestTheTokenGuardsAllButHealth(t *testing.T) {
	api := newAPI(t)
	api.Token = "s3cret"
	for request, status := range map[string]int{"PUT " + key + "k v": 201, "DELETE " + prefix: 200, "GET /api/v1/stats": 200, "GET /metrics": 200} {
		for _, wrong := range []string{"", "Bearer", "Bearer s3cre", "Basic s3cret", "s3cret"} {
			call(t, api, request, 401, "Authorization: "+wrong)
		}
		call(t, api, request, status, "Authorization: bearer s3cret", "Host: cache.test")
	}
	call(t, api, "GET /healthz", 200)
}

func TestWithNoTokenOnlyLoopbackNamesAreServed(t *testing.T) {
	api := newAPI(t)
	for host, status := range map[string]int{"127.0.0.1:1": 200, "[::1]:1": 200, "LOCALHOST": 200, "page.test:9090": 403} {
		call(t, api, "GET /api/v1/stats", status, "Host: "+host)
	}
}
