package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

// getAt sends a GET for "/" that names host.
func (r *rig) getAt(host string, fields ...string) reply {
	return r.get("/", append(fields, "Host: "+host)...)
}

func echoURL(w http.ResponseWriter, req *http.Request) {
	h := req.Header
	fmt.Fprint(w, strings.Split(req.Host, ":")[0], h["X-Forwarded-Proto"], h["X-Forwarded-Host"], h["Forwarded"])
}

func TestPreserveHostCachesEachHostApart(t *testing.T) {
	r := newRig(t, echoURL, func(o *proxy.Origin, _ *httpcache.Options) { o.PreserveHost = true })
	r.getAt("a.test").want(200, "a.test[http] [] []", miss)
	r.getAt("b.test", "X-Forwarded-Proto: https").want(200, "b.test[http] [] []")
	for range 2 { // the second round is on the fast path
		r.getAt("A.test").want(200, "a.test[http] [] []", hit)
		r.getAt("b.test").want(200, "b.test[http] [] []", hit)
	}
	r.wantRequests(2)

	r.send("POST /", nil)
	r.getAt("a.test").want(200, "a.test[http] [] []", miss)
}

func TestTrustForwardedCachesEachClaimApart(t *testing.T) {
	r := newRig(t, echoURL, func(o *proxy.Origin, _ *httpcache.Options) { o.TrustForwarded = true })
	claim := []string{"X-Forwarded-Proto: https", "X-Forwarded-Host: a.test", "Forwarded: host=b.test"}
	r.get("/", claim...).want(200, "127.0.0.1[https] [a.test] []", miss)
	r.get("/").want(200, "127.0.0.1[] [] []")
	r.get("/", claim...).want(200, "127.0.0.1[https] [a.test] []", hit)
	r.get("/").want(200, "127.0.0.1[] [] []", hit)
}

func TestALocationNeverNamesTheOrigin(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		location := strings.Replace(req.Header.Get("X-Location"), "ORIGIN", req.Host, 1)
		setFields(w.Header(), "Location: "+location, "Content-Location: "+location)
		w.WriteHeader(http.StatusFound)
	}, func(o *proxy.Origin, _ *httpcache.Options) { o.Base = parseBase(t, o.Base.String()+"base") })
	for location, want := range map[string]string{
		"http://ORIGIN/base/a%2Fb?c#d":   "/a%2Fb?c#d",
		"HTTP://ORIGIN/base":             "/",
		"//ORIGIN/base/a":                "/a",
		"/base/a":                        "/a",
		"http://ORIGIN/base//other.test": "/.//other.test",
		"/basement":                      "/basement",
		"../a":                           "../a",
		"http://other.test/base/a":       "http://other.test/base/a",
	} {
		for _, request := range []string{"GET /", "POST /"} {
			got := r.send(request, nil, "X-Location: "+location)
			if got.header.Get("Location") != want || got.header.Get("Content-Location") != want {
				t.Errorf("%s, %s: got %v, want %s", request, location, got.header, want)
			}
		}
	}
}

func TestOnlyTheOriginAnswersARangeInAnotherUnit(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Range") == "items=0-1" {
			setFields(w.Header(), "Content-Range: items 0-1/3")
			w.WriteHeader(http.StatusPartialContent)
			fmt.Fprint(w, "[1,2]")
			return
		}
		fmt.Fprint(w, "[1,2,3]")
	})
	for range 2 {
		r.get("/", "Range: items=0-1").want(206, "[1,2]", "Content-Range: items 0-1/3")
		r.get("/").want(200, "[1,2,3]")
	}
}
