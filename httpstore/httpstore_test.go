package httpstore_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpstore"
)

// inMemory is a transport with no network, which lets a test run on synctest's clock.
type inMemory http.HandlerFunc

func (h inMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	h(w, r)
	return w.Result(), nil
}

func open(t *testing.T, client *http.Client, base string, opts readthrough.Options) *readthrough.Cache {
	t.Helper()
	store, err := httpstore.New(client, base, &httpstore.Options{MaxBytes: 1000})
	if err != nil {
		t.Fatal(err)
	}
	opts.HotBytes, opts.WarmBytes = 1<<20, 1<<20
	cache, err := readthrough.Open(t.TempDir(), store, &opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cache.Close() })
	return cache
}

func openInMemory(t *testing.T, opts readthrough.Options, handler inMemory) *readthrough.Cache {
	t.Helper()
	return open(t, &http.Client{Transport: handler}, "http://origin.test/base", opts)
}

func openServer(t *testing.T, handler http.HandlerFunc) *readthrough.Cache {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return open(t, server.Client(), server.URL+"/base", readthrough.Options{})
}

func want(t *testing.T, cache *readthrough.Cache, key, value string) {
	t.Helper()
	if got, err := cache.Get(t.Context(), []byte(key)); err != nil || string(got) != value {
		t.Fatalf("%s: got %q, %v; want %q", key, got, err, value)
	}
}

func TestHeadersSetTheLifetime(t *testing.T) {
	start := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC) // synctest's
	at := func(d time.Duration) []string { return []string{start.Add(d).Format(http.TimeFormat)} }
	for name, c := range map[string]struct {
		header http.Header
		fresh  time.Duration
	}{
		"none":                {nil, time.Hour},
		"max-age":             {http.Header{"Cache-Control": {"max-age=60"}}, time.Minute},
		"s-maxage":            {http.Header{"Cache-Control": {"max-age=5, s-maxage=60"}}, time.Minute},
		"Age":                 {http.Header{"Cache-Control": {"max-age=100"}, "Age": {"40"}}, time.Minute},
		"old Date":            {http.Header{"Cache-Control": {"max-age=100"}, "Date": at(-40 * time.Second)}, time.Minute},
		"Expires":             {http.Header{"Expires": at(time.Minute)}, time.Minute},
		"Expires, fast clock": {http.Header{"Expires": at(61 * time.Minute), "Date": at(time.Hour)}, time.Minute},
		"no-cache":            {http.Header{"Cache-Control": {"no-cache"}}, 0},
		"no-store":            {http.Header{"Cache-Control": {"no-store, max-age=60"}}, 0},
		"private":             {http.Header{"Cache-Control": {"private, max-age=60"}}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var requests atomic.Int64
				cache := openInMemory(t, readthrough.Options{TTL: time.Hour}, func(w http.ResponseWriter, _ *http.Request) {
					for name, values := range c.header {
						w.Header()[name] = values
					}
					fmt.Fprint(w, "v", requests.Add(1))
				})
				want(t, cache, "k", "v1")
				if c.fresh > 0 {
					time.Sleep(c.fresh - time.Second)
					want(t, cache, "k", "v1")
					time.Sleep(time.Second)
				}
				want(t, cache, "k", "v2")
			})
		})
	}
}

func TestStaleWindows(t *testing.T) {
	for directives, served := range map[string]bool{
		"max-age=10":                                     true, // by the cache's own window
		"max-age=10, stale-if-error=60":                  true,
		"max-age=10, stale-if-error=2":                   false,
		"max-age=10, stale-if-error=60, must-revalidate": false,
		"s-maxage=10":                                    false,
		"no-cache":                                       false,
		"max-age=10, stale-if-error=0, stale-while-revalidate=60": true,
	} {
		t.Run(directives, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var requests atomic.Int64
				cache := openInMemory(t, readthrough.Options{StaleIfError: time.Minute}, func(w http.ResponseWriter, _ *http.Request) {
					w.Header().Set("Cache-Control", directives)
					if requests.Add(1) > 1 {
						w.WriteHeader(http.StatusServiceUnavailable)
					}
					fmt.Fprint(w, "v1")
				})
				want(t, cache, "k", "v1")
				time.Sleep(15 * time.Second)
				if _, err := cache.Get(t.Context(), []byte("k")); (err == nil) != served {
					t.Errorf("got %v; want stale served: %v", err, served)
				}
				time.Sleep(time.Minute)
				if _, err := cache.Get(t.Context(), []byte("k")); err == nil {
					t.Error("served past every window")
				}
			})
		})
	}
}

func TestRevalidation(t *testing.T) {
	for validator, condition := range map[string]string{"Etag": "If-None-Match", "Last-Modified": "If-Modified-Since"} {
		t.Run(validator, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const version = "Fri, 31 Dec 1999 00:00:00 GMT"
				var statuses []int
				cache := openInMemory(t, readthrough.Options{}, func(w http.ResponseWriter, r *http.Request) {
					if r.Header.Get(condition) == version {
						statuses = append(statuses, 304)
						w.Header().Set("X-Renewed", "yes")
						w.WriteHeader(http.StatusNotModified)
						return
					}
					statuses = append(statuses, 200)
					w.Header().Set(validator, version)
					w.Header().Set("Cache-Control", "max-age=10")
					w.Header().Set("Content-Type", "text/csv")
					fmt.Fprint(w, "v1")
				})
				for range 5 { // at 0, 6, 12, 18 and 24 s: a bare 304 renews the stored lifetime
					want(t, cache, "k", "v1")
					time.Sleep(6 * time.Second)
				}
				if !slices.Equal(statuses, []int{200, 304, 304}) {
					t.Errorf("the origin answered %v", statuses)
				}
				res, _ := cache.Peek([]byte("k"))
				if h := httpstore.Header(res.Metadata); h.Get("Content-Type") != "text/csv" || h.Get("X-Renewed") != "yes" {
					t.Errorf("header %v", h)
				}
			})
		})
	}
}

func TestA304ThatCannotRenewIsAskedAgain(t *testing.T) {
	for name, value := range map[string]string{"Etag": `"other"`, "Cache-Control": "private", "Set-Cookie": "a=b", "Vary": "Cookie"} {
		var whole atomic.Int64
		cache := openServer(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("If-None-Match") != "" {
				w.Header().Set(name, value)
				w.WriteHeader(http.StatusNotModified)
				return
			}
			w.Header().Set("Etag", `"1"`)
			w.Header().Set("Cache-Control", "no-cache")
			fmt.Fprint(w, name, whole.Add(1))
		})
		want(t, cache, "k", name+"1")
		want(t, cache, "k", name+"2")
	}
}

func TestAbsenceIsCachedAsItsHeadersSay(t *testing.T) {
	for _, c := range []struct {
		status     int
		directives string
		requests   int64
	}{{404, "", 2}, {410, "", 2}, {404, "max-age=60", 1}, {410, "max-age=60", 1}, {404, "max-age=60, private", 2}} {
		var requests atomic.Int64
		cache := openServer(t, func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			w.Header().Set("Cache-Control", c.directives)
			w.WriteHeader(c.status)
		})
		for range 2 {
			if _, err := cache.Get(t.Context(), []byte("k")); !errors.Is(err, readthrough.ErrNotFound) {
				t.Errorf("%+v: got %v", c, err)
			}
		}
		if requests.Load() != c.requests {
			t.Errorf("%+v: %d requests", c, requests.Load())
		}
	}
}

func TestFailuresAreErrorsAndNeverCached(t *testing.T) {
	isStatus := func(status int) func(error) bool {
		return func(err error) bool {
			e, ok := errors.AsType[*httpstore.StatusError](err)
			return ok && e.StatusCode == status
		}
	}
	is := func(target error) func(error) bool { return func(err error) bool { return errors.Is(err, target) } }
	cut := func(w http.ResponseWriter) {
		fmt.Fprint(w, "part")
		w.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	}
	for name, c := range map[string]struct {
		respond func(http.ResponseWriter)
		check   func(error) bool
	}{
		"500":          {func(w http.ResponseWriter) { w.WriteHeader(500) }, isStatus(500)},
		"403":          {func(w http.ResponseWriter) { w.WriteHeader(403) }, isStatus(403)},
		"206":          {func(w http.ResponseWriter) { w.WriteHeader(206) }, isStatus(206)},
		"304":          {func(w http.ResponseWriter) { w.WriteHeader(304) }, isStatus(304)},
		"redirect":     {func(w http.ResponseWriter) { w.Header().Set("Location", "/elsewhere"); w.WriteHeader(302) }, isStatus(302)},
		"cut":          {func(w http.ResponseWriter) { w.Header().Set("Content-Length", "9"); cut(w) }, is(io.ErrUnexpectedEOF)},
		"cut chunks":   {cut, is(io.ErrUnexpectedEOF)},
		"large":        {func(w http.ResponseWriter) { fmt.Fprint(w, strings.Repeat("x", 1001)) }, is(readthrough.ErrValueTooLarge)},
		"large chunks": {func(w http.ResponseWriter) { fmt.Fprint(w, strings.Repeat("x", 9000)) }, is(readthrough.ErrValueTooLarge)},
	} {
		var requests atomic.Int64
		cache := openServer(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			if requests.Add(1) == 1 {
				c.respond(w)
			}
		})
		if _, err := cache.Get(t.Context(), []byte("k")); !c.check(err) || errors.Is(err, readthrough.ErrNotFound) {
			t.Errorf("%s: got %v", name, err)
		}
		want(t, cache, "k", "") // an empty body is a value
	}
}

func TestKeysStayUnderTheBase(t *testing.T) {
	cache := openServer(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RequestURI) })
	want(t, cache, "a%2Fb c?q=%2F", "/base/a%2Fb%20c?q=%2F")
	want(t, cache, "//other.test/x", "/base//other.test/x")
	want(t, cache, "http://other.test/x", "/base/http://other.test/x")
	if _, err := cache.Get(t.Context(), []byte("%2e%2e/secret")); !errors.Is(err, httpstore.ErrOutsideBase) {
		t.Errorf("got %v", err)
	}
}

func TestTheBaseURLsPasswordIsSentButNeverShown(t *testing.T) {
	cache := open(t, &http.Client{Transport: inMemory(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "secret" || r.URL.Path == "/fails" {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})}, "http://user:secret@origin.test", readthrough.Options{})
	want(t, cache, "k", "")
	if _, err := cache.Get(t.Context(), []byte("fails")); err == nil || strings.Contains(err.Error(), "secret") {
		t.Errorf("got %v", err)
	}
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	if _, err := httpstore.New(nil, "origin.test/x", nil); err == nil || !strings.Contains(err.Error(), "origin.test/x") {
		t.Errorf("got %v", err)
	}
	if _, err := httpstore.New(nil, "http://origin.test", &httpstore.Options{MaxBytes: -1}); err == nil || !strings.Contains(err.Error(), "MaxBytes") {
		t.Errorf("got %v", err)
	}
}
