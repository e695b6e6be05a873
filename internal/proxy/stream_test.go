package proxy_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

// large is over the limit on bodies.
var large = strings.Repeat("0123456789", 200_000)

// together returns a function that blocks until n calls of it are waiting.
func together(n int64) func(*http.Request) {
	var waiting atomic.Int64
	all := make(chan struct{})
	return func(req *http.Request) {
		if waiting.Add(1) == n {
			close(all)
		}
		select {
		case <-all:
		case <-req.Context().Done():
		}
	}
}

// crowd has n clients ask at once, each by its own number in a field, and checks that each gets its own.
func (r *rig) crowd(n int, field string, more ...string) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			r.get("/", append([]string{fmt.Sprint(field, ": ", i)}, more...)...).want(200, strconv.Itoa(i))
		})
	}
	wg.Wait()
}

func TestPrivateRequestsGoStraightToTheOrigin(t *testing.T) {
	for _, field := range []string{"Authorization: Bearer x", "Cookie: a=b", "Cache-Control: no-store"} {
		t.Run(field, func(t *testing.T) {
			wait := together(10)
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				if req.Header.Get("X-User") != "" {
					wait(req)
				}
				setFields(w.Header(), "Cache-Control: public, max-age=600")
				fmt.Fprint(w, req.Header.Get("X-User"))
			})
			r.crowd(10, "X-User", field)
			r.get("/").want(200, "", miss)
			r.get("/", "X-User: me", field).want(200, "me", "Cache-Status: readthrough; fwd=bypass")
		})
	}
}

func TestPrivateResponsesAreNeverSharedAndDoNotQueue(t *testing.T) {
	for _, field := range []string{"Set-Cookie: a=b", "Cache-Control: private", "Cache-Control: no-store", "Cache-Control: no-cache", "Vary: *"} {
		t.Run(field, func(t *testing.T) {
			const n = 10
			var r *rig
			var requests atomic.Int64
			rest := together(n - 1)
			r = newRig(t, func(w http.ResponseWriter, req *http.Request) {
				if requests.Add(1) == 1 {
					r.eventually("all wait", func() bool { return r.cache.Stats().CollapsedLoads == n-1 })
				} else {
					rest(req)
				}
				setFields(w.Header(), field)
				fmt.Fprint(w, req.Header.Get("X-User"))
			})
			r.crowd(n, "X-User")
			r.get("/", "X-User: me").want(200, "me", field)
			r.wantRequests(n + 1)
			if items := r.cache.Stats().NumItems; items != 0 {
				t.Errorf("%d entries", items)
			}
		})
	}
}

func TestAURLKnownToBePrivateMakesNobodyWait(t *testing.T) {
	wait := together(10)
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		user := req.Header.Get("X-User")
		if user != "" && user != "first" {
			wait(req)
		}
		if user != "" {
			setFields(w.Header(), "Cache-Control: private")
		}
		fmt.Fprint(w, user)
	})
	r.get("/", "X-User: first").want(200, "first")
	r.crowd(10, "X-User")
	r.get("/").want(200, "", miss+"; fwd-status=200; stored") // and it is cached as soon as it can be
	r.get("/", "Range: bytes=0-").want(200, "", hit)
}

func TestALargeBodyIsStreamedOnOneRequestAndHoldsNoSlot(t *testing.T) {
	for name, fields := range map[string][]string{"sized": {fmt.Sprint("Content-Length: ", 2*len(large))}, "chunked": nil} {
		t.Run(name, func(t *testing.T) {
			release := make(chan struct{})
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				if req.URL.Path == "/large" {
					setFields(w.Header(), fields...)
					fmt.Fprint(w, large)
					w.(http.Flusher).Flush()
					<-release
					fmt.Fprint(w, large)
				}
			}, func(_ *proxy.Origin, opts *httpcache.Options) { opts.MaxLoads = 1 })
			resp, err := r.start(t.Context(), "GET /large", nil)
			if err != nil {
				t.Fatal(err)
			}
			defer resp.Body.Close()
			half := make([]byte, len(large))
			if _, err := io.ReadFull(resp.Body, half); err != nil || string(half) != large {
				t.Errorf("the first half: %v", err)
			}
			r.get("/small").want(200, "")
			close(release)
			if rest, err := io.ReadAll(resp.Body); err != nil || string(rest) != large {
				t.Errorf("the second half: %d bytes, %v", len(rest), err)
			}
			r.wantRequests(2)
		})
	}
}

func TestTheValueLimitIsExact(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		n, _ := strconv.Atoi(req.URL.RawQuery)
		fmt.Fprint(w, large[:n])
	})
	for n, second := range map[int]string{valueLimit: hit, valueLimit + 1: miss} {
		r.get(fmt.Sprint("/?", n)).want(200, large[:n], miss)
		r.get(fmt.Sprint("/?", n)).want(200, large[:n], second)
	}
}

func TestRangesAndConditionsOfALargeBody(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), `Etag: "1"`)
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader(large))
	})
	r.get("/a", "Range: bytes=13-15").want(206, "345", "Content-Range: bytes 13-15/2000000")
	r.get("/b", `If-None-Match: "1"`).want(304, "")
	r.get("/c", `If-None-Match: "0"`).want(200, large)
	r.send("HEAD /d", nil).want(200, "", "Content-Length: 2000000")
	r.wantRequests(4)
	r.get("/e", "Range: bytes=1999998-").want(206, "89")
	r.get("/f", "Range: bytes=-3").want(206, "789")
	r.wantRequests(6)
}

func TestAStreamThatIsCutShortIsCutShortForTheClient(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/sized" {
			setFields(w.Header(), fmt.Sprint("Content-Length: ", 2*len(large)))
		}
		cut(w, large)
	})
	for _, got := range []reply{r.get("/"), r.get("/", "Cookie: a=b"), r.get("/sized", "Range: bytes=5-")} {
		if !errors.Is(got.err, io.ErrUnexpectedEOF) {
			t.Errorf("%s: got %d bytes and %v", got.name, len(got.body), got.err)
		}
	}
}

// endless is a private response that ends only when the proxy hangs up.
func endless(w http.ResponseWriter, req *http.Request) {
	setFields(w.Header(), "Cache-Control: private")
	w.(http.Flusher).Flush()
	<-req.Context().Done()
}

// The rig's own check, that every body is closed, completes these three.
func TestAStreamEndsWhenItsClientLeaves(t *testing.T) {
	r := newRig(t, endless)
	resp, err := r.start(t.Context(), "GET /", nil)
	if err != nil || r.open.Load() != 1 {
		t.Fatalf("%d bodies open, %v", r.open.Load(), err)
	}
	resp.Body.Close()
}

func TestAStreamIsClosedIfItsReadLeftFirst(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	left, ended := make(chan struct{}), make(chan struct{})
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		leave()
		<-left
		endless(w, req)
		close(ended)
	})
	if _, err := proxy.Preload(ctx, r.transport, []byte("/")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	close(left)
	<-ended
}

func TestAStreamIsClosedIfABackgroundRefreshGetsIt(t *testing.T) {
	var requests atomic.Int64
	ended := make(chan struct{})
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if requests.Add(1) == 2 {
			endless(w, req)
			close(ended)
			return
		}
		setFields(w.Header(), "Cache-Control: max-age=0, stale-while-revalidate=600")
		fmt.Fprint(w, "old")
	})
	r.get("/").want(200, "old")
	r.get("/").want(200, "old", hit)
	<-ended
	r.eventually("the old copy is gone", func() bool { return r.cache.Stats().NumItems == 0 })
}

func TestRequestBodiesPassUpToTheLimit(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		_, _ = w.Write(body)
	})
	r.send("POST /", strings.NewReader(large[:bodyLimit])).want(200, large[:bodyLimit])
	r.send("GET /", strings.NewReader("query")).want(200, "query", "Cache-Status: readthrough; fwd=bypass")
	const refusal = "the request's body is over 1000 bytes\n"
	r.send("POST /", strings.NewReader(large[:bodyLimit+1])).want(413, refusal)
	r.send("POST /", io.MultiReader(strings.NewReader(large[:bodyLimit+1]))).want(413, refusal) // chunked
}

func TestAnUpgradedConnectionPassesBothWays(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), "Connection: Upgrade", "Upgrade: echo")
		w.WriteHeader(http.StatusSwitchingProtocols)
		if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}
	})
	resp, err := r.start(t.Context(), "GET /", nil, "Connection: Upgrade", "Upgrade: echo")
	if err != nil || resp.StatusCode != http.StatusSwitchingProtocols {
		t.Fatal(resp, err)
	}
	defer resp.Body.Close()
	fmt.Fprintln(resp.Body.(io.Writer), "ping")
	if line, err := bufio.NewReader(resp.Body).ReadString('\n'); line != "ping\n" {
		t.Errorf("got %q, %v", line, err)
	}
}

// A file reads as its Reader does, and seeks as its Seeker does.
type file struct {
	io.Reader
	io.Seeker
}

func (file) Close() error { return nil }

func TestFilesAsAnOrigin(t *testing.T) {
	files := proxy.Files(func(_ context.Context, name string) (io.ReadSeekCloser, http.Header, error) {
		content, header := strings.NewReader(name), http.Header{"Etag": {`"1"`}}
		switch name {
		case "absent":
			return nil, nil, readthrough.ErrNotFound
		case "refused":
			return nil, nil, errors.New("permission denied")
		case "bad.css":
			return file{iotest.ErrReader(errors.New("I/O error")), content}, header, nil
		case "shrunk.css":
			return file{strings.NewReader("s"), content}, header, nil
		case "large":
			content = strings.NewReader(large)
		}
		return file{content, content}, header, nil
	})
	r := newRig(t, nil, func(o *proxy.Origin, _ *httpcache.Options) { o.Transport = files })
	r.get("/a%20b%2Fc.css?v=1").want(200, "a b/c.css", miss, "Content-Type: text/css")
	r.get("/a%20b%2Fc.css?v=1").want(200, "a b/c.css", hit)
	r.get("/").want(200, "index.html")
	r.get("/docs/").want(200, "docs/index.html")
	r.get("/large").want(200, large)
	r.get("/large", "Range: bytes=-3").want(206, "789")
	r.send("HEAD /large", nil, "Cookie: a=b").want(200, "", "Content-Length: 2000000")
	r.get("/absent").want(404, "404 page not found\n")
	r.send("PUT /a", strings.NewReader("x")).want(405, "the origin is read-only\n", "Allow: GET, HEAD")
	for _, target := range []string{"/refused", "/bad.css", "/shrunk.css"} {
		r.get(target).want(502, "the origin failed\n")
	}
}
