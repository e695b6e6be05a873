package httpcache_test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
)

// scripted answers with the status and fields that its query names, and with the count of its requests for that URL.
func scripted() http.HandlerFunc {
	var counts sync.Map
	return func(w http.ResponseWriter, req *http.Request) {
		count, _ := counts.LoadOrStore(req.RequestURI, new(atomic.Int64))
		setFields(w.Header(), req.URL.Query()["field"]...)
		status, _ := strconv.Atoi(req.URL.Query().Get("status"))
		w.WriteHeader(cmp.Or(status, 200))
		fmt.Fprint(w, count.(*atomic.Int64).Add(1))
	}
}

func script(path string, status int, fields ...string) string {
	return path + "?" + url.Values{"status": {strconv.Itoa(status)}, "field": fields}.Encode()
}

func TestWhatEachKindOfCacheUsesAgain(t *testing.T) {
	const cc, cdn, old = "Cache-Control: ", "CDN-Cache-Control: ", "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
	// Each case names the caches in which a second request is a hit: Conservative, Shared and Private.
	cases := []struct {
		hits, request string
		status        int
		response      []string
	}{
		{"CSP", "", 200, []string{anHour}},
		{"", "", 200, nil},
		{"SP", "", 200, []string{old}},
		{"SP", "", 410, []string{old}},
		{"", "", 403, []string{old}},
		{"SP", "", 599, []string{old, cc + "public"}},
		{"SP", "", 403, []string{anHour}},
		{"SP", "", 503, []string{anHour}},
		{"", "", 412, []string{anHour}},
		{"", "", 200, []string{anHour, "Age: 3600"}},
		{"CSP", "", 200, []string{anHour, "Age: 0, 7200"}},
		{"CSP", "", 200, []string{anHour, "Age: soon"}},
		{"CSP", "", 200, []string{"Expires: THU, 18 aug 2050 02:01:18 gmt"}},
		{"", "", 200, []string{old, "Expires: Thu, 18  Aug  2050 02:01:18 GMT"}},
		{"", "", 200, []string{old, "Expires: Thu, 18 Aug 2050 2:01:18 GMT"}},
		{"", "", 200, []string{"Expires: Thu, 18 Aug 2050 02:01:18 GMT", "Expires: Thu, 18 Aug 2050 02:01:19 GMT"}},
		{"P", "", 200, []string{anHour, cc + "private"}},
		{"CS", "", 200, []string{cc + "max-age=0, s-maxage=3600"}},
		{"", "", 200, []string{anHour, cc + "no-store"}},
		{"SP", "", 200, []string{anHour, cc + "no-store, must-understand"}},
		{"", "", 599, []string{anHour, cc + "must-understand"}},
		{"", "", 200, []string{anHour, "Vary: *"}},
		{"", "", 200, []string{anHour, "Content-Type: text/event-stream"}},
		{"SP", "", 200, []string{anHour, "Set-Cookie: a=b"}},
		{"P", "", 200, []string{old, "Set-Cookie: a=b"}},

		{"S", "", 200, []string{cc + "no-store", cdn + "max-age=3600, other=(1 2);a"}},
		{"CP", "", 200, []string{anHour, cdn + "no-store"}},
		{"CP", "", 200, []string{"Expires: Thu, 18 Aug 2050 02:01:18 GMT", cdn + "public"}},
		{"CSP", "", 200, []string{anHour, cdn + "no-store, &"}},
		{"", "", 200, []string{cc + "no-store", cdn + `max-age="3600"`}},

		{"P", "Authorization: a", 200, []string{anHour}},
		{"SP", "Authorization: a", 200, []string{anHour, cc + "public"}},
		{"SP", "Authorization: a", 200, []string{anHour, cc + "must-revalidate"}},
		{"S", "Authorization: a", 200, []string{cc + "s-maxage=3600"}},
		{"P", "Authorization: a", 200, []string{old, cc + "public"}},
		{"SP", "Cookie: a=b", 200, []string{anHour}},
		{"P", "Cookie: a=b", 200, []string{old}},
		{"CSP", "X-Api-Key: a", 200, []string{anHour}},
		{"P", "X-Api-Key: a", 200, []string{old}},
		{"", cc + "no-store", 200, []string{anHour}},
		{"C", cc + "no-cache", 200, []string{anHour}},
		{"C", "Pragma: no-cache", 200, []string{anHour}},
		{"", "Range: items=0-1", 200, []string{anHour}},
	}
	for kind, opts := range map[string]httpcache.Options{"C": {Conservative: true}, "S": {}, "P": {Private: true}} {
		t.Run(kind, func(t *testing.T) {
			r := newRig(t, opts, scripted())
			for i, c := range cases {
				target, request := script(fmt.Sprint("/", i), c.status, c.response...), cmp.Or(c.request, "Accept: */*")
				r.get(target, request).want(c.status, "1")
				second := r.get(target, request)
				if isHit := second.body == "1"; isHit != strings.Contains(c.hits, kind) {
					t.Errorf("%d %q for %q: the second response is %q", c.status, c.response, c.request, second.header.Get("Cache-Status"))
				}
			}
		})
	}
}

func TestTheHeuristicIsATenthOfTheAgeAndAtMostADay(t *testing.T) {
	r := newRig(t, httpcache.Options{}, scripted())
	now := time.Now().UTC()
	for age, ttl := range map[time.Duration]int{100 * time.Hour: 36000, 1000 * time.Hour: 86400} {
		got := r.get(script("/", 200, "Date: "+now.Format(http.TimeFormat), "Last-Modified: "+now.Add(-age).Format(http.TimeFormat)))
		_, text, _ := strings.Cut(got.header.Get("Cache-Status"), "ttl=")
		left, _ := strconv.Atoi(text)
		if passed, _ := strconv.Atoi(got.header.Get("Age")); left+passed != ttl {
			t.Errorf("unchanged for %v: %s, at the age of %d", age, got.header.Get("Cache-Status"), passed)
		}
	}
}

func TestADefaultLifetimeNeverCrossesACredential(t *testing.T) {
	opts := httpcache.Options{Options: readthrough.Options{TTL: time.Hour}, Conservative: true}
	r := newRig(t, opts, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), `Etag: "1"`)
		fmt.Fprint(w, "for ", req.Header.Get(req.URL.Path[1:]))
	})
	for _, name := range []string{"X-Api-Key", "Apikey", "Private-Token", "X-Auth-User", "X-Session-Id", "Cf-Access-Jwt-Assertion"} {
		r.get("/"+name, name+": a").want(200, "for a")
		r.get("/"+name, name+": b").want(200, "for b")
		r.get("/"+name).want(200, "for ")
		r.get("/"+name, name+": c").want(200, "for c", passed)
		r.get("/"+name).want(200, "for ", hit)
	}
}

func TestWaitersWithCredentialsDoNotGetAnothersResponse(t *testing.T) {
	var r *rig
	var requests atomic.Int64
	arrived := make(chan struct{})
	r = newRig(t, withOptions(readthrough.Options{TTL: time.Hour}), func(w http.ResponseWriter, req *http.Request) {
		if requests.Add(1) == 1 {
			close(arrived)
			r.eventually("both wait", func() bool { return r.Cache().Stats().CollapsedLoads == 2 })
		}
		fmt.Fprint(w, "for ", req.Header.Get("Authorization"), req.Header.Get("X-Api-Key"))
	})
	var clients sync.WaitGroup
	clients.Go(func() { r.get("/").want(200, "for ") })
	<-arrived
	clients.Go(func() { r.get("/", "Authorization: a").want(200, "for a") })
	clients.Go(func() { r.get("/", "X-Api-Key: b").want(200, "for b") })
	clients.Wait()
}

func TestAPrivateCacheKeepsEachCredentialApart(t *testing.T) {
	r := newRig(t, httpcache.Options{Private: true}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), anHour, "Cache-Control: private")
		fmt.Fprint(w, req.Header["Authorization"], req.Header["Cookie"], req.Header["X-Api-Key"])
	})
	bodies := map[string]string{
		"Accept: */*": "[] [] []", "Authorization: a": "[a] [] []", "Authorization: b": "[b] [] []", "Cookie: a": "[] [a] []", "X-Api-Key: a": "[] [] [a]",
	}
	for _, status := range []string{"Cache-Status: readthrough; fwd", hit} {
		for field, body := range bodies {
			r.get("/", field).want(200, body, status)
		}
		r.restart()
	}
	if err := r.Purge(t.Context(), r.url); err != nil {
		t.Fatal(err)
	}
	if left := r.Cache().Stats().NumItems; left != 0 {
		t.Errorf("%d entries after the purge", left)
	}
}

func TestSetCookieReachesOnlyTheClientThatItWasFor(t *testing.T) {
	var r *rig
	var requests atomic.Int64
	r = newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if requests.Add(1) == 1 {
			r.eventually("all wait", func() bool { return r.Cache().Stats().CollapsedLoads == 4 })
		}
		setFields(w.Header(), anHour, `Etag: "1"`, "Set-Cookie: user="+req.Header.Get("X-User"))
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader("page"))
	})
	var clients sync.WaitGroup
	var cookies atomic.Int64
	for i := range 5 {
		clients.Go(func() {
			for _, cookie := range r.get("/", fmt.Sprint("X-User: ", i)).header["Set-Cookie"] {
				if cookies.Add(1) > 1 || cookie != fmt.Sprint("user=", i) {
					t.Errorf("client %d got %s", i, cookie)
				}
			}
		})
	}
	clients.Wait()
	r.get("/").want(200, "page", hit, "Set-Cookie")
	r.get("/", "Cache-Control: no-cache", "X-User: me").want(200, "page", "Set-Cookie: user=me")
	r.get("/").want(200, "page", hit, "Set-Cookie")
	if cookies.Load() != 1 {
		t.Errorf("%d clients got a cookie, want 1", cookies.Load())
	}
}

func TestIgnoredCookiesDoNotPassTheCacheBy(t *testing.T) {
	opts := httpcache.Options{Options: readthrough.Options{TTL: time.Hour}, Conservative: true, IgnoreCookies: []string{"_ga*", "theme"}}
	r := newRig(t, opts, scripted())
	r.get("/", "Cookie: _ga=1; _ga_X=2").want(200, "1", miss)
	r.get("/", "Cookie: theme=dark;", "Cookie: _ga=3").want(200, "1", hit)
	r.get("/").want(200, "1", hit)
	r.get("/", "Cookie: _ga=1; session=theme").want(200, "2", bypass)

	varies := script("/", 200, "Vary: Cookie")
	r.get(varies, "Cookie: theme=dark").want(200, "1")
	r.get(varies, "Cookie: theme=light").want(200, "2")
}

func TestARequestsDirectives(t *testing.T) {
	const cc, request = "Cache-Control: ", "Cache-Status: readthrough; fwd=request"
	r := newRig(t, httpcache.Options{}, scripted())
	fresh := script("/", 200, anHour, "Age: 1000")
	r.get(fresh, cc+"only-if-cached").want(504, "the response is not cached\n")
	r.get(fresh).want(200, "1")
	for _, directive := range []string{"max-age=2000", "min-fresh=2000", "max-stale", "only-if-cached", "unknown"} {
		r.get(fresh, cc+directive).want(200, "1", hit)
	}
	for i, directive := range []string{"max-age=999", "max-age=0", "min-fresh=2601", "no-cache"} {
		r.get(fresh, cc+directive+", only-if-cached").want(504, "the response is not cached\n")
		r.get(fresh, cc+directive).want(200, strconv.Itoa(i+2), request)
		r.get(fresh).want(200, strconv.Itoa(i+2), hit)
	}

	expired := script("/", 200, anHour, "Age: 4000")
	r.get(expired).want(200, "1")
	r.get(expired, cc+"max-stale").want(200, "1", hit+"; ttl=-4")
	r.get(expired, cc+"max-stale=1000").want(200, "1", hit)
	r.get(expired, cc+"only-if-cached").want(504, "the response is not cached\n")
	r.get(expired, cc+"max-stale=300").want(200, "2", stale)

	strict := script("/", 200, anHour, "Age: 4000", cc+"must-revalidate")
	r.get(strict).want(200, "1")
	r.get(strict, cc+"max-stale").want(200, "2", stale)
}

func TestAStaleResponseStandsInForAnOriginOutOfReach(t *testing.T) {
	for name, conservative := range map[string]bool{"standard": false, "conservative": true} {
		t.Run(name, func(t *testing.T) {
			var down atomic.Bool
			answer := scripted()
			r := newRig(t, httpcache.Options{Conservative: conservative}, func(w http.ResponseWriter, req *http.Request) {
				if down.Load() {
					panic(http.ErrAbortHandler)
				}
				answer(w, req)
			})
			target := func(directive string) string {
				return script("/", 200, anHour, "Age: 4000", "Cache-Control: "+directive)
			}
			forbidding := []string{"must-revalidate", "proxy-revalidate", "s-maxage=1", "stale-if-error=1"}
			for _, directive := range append(forbidding, "public") {
				r.get(target(directive)).want(200, "1")
			}
			down.Store(true)
			for _, directive := range forbidding {
				r.get(target(directive)).wantError()
			}
			if conservative {
				r.get(target("public")).wantError()
				return
			}
			r.get(target("public"), "Cache-Control: no-cache").wantError()
			r.get(target("public")).want(200, "1", stale)
			if err := r.Purge(t.Context(), r.url+target("public")); err != nil {
				t.Fatal(err)
			}
			r.get(target("public")).wantError()
		})
	}
}

func TestAnErrorWithALifetimeDoesNotReplaceAStandIn(t *testing.T) {
	var down atomic.Bool
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		if down.Load() {
			setFields(w.Header(), anHour)
			w.WriteHeader(503)
			return
		}
		setFields(w.Header(), "Cache-Control: max-age=0, stale-if-error=3600")
		fmt.Fprint(w, "old")
	})
	r.get("/").want(200, "old")
	down.Store(true)
	r.get("/").want(200, "old", stale+"; fwd-status=503")
}

func TestAWritePurgesWhatItNamesOnItsOwnSite(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), anHour)
		if req.Method == http.MethodPost {
			setFields(w.Header(), req.Header["X-Field"]...)
		}
	})
	for field, status := range map[string]string{
		"Location: /dir/b?c":                                 miss,
		"Location: b?c#top":                                  miss,
		"Content-Location: " + r.url + "/dir/b?c":            miss,
		"Location: http://other.test/dir/b?c":                hit,
		"Location: https" + r.url[len("http"):] + "/dir/b?c": hit,
		"Location: /dir/b":                                   hit,
	} {
		r.get("/dir/a")
		r.get("/dir/b?c")
		r.send("POST /dir/a", "X-Field: "+field).want(200, "")
		r.get("/dir/a").want(200, "", miss)
		r.get("/dir/b?c", "X-After: "+field).want(200, "", status)
	}
}

func TestConditionsAreAnsweredFromTheCache(t *testing.T) {
	const date, later, earlier = "Mon, 01 Jan 2024 00:00:00 GMT", "Tue, 02 Jan 2024 00:00:00 GMT", "Sun, 31 Dec 2023 00:00:00 GMT"
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), anHour, `Etag: "a,b"`, "Last-Modified: "+date)
		fmt.Fprint(w, "0123456789")
	})
	bodies := map[int]string{200: "0123456789", 206: "23", 416: "invalid range: failed to overlap\n"}
	for fields, status := range map[string]int{
		`If-None-Match: "x", W/"a,b"`:                         304,
		"If-None-Match: *":                                    304,
		`If-None-Match: "a"|If-Modified-Since: ` + later:      200,
		"If-Modified-Since: " + later:                         304,
		"If-Modified-Since: " + earlier:                       200,
		"If-Modified-Since: soon":                             200,
		`If-Match: W/"a,b"`:                                   412,
		`If-Match: "a,b"|If-Unmodified-Since: ` + earlier:     200,
		"If-Unmodified-Since: " + earlier:                     412,
		`Range: bytes=2-3|If-Range: "a,b"`:                    206,
		"Range: BYTES=2-3, 50-|If-Range: " + date:             206,
		`Range: bytes=2-3|If-Range: W/"a,b"`:                  200,
		"Range: bytes=2-3|If-Range: " + later:                 200,
		"Range: bytes=3-2":                                    200,
		"Range: bytes=+2-3":                                   200,
		"Range: bytes=0-,0-,0-":                               200,
		"Range: bytes=99999999999999999999999-":               416,
		"Range: bytes=-0":                                     416,
		`Range: bytes=50-|If-None-Match: "a,b"`:               304,
		"Range: bytes=" + strings.Repeat("2-3,", 101) + "2-3": 200,
	} {
		r.get("/", strings.Split(fields, "|")...).want(status, bodies[status])
	}
	r.wantRequests(1)
}
