package server_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// twoWays takes the shortcut for paths under /hit, and says in each response which way it went.
type twoWays struct{}

func (twoWays) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(w, "long %s%s", r.URL.Path, body)
}

func (twoWays) TryServe(r *http.Request, send func(head, body []byte)) bool {
	if !strings.HasPrefix(r.RequestURI, "/hit") {
		return false
	}
	body := []byte("short " + r.RequestURI)
	send(fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", len(body)), body)
	return true
}

func request(path string, fields ...string) string {
	return strings.Join(append([]string{"GET " + path + " HTTP/1.1", "Host: h"}, fields...), "\r\n") + "\r\n\r\n"
}

// readAll returns the bodies of the responses until the connection ends, or the status of one that is no 200.
func readAll(conn io.Reader) string {
	var got []string
	for responses := bufio.NewReader(conn); ; {
		resp, err := http.ReadResponse(responses, nil)
		if err != nil {
			return strings.Join(got, ", ")
		}
		body, _ := io.ReadAll(resp.Body)
		if resp.Body.Close(); resp.StatusCode != http.StatusOK {
			body = fmt.Append(nil, resp.StatusCode)
		}
		got = append(got, string(body))
	}
}

func TestOnlyPlainRequestsTakeTheShortcut(t *testing.T) {
	inner := request("/hit/inner")
	for middle, want := range map[string]string{
		request("/hit/2"): "short /hit/2, short /hit/3",
		request("/miss"):  "long /miss, short /hit/3",
		request("/hit/2", fmt.Sprint("Content-Length: ", len(inner))) + inner:   "long /hit/2" + inner + ", short /hit/3",
		request("/hit/2", "Transfer-Encoding: chunked") + "1\r\nx\r\n0\r\n\r\n": "long /hit/2x, short /hit/3",
		request("/hit/2", "X: "+strings.Repeat("x", 9000)):                      "short /hit/2, short /hit/3",
		"GET /hit/2 HTTP/1.1\nHost: h\n\n":                                      "short /hit/2, short /hit/3",
		"DELETE /hit/2 HTTP/1.1\r\nHost: h\r\n\r\n":                             "long /hit/2, short /hit/3",
		request("/hit/2", "Connection: close"):                                  "long /hit/2",
		"GET /hit/2 HTTP/1.0\r\nHost: h\r\n\r\n":                                "long /hit/2",
		"GET /hit/2 HTTP/1.1\r\n\r\n":                                           "400",
		request("/hit/2", "Host: again"):                                        "400",
		request("/hit/2", "Content-Length : 5"):                                 "400",
		"GET /hit/2 HTTP/1.1\r\nHost: a b\r\n\r\n":                              "400",
		request("/hit/%zz"):                                                     "400",
	} {
		synctest.Test(t, func(t *testing.T) {
			_, conn := connectTo(t, request("/hit/1")+middle+request("/hit/3"), twoWays{})
			if got := readAll(conn); got != "short /hit/1, "+want {
				t.Errorf("%.80q: got %q, want %q after the first", middle, got, want)
			}
		})
	}
}

func TestRequestsMayArriveInAnyPieces(t *testing.T) {
	var stream string
	var want []string
	for i := range 200 {
		way, path := "short ", fmt.Sprint("/hit/", i)
		if i%7 >= 5 {
			way, path = "long ", fmt.Sprint("/miss/", i)
		}
		stream, want = stream+request(path), append(want, way+path)
	}
	for _, size := range []int{1, 7, 50, 1000, len(stream)} {
		synctest.Test(t, func(t *testing.T) {
			_, conn := connectTo(t, stream[:1], twoWays{})
			go func() {
				for i := 1; i < len(stream); i += size {
					fmt.Fprint(conn, stream[i:min(i+size, len(stream))])
				}
			}()
			if got := readAll(conn); got != strings.Join(want, ", ") {
				t.Errorf("in pieces of %d: got %s", size, got)
			}
		})
	}
}

func TestTheShortcutKeepsTheTimeouts(t *testing.T) {
	for next, want := range map[string]time.Duration{"": 2 * time.Minute, "GET /hit HT": timeout} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			_, conn := connectTo(t, request("/hit")+next, twoWays{})
			if readAll(conn); time.Since(start).Truncate(time.Second) != want {
				t.Errorf("after %q: closed in %v, want %v", next, time.Since(start), want)
			}
		})
	}
}

func TestDrainCoversTheShortcut(t *testing.T) {
	for readsAfter, want := range map[time.Duration]string{time.Second: "short /hit", timeout / 2: ""} {
		synctest.Test(t, func(t *testing.T) {
			s, conn := connectTo(t, request("/hit"), twoWays{})
			synctest.Wait()
			got := make(chan string)
			time.AfterFunc(readsAfter, func() { got <- readAll(conn) })
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
			defer cancel()
			start := time.Now()
			err := s.Drain(ctx)
			took := time.Since(start)
			if body := <-got; body != want || (err == nil) != (want != "") || took != min(readsAfter, 2*time.Second) {
				t.Errorf("got %q, and %v after %v", body, err, took)
			}
		})
	}
	synctest.Test(t, func(t *testing.T) {
		s, conn := connectTo(t, request("/hit"), twoWays{})
		_, _ = readBody(conn)
		synctest.Wait()
		if start := time.Now(); s.Drain(t.Context()) != nil || time.Since(start) != 0 {
			t.Errorf("an idle connection held Drain for %v", time.Since(start))
		}
	})
}

// describe says all that a handler can know of a request.
func describe(r *http.Request) string {
	return fmt.Sprintf("%q %q %q %q %q;", r.Method, r.RequestURI, r.Proto, r.Host, r.Header)
}

// longEcho answers each request with its description.
type longEcho struct{}

func (longEcho) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	fmt.Fprint(w, describe(r))
}

// shortEcho does the same, by the shortcut whenever it is offered.
type shortEcho struct{ longEcho }

func (shortEcho) TryServe(r *http.Request, send func(head, body []byte)) bool {
	body := describe(r)
	send(fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", len(body)), []byte(body))
	return true
}

func FuzzShortcutAgreesWithNetHTTP(f *testing.F) {
	for _, seed := range []string{
		request("/a?b=%zz#c", "sec-ch-UA:  \"x\" ", "Accept: a", "accept:", "Connection: Keep-Alive"),
		request("//a%2f", "Pragma: no-cache"),
		request("/%2"),
		request("/a b"),
		request("/\xff", "X: \xff", "Y: a\tb"),
		request("http://other/"),
		request("*"),
		request("/", "X: a", " folded"),
		request("/", "X : a"),
		request("/", "X_y: a", ": b"),
		request("/", "X: a\rb"),
		request("/", "X: \x00"),
		request("/", "Connection: x, close"),
		request("/", "Content-Length: 3") + "abc",
		request("/", "Transfer-Encoding: chunked") + "0\r\n\r\n",
		request("/", "Expect: nothing"),
		request("/", "Host: h"),
		"GET / HTTP/1.1\r\nHost: a b\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n",
		"GET / HTTP/1.1\r\nhOST:\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: [::1]:80\r\n\n",
		"GET / HTTP/1.2\r\nHost: h\r\n\r\n",
		"GET HTTP/1.1\r\nHost: h\r\n\r\n",
		"\r\n",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, middle string) {
		var answers []string
		for _, handler := range []http.Handler{longEcho{}, shortEcho{}} {
			synctest.Test(t, func(t *testing.T) {
				_, conn := connectTo(t, request("/first")+middle+request("/last"), handler)
				answers = append(answers, readAll(conn))
			})
		}
		if answers[0] != answers[1] {
			t.Errorf("net/http: %s\nshortcut: %s", answers[0], answers[1])
		}
	})
}
