package proxy_test

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	stored "github.com/readthrough/readthrough/internal/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

func echoTarget(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RequestURI) }

func TestEachTargetHasItsOwnKeyAndReachesTheOriginAsSent(t *testing.T) {
	r := newRig(t, echoTarget)
	targets := []string{"/", "/?", "/?/", "//", "///", "/a", "//a", "/a/", "/A", "/a?", "/a?x=1;y", "/a/b", "/a%2Fb", "/a%2fb", "/a//b", "/a/./b", "/x/../a", "/%61", "/a%20gzip"}
	for _, status := range []string{miss, hit} {
		for _, target := range targets {
			// The absolute form, for Go's client cannot otherwise send a path that starts with two slashes.
			r.get("//other.test"+target).want(200, target, status)
		}
	}
	r.get("/a%2Fb").want(200, "/a%2Fb", hit)
	r.get("/").want(200, "/", hit)
	r.get("//other.test").want(200, "/", hit)
	r.send("POST /a%2Fb?x=1;y", nil).want(200, "/a%2Fb?x=1;y")
}

func TestBadTargetsAreRefused(t *testing.T) {
	r := newRig(t, echoTarget, func(o *proxy.Origin, _ *httpcache.Options) { o.Base = parseBase(t, o.Base.String()+"base") })
	r.get("/a").want(200, "/base/a")
	r.get("/%2e%2e/a").want(400, "the path leaves the origin's\n")
	r.send("POST /../a", nil).want(400, "the path leaves the origin's\n")
	r.get("*").want(400, "the request names no path\n")
	r.get("/"+strings.Repeat("a", stored.MaxTargetBytes)).want(414, "the path and query are over 32759 bytes\n")
	r.wantRequests(1)
}

func TestAHitHasTheOriginsFields(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), "Cache-Control: max-age=10000", "Age: 5000", "Link: a", "Link: b", "Cache-Status: cdn; hit", "Connection: X-Hop", "X-Hop: 1")
		w.Header()["Content-Type"] = nil
		fmt.Fprint(w, "<html>")
	})
	fields := []string{"Link: a, b", "Age: 50", "Content-Length: 6", "Content-Type", "X-Hop", "Accept-Ranges: bytes"}
	r.send("HEAD /", nil).want(200, "", append(fields, "Cache-Status: cdn; hit, readthrough; fwd=uri-miss; fwd-status=200; stored; ttl=")...)
	r.get("/").want(200, "<html>", append(fields, "Cache-Status: cdn; hit, readthrough; hit; ttl=")...)
	r.get("/", "Cookie: a=b").want(200, "<html>", "Content-Type", "X-Hop")
	r.wantRequests(2)
}

func TestAHitIsTheSameInWireForm(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		status, _ := strconv.Atoi(req.URL.Path[1:])
		setFields(w.Header(), "Cache-Control: max-age=600", "Link: a", "Link: b", "Cache-Status: cdn; hit", "Accept-Ranges: none")
		w.WriteHeader(status)
		fmt.Fprint(w, "page")
	})
	for key, metadata := range map[string]string{"bare": "", "odd": "HTTP 200 \n\nA: b\r\nC: d\n"} {
		if err := r.cache.SetEntry(t.Context(), []byte(key), readthrough.Entry{Value: []byte("v"), Metadata: []byte(metadata)}); err != nil {
			t.Fatal(err)
		}
	}
	clocks := regexp.MustCompile(`(Age:|Date:|ttl=)[^;\]]*`)
	for _, target := range []string{"/200", "/204", "/301", "/404", "/bare"} {
		r.get(target)
		var texts []string
		for _, got := range []reply{r.get(target), r.get(target, "Connection: close")} { // the second is net/http's
			texts = append(texts, clocks.ReplaceAllString(fmt.Sprint(got.status, got.header, got.body, got.err), "$1"))
		}
		if texts[0] != texts[1] || !strings.Contains(texts[0], "readthrough; hit") {
			t.Errorf("%s:\n%s\n%s", target, texts[0], texts[1])
		}
	}
	r.get("/odd").want(200, "v", "A", "C: d")
	if stats := r.cache.Stats(); stats.Hits != 12 || stats.Misses != 4 {
		t.Errorf("%d hits and %d misses, want 12 and 4", stats.Hits, stats.Misses)
	}
}

func TestRangesAndConditionsAreAnsweredFromTheWhole(t *testing.T) {
	const modified = "Mon, 01 Jan 2024 00:00:00 GMT"
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), `Etag: "1"`, "Last-Modified: "+modified)
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader("0123456789"))
	})
	r.get("/a", "Range: bytes=2-4").want(206, "234", miss, "Content-Range: bytes 2-4/10")
	r.get("/b", `If-None-Match: "1"`).want(304, "", miss)
	r.get("/b").want(200, "0123456789", hit)
	r.get("/a", "Range: bytes=-2").want(206, "89", hit)
	r.get("/a", "Range: bytes=20-").want(416, "invalid range: failed to overlap\n", "Content-Range: bytes */10")
	r.get("/a", "Range: bytes=2-4", `If-Range: "0"`).want(200, "0123456789")
	r.get("/a", `If-None-Match: "0", W/"1"`).want(304, "", `Etag: "1"`)
	r.get("/a", `If-None-Match: "0"`, "If-Modified-Since: "+modified).want(200, "0123456789")
	r.get("/a", "If-Modified-Since: "+modified).want(304, "")
	r.get("/a", `If-Match: "0"`).want(412, "")
	r.wantRequests(2)
}

func TestStatusesReachTheClientAsTheyAre(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		status, _ := strconv.Atoi(req.URL.Path[1:])
		setFields(w.Header(), "Location: /there", "Cache-Control: "+req.URL.RawQuery)
		w.WriteHeader(status)
		fmt.Fprint(w, "page ", status)
	})
	for target, second := range map[string]string{
		"/301": miss, "/302": miss, "/401": miss, "/404": miss, "/410": miss, "/429": miss, "/500": miss, "/503": miss,
		"/301?max-age=60": hit, "/307?max-age=60": hit, "/404?max-age=60": hit, "/403?max-age=60": miss, "/500?max-age=60": miss,
		"/503?no-store": miss, "/404?private": miss,
	} {
		status, _ := strconv.Atoi(target[1:4])
		r.get(target, "Range: bytes=0-0").want(status, "page "+target[1:4], "Location: /there", miss+"; fwd-status="+target[1:4])
		r.get(target).want(status, "page "+target[1:4], "Location: /there", second)
	}
}

func TestDefaultLifetimes(t *testing.T) {
	var down atomic.Bool
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), "Cache-Control: "+req.URL.RawQuery)
		if down.Load() {
			w.WriteHeader(503)
		} else if req.URL.Path == "/absent" {
			w.WriteHeader(404)
		}
	}, func(_ *proxy.Origin, o *httpcache.Options) { o.NotFoundTTL, o.StaleIfError = time.Hour, time.Hour })
	for _, target := range []string{"/absent", "/?max-age=0", "/?max-age=0,must-revalidate"} {
		r.get(target)
	}
	down.Store(true)
	r.get("/absent").want(404, "", hit)
	r.get("/?max-age=0").want(200, "", "Cache-Status: readthrough; fwd=stale; fwd-status=503")
	r.get("/?max-age=0,must-revalidate").want(503, "")
}

func TestAStaleEntryIsRevalidated(t *testing.T) {
	var version atomic.Int64
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), "Cache-Control: no-cache", fmt.Sprintf(`Etag: "%d"`, version.Load()))
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader(fmt.Sprint("v", version.Load())))
	})
	r.get("/").want(200, "v0", miss)
	r.get("/").want(200, "v0", "Cache-Status: readthrough; fwd=stale; fwd-status=304")
	version.Add(1)
	r.get("/", `If-None-Match: "0"`).want(200, "v1", "Cache-Status: readthrough; fwd=stale; fwd-status=200")
}

func TestAFailingOriginGivesTheStaleCopyOrAnError(t *testing.T) {
	for name, c := range map[string]struct {
		fail   http.HandlerFunc
		status int
		body   string
	}{
		"500": {func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "oops", 500) }, 500, "oops\n"},
		"private 503": {func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), "Set-Cookie: a=b")
			w.WriteHeader(503)
		}, 503, ""},
		"hangs up":   {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, 502, "the origin failed\n"},
		"cut chunks": {func(w http.ResponseWriter, _ *http.Request) { cut(w, "part") }, 502, "the origin failed\n"},
		"cut": {func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), "Content-Length: 9")
			cut(w, "part")
		}, 502, "the origin failed\n"},
	} {
		t.Run(name, func(t *testing.T) {
			var failing atomic.Bool
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				if failing.Load() {
					c.fail(w, req)
					return
				}
				setFields(w.Header(), "Cache-Control: max-age=10, stale-if-error=600, "+req.URL.RawQuery, "Age: 20", `Etag: "1"`)
				fmt.Fprint(w, "old")
			})
			r.get("/").want(200, "old")
			r.get("/?must-revalidate").want(200, "old")
			failing.Store(true)
			r.get("/").want(200, "old", "Cache-Status: readthrough; fwd=stale")
			if _, err := proxy.Preload(t.Context(), r.transport, []byte("/")); err == nil {
				t.Error("Preload took the stale copy for a success")
			}
			r.get("/?must-revalidate").want(c.status, c.body)
			r.get("/new").want(c.status, c.body)
			failing.Store(false)
			r.get("/new").want(200, "old", miss)
		})
	}
}

func TestASlowOriginGives504(t *testing.T) {
	for name, set := range map[string]setting{
		"stall": func(o *proxy.Origin, _ *httpcache.Options) { o.StallTimeout = 20 * time.Millisecond },
		"load":  func(_ *proxy.Origin, opts *httpcache.Options) { opts.LoadTimeout = 20 * time.Millisecond },
	} {
		t.Run(name, func(t *testing.T) {
			newRig(t, func(w http.ResponseWriter, req *http.Request) {
				w.(http.Flusher).Flush()
				<-req.Context().Done()
			}, set).get("/").want(504, "the origin timed out\n")
		})
	}
}

func TestStaleWhileRevalidateAnswersAtOnce(t *testing.T) {
	var version atomic.Int64
	release := make(chan struct{})
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		v := version.Add(1)
		if v == 1 {
			setFields(w.Header(), "Cache-Control: max-age=10, stale-while-revalidate=600", "Age: 20")
		} else {
			<-release
		}
		fmt.Fprint(w, "v", v)
	})
	r.get("/").want(200, "v1")
	r.get("/").want(200, "v1", hit+"; ttl=-")
	close(release)
	r.eventually("the refresh lands", func() bool { return r.get("/").body == "v2" })
	r.wantRequests(2)
}

func TestAThousandClientsMakeOneRequest(t *testing.T) {
	for status, clients := range map[int]int64{200: 1000, 404: 20, 503: 20} {
		t.Run(strconv.Itoa(status), func(t *testing.T) {
			release := make(chan struct{})
			r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
				<-release
				w.WriteHeader(status)
				fmt.Fprint(w, "page")
			})
			var wg sync.WaitGroup
			for i := range clients {
				wg.Go(func() { r.get("/", []string{"Accept-Encoding: gzip", "Accept: */*"}[i%2]).want(status, "page") })
			}
			r.eventually("all wait", func() bool { return r.cache.Stats().CollapsedLoads == clients-1 })
			close(release)
			wg.Wait()
			r.wantRequests(1)
		})
	}
}

// varying answers with the encoding that it is asked for, and a version.
func varying(version *atomic.Int64, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		encoding := req.Header.Get("Accept-Encoding")
		body := fmt.Sprint(encoding, version.Load())
		setFields(w.Header(), fields...)
		setFields(w.Header(), `Etag: "`+body+`"`)
		if encoding == "gzip" {
			setFields(w.Header(), "Content-Encoding: gzip")
		}
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader(body))
	}
}

func TestEachEncodingIsCachedAndAWritePurgesBoth(t *testing.T) {
	var version atomic.Int64
	r := newRig(t, varying(&version, "Vary: accept-encoding"))
	r.get("/").want(200, "identity0", miss)
	r.get("/", "Accept-Encoding: br, gzip").want(200, "gzip0", "Cache-Status: readthrough; fwd=vary-miss", "Content-Encoding: gzip")
	for accept, body := range map[string]string{
		"gzip": "gzip0", "GZIP;q=0.5": "gzip0", "*": "gzip0", "": "identity0", "br": "identity0",
		"gzip;q=0": "identity0", "*, gzip; q=0.0": "identity0", "*;q=0, identity": "identity0",
	} {
		r.get("/", "Accept-Encoding: "+accept).want(200, body, hit, "Vary: accept-encoding")
	}
	r.wantRequests(2)

	version.Add(1)
	r.send("PUT /", nil)
	r.get("/").want(200, "identity1")
	r.get("/", "Accept-Encoding: gzip").want(200, "gzip1")
}

func TestEachEncodingIsRevalidatedWithItsOwnTag(t *testing.T) {
	r := newRig(t, varying(new(atomic.Int64), "Vary: Accept-Encoding", "Cache-Control: no-cache"))
	r.get("/", "Accept-Encoding: gzip").want(200, "gzip0")
	r.get("/").want(200, "identity0")
	r.get("/").want(200, "identity0", "Cache-Status: readthrough; fwd=stale; fwd-status=304")
	r.get("/", "Accept-Encoding: gzip").want(200, "gzip0", "Cache-Status: readthrough; fwd=stale; fwd-status=304")
}

func TestAnEncodedBodyWithoutVaryIsNotGivenToAll(t *testing.T) {
	r := newRig(t, varying(new(atomic.Int64)))
	r.get("/", "Accept-Encoding: gzip").want(200, "gzip0")
	r.get("/").want(200, "identity0", "Content-Encoding")

	// It is by this that "readthrough rm" knows the key for the URL's.
	held, err := r.cache.Peek([]byte("/ identity"))
	if variant := stored.ParseHead(held.Metadata, nil).Variant; variant != "identity" {
		t.Errorf("the second key has the variant %q, %v", variant, err)
	}
}

func TestA304ThatVariesByMoreRenewsNothing(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), "Cache-Control: no-cache", `Etag: "1"`, "Vary: Accept-Encoding")
		user := req.Header.Get("X-User")
		if user != "" {
			setFields(w.Header(), "Vary: X-User")
		}
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader("for "+user))
	})
	r.get("/").want(200, "for ")
	r.get("/", "X-User: a").want(200, "for a")
}

func TestOnlyASuccessfulWriteInvalidates(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if status, err := strconv.Atoi(req.Header.Get("X-Status")); err == nil {
			w.WriteHeader(status)
		}
	})
	r.get("/k")
	for _, c := range []struct{ method, status, then string }{
		{"OPTIONS", "200", hit}, {"POST", "403", hit}, {"DELETE", "500", hit},
		{"POST", "303", miss}, {"PUT", "201", miss}, {"DELETE", "204", miss}, {"FROB", "200", miss},
	} {
		status, _ := strconv.Atoi(c.status)
		r.send(c.method+" /k", nil, "X-Status: "+c.status).want(status, "", "Cache-Status: readthrough; fwd=method; fwd-status="+c.status)
		r.get("/k").want(200, "", c.then)
	}
}

func TestTheOriginIsNotToldWhatAClientClaimsOfTheURL(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		h := req.Header
		fmt.Fprint(w, req.Host == "other.test", h["X-Forwarded-Host"], h["X-Forwarded-Scheme"], h["X-Hop"], h["X-Forwarded-For"], h["Via"])
	})
	for _, method := range []string{"GET", "POST"} {
		r.send(method+" //other.test/", nil, "X-Forwarded-Host: x", "X-Forwarded-Scheme: x", "Connection: x-hop", "X-Hop: 1", "X-Forwarded-For: 192.0.2.1").
			want(200, "false [] [] [] [192.0.2.1, 127.0.0.1] [1.1 readthrough]")
	}
}

func TestPreloadMakesHitsOrSaysWhyNot(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		switch status, _ := strconv.Atoi(req.URL.Path[1:]); {
		case status != 0:
			w.WriteHeader(status)
		case req.URL.Path == "/private":
			setFields(w.Header(), "Cache-Control: private")
		case req.URL.Path == "/large":
			fmt.Fprint(w, large)
		case req.URL.Path == "/varies":
			varying(new(atomic.Int64), "Vary: Accept-Encoding")(w, req)
		default:
			echoTarget(w, req)
		}
	})
	for path, size := range map[string]int64{"a b?c": 8, "/": 1, "/varies": 14} {
		if n, err := proxy.Preload(t.Context(), r.transport, []byte(path)); n != size || err != nil {
			t.Errorf("%s: got %d, %v; want %d", path, n, err, size)
		}
	}
	r.get("/a%20b?c", "Accept-Encoding: gzip").want(200, "/a%20b?c", hit)
	r.get("/").want(200, "/", hit)
	r.get("/varies").want(200, "identity0", hit)
	r.get("/varies", "Accept-Encoding: gzip").want(200, "gzip0", hit)
	r.wantRequests(4)

	for path, cause := range map[string]string{"404": "404", "403": "403", "302": "302", "500": "500", "private": "not cacheable", "large": "too large"} {
		_, err := proxy.Preload(t.Context(), r.transport, []byte(path))
		if err == nil || !strings.Contains(err.Error(), cause) || errors.Is(err, readthrough.ErrNotFound) != (path == "404") {
			t.Errorf("%s: got %v", path, err)
		}
	}
}
