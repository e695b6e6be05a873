package proxy_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/readthrough/readthrough"
)

// wire returns all that the proxy sends for a GET of target, before its answer to a next request.
func (r *rig) wire(target string) string {
	conn, err := net.Dial("tcp", strings.TrimPrefix(r.url, "http://"))
	if err != nil {
		r.t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: h\r\n\r\nGET * HTTP/1.0\r\n\r\n", target)
	all, _ := io.ReadAll(conn)
	first, _, _ := strings.Cut(string(all), "HTTP/1.0 400")
	return first
}

func TestAHitCannotBeFramedInTwoWays(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nTransfer-Encoding : chunked\r\nSet-Cookie : a=b\r\nContent-Length: 4\r\n\r\npage")
			conn.Close()
		}
	})
	r.get("/spaced").want(200, "page", miss)
	if got := r.wire("/spaced"); strings.Contains(got, " : ") || !strings.HasSuffix(got, "\r\n\r\npage") {
		t.Errorf("names with a space: got %q", got)
	}

	// HTTP/2 lets an origin send this.
	if err := r.cache.SetEntry(t.Context(), []byte("204"), readthrough.Entry{Value: []byte("body"), Metadata: []byte("HTTP 204 \n")}); err != nil {
		t.Fatal(err)
	}
	if got := r.wire("/204"); !strings.HasSuffix(got, "\r\n\r\n") {
		t.Errorf("a 204 with a body: got %q", got)
	}
}

func TestAnOfferOfH2CNeverReachesTheOrigin(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) { fmt.Fprint(w, req.Header["Upgrade"]) })
	for _, offer := range []string{"h2c", "H2C", "echo, h2c"} {
		r.get("/", "Connection: Upgrade", "Upgrade: "+offer).want(200, "[]")
		r.get("/", "Connection: Upgrade", "Upgrade: "+offer, "Cookie: a=b").want(200, "[]")
		r.send("POST /", nil, "Connection: Upgrade", "Upgrade: "+offer).want(200, "[]")
	}
}

func TestTheRefreshThatAHitStartsHasNoFieldsOfTheClientsConnection(t *testing.T) {
	fields := []string{"Proxy-Authorization: Basic eDp5", "Proxy-Connection: keep-alive", "Keep-Alive: timeout=5", "Te: gzip"}
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		for _, field := range fields {
			if name, _, _ := strings.Cut(field, ":"); req.Header[name] != nil {
				t.Errorf("the origin got %s", name)
			}
		}
		w.Header().Set("Cache-Control", "max-age=1, stale-while-revalidate=3600")
		w.Header().Set("Age", "2")
	})
	for i, field := range fields {
		r.get(fmt.Sprint("/", i)).want(200, "", miss)
		r.get(fmt.Sprint("/", i), field).want(200, "", hit)
	}
	r.eventually("each is refreshed", func() bool { return r.requests.Load() == 2*int64(len(fields)) })
}

func TestAnOriginThatCallsCacheStatusHopByHopIsServed(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", "Cache-Status")
	})
	r.get("/", "Cookie: a=b").want(200, "")
}
