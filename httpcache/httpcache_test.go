package httpcache_test

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
)

func TestBadOptionsAreRefusedByName(t *testing.T) {
	plain := func(dir string, store readthrough.Store, opts *readthrough.Options) (httpcache.Cache, error) {
		return readthrough.Open(dir, store, opts)
	}
	for name, opts := range map[string]httpcache.Options{
		"TTL":           withOptions(readthrough.Options{TTL: -1}),
		"HotBytes":      withOptions(readthrough.Options{HotBytes: -1}),
		"MaxLoads":      withOptions(readthrough.Options{MaxLoads: -1}),
		"MaxBodyBytes":  {MaxBodyBytes: -1},
		"Conservative":  {Private: true, Conservative: true},
		"IgnoreCookies": {IgnoreCookies: []string{"["}},
		"Vary":          {Vary: []string{"a b"}},
		"OpenCache":     {OpenCache: plain},
	} {
		if _, err := httpcache.Open(t.TempDir(), nil, &opts); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

func TestEachURLHasItsOwnKey(t *testing.T) {
	var requests atomic.Int64
	// As sparse a response as an http.Client takes from a RoundTripper.
	next := roundTripFunc(func(*http.Request) (*http.Response, error) {
		return &http.Response{StatusCode: 200, Body: io.NopCloser(strings.NewReader(fmt.Sprint(requests.Add(1))))}, nil
	})
	transport, err := httpcache.Open(t.TempDir(), next, new(withOptions(readthrough.Options{HotBytes: 1 << 20, TTL: time.Hour})))
	if err != nil {
		t.Fatal(err)
	}
	defer transport.Close()
	for _, c := range []struct{ url, host, want string }{
		{"http://a.test", "", "1"}, {"http://A.test:80/#top", "", "1"}, {"https://a.test/", "", "2"}, {"https://a.test:443/", "", "2"},
		{"http://a.test:443/", "", "3"}, {"http://b.test/", "", "4"}, {"http://b.test/", "a.test", "5"}, {"http://a.test/?x", "", "6"},
		{"http://a.test/?x gzip", "", "7"}, {"http://a.test/a/b", "", "8"}, {"http://a.test/a%2Fb", "", "9"},
		{"http://a.test/" + strings.Repeat("a", readthrough.MaxKeyBytes), "", "10"}, {"http://a.test/?x", "", "6"},
	} {
		req, _ := http.NewRequest(http.MethodGet, c.url, nil)
		req.Host = c.host
		resp, err := transport.RoundTrip(req)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		if string(body) != c.want {
			t.Errorf("%.50s with Host %q: got response %s, want %s", c.url, c.host, body, c.want)
		}
	}
	if err := transport.Purge(t.Context(), "/a/b"); err == nil {
		t.Error("a purge with no host was taken")
	}
}

func TestAClientGetsGzipUndoneAsItWouldWithoutTheCache(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), anHour, "Vary: Accept-Encoding", "Content-Encoding: "+req.Header.Get("Accept-Encoding"))
		zipper := gzip.NewWriter(w)
		fmt.Fprint(zipper, "page")
		zipper.Close()
	})
	r.next.DisableCompression = false
	r.get("/").want(200, "page", miss, "Content-Encoding")
	r.get("/").want(200, "page", hit, "Content-Encoding")
	zipped := r.get("/", "Accept-Encoding: gzip")
	zipped.want(200, zipped.body, varyMiss, "Content-Encoding: gzip")
}

func TestAHeadThatMissesIsPassedOn(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), anHour, "X-Method: "+req.Method)
	})
	r.send("HEAD /").want(200, "", passed, "X-Method: HEAD")
	r.get("/").want(200, "", miss, "X-Method: GET")
	r.send("HEAD /").want(200, "", hit)
}

func TestAReloadRevalidatesAndKeepsTheResponseIfItFails(t *testing.T) {
	var down atomic.Bool
	answer := echoing(new(atomic.Int64), anHour)
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if down.Load() {
			panic(http.ErrAbortHandler)
		}
		answer(w, req)
	})
	r.get("/")
	r.get("/", "Cache-Control: no-cache").want(200, "[] [] 0", "Cache-Status: readthrough; fwd=request; fwd-status=304")
	down.Store(true)
	r.get("/", "Cache-Control: no-cache").wantError()
	r.get("/").want(200, "[] [] 0", hit)
}

func TestThoseWhoWaitForARevalidationAreToldThatItWasStale(t *testing.T) {
	var r *rig
	var requests atomic.Int64
	r = newRig(t, httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) == 2 {
			r.eventually("all wait", func() bool { return r.Cache().Stats().CollapsedLoads == 2 })
		}
		setFields(w.Header(), anHour, "Age: 4000")
	})
	r.get("/")
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() { r.get("/").want(200, "", stale) })
	}
	wg.Wait()
}

func TestAPrivateResponseMeetsItsRequestsConditions(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		serveRanges(w, req, large, "Cache-Control: private", `Etag: "1"`, "Set-Cookie: a=b")
	})
	r.get("/1", `If-None-Match: "1"`).want(304, "", "Set-Cookie: a=b")
	r.get("/2", `If-Match: "2"`).want(412, "")
	r.get("/3", byteRange(chunk+5, chunk+9)).want(206, large[chunk+5:chunk+10], "Content-Length: 5")
	r.get("/4", "Range: bytes=-5").want(206, large[len(large)-5:])
	r.wantRequests(4)
	r.get("/5", byteRange(0, 1), `If-Range: "2"`).want(200, large)
	r.get("/6", "Range: bytes=99999999-,0-1").want(206, large[:2])
	r.get("/1", `If-None-Match: "1"`).want(304, "", passed+"; fwd-status=304")
}

func TestEarlyHintsReachTheClient(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		setFields(w.Header(), anHour)
	})
	var hints atomic.Int64
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(int, textproto.MIMEHeader) error {
		hints.Add(1)
		return nil
	}})
	resp, err := r.RoundTrip(r.request(ctx, "GET /"))
	if err != nil || resp.Body.Close() != nil || hints.Load() != 1 {
		t.Errorf("%d hints, %v", hints.Load(), err)
	}
}

func TestABackgroundRefreshDoesNotReadTheCallersRequest(t *testing.T) {
	seen := make(chan string, 2)
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		seen <- req.Header.Get("A")
		setFields(w.Header(), "Cache-Control: max-age=0, stale-while-revalidate=3600")
	})
	r.get("/")
	<-seen
	req := r.request(t.Context(), "GET /", "A: as sent")
	if !r.WriteHit(req, func(_, _ []byte) {}) {
		t.Fatal("no hit")
	}
	req.Header["A"][0] = "changed"
	if got := <-seen; got != "as sent" {
		t.Errorf("the refresh had %q", got)
	}
}

func TestABodyEndsWithItsRequestsContext(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), "Cache-Control: "+req.URL.RawQuery)
		fmt.Fprint(w, "start")
		flush(w)
		<-req.Context().Done()
	})
	for _, target := range []string{"/?no-store", "/?max-age=60"} {
		ctx, cancel := context.WithCancel(t.Context())
		resp, err := r.RoundTrip(r.request(ctx, "GET "+target))
		cancel()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadAll(resp.Body); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v", target, err)
		}
		resp.Body.Close()
	}
	r.eventually("the origin has been hung up on", r.isOriginIdle)
}

func TestCloseEndsWhatIsUnderWay(t *testing.T) {
	r := newRig(t, httpcache.Options{}, serveHuge)
	body := r.start()
	if err := errors.Join(r.Close(), r.Close()); err != nil {
		t.Fatal(err)
	}
	if _, err := io.Copy(io.Discard, body); !errors.Is(err, readthrough.ErrClosed) {
		t.Errorf("the body: %v", err)
	}
	if err := r.send("POST /").err; !errors.Is(err, readthrough.ErrClosed) {
		t.Errorf("a request: %v", err)
	}
	r.eventually("the origin has been hung up on", r.isOriginIdle)
}

func TestStatsCountEachRequestOnce(t *testing.T) {
	r := newRig(t, httpcache.Options{}, scripted())
	target := script("/", 200, anHour, "Vary: A")
	r.get(target)
	r.get(target)
	r.get(target)
	r.send("POST /")
	if got, want := r.Stats(), (httpcache.Stats{Hits: 2, Misses: 1, Bypasses: 1, OriginRequests: 2, OriginBytes: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// A bucket sends an object that was stored with gzip in that form, whatever it is asked for.
func TestAClientGetsGzipUndoneThoughAnotherRequestGotItAsItIs(t *testing.T) {
	var zipped strings.Builder
	zipper := gzip.NewWriter(&zipped)
	fmt.Fprint(zipper, "page")
	zipper.Close()
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		serveRanges(w, req, zipped.String(), anHour, `Etag: "1"`, "Content-Encoding: gzip")
	})
	r.next.DisableCompression = false
	r.get("/range", byteRange(0, 1)).want(206, zipped.String()[:2])
	r.get("/identity", "Accept-Encoding: identity").want(200, zipped.String())
	for _, target := range []string{"/range", "/identity"} {
		r.get(target).want(200, "page", "Content-Encoding")
		r.get(target).want(200, "page", hit)
	}
}

func TestARequestThatSignsItsConditionsReachesTheOriginAsItIs(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Authorization") != "signed "+req.Header.Get("Range")+req.Header.Get("If-Match") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		serveRanges(w, req, "0123456789", `Etag: "1"`)
	})
	r.get("/range", byteRange(2, 4), "Authorization: signed bytes=2-4").want(206, "234")
	r.get("/tag", `If-Match: "1"`, `Authorization: signed "1"`).want(200, "0123456789")
	r.get("/wrong", byteRange(2, 4), "Authorization: signed wrongly").want(403, "")
}
