package server_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough/internal/server"
)

const timeout = 10 * time.Second

// A pipeListener accepts one in-memory connection, so that a test can run on synctest's clock.
type pipeListener chan net.Conn

func (l pipeListener) Accept() (net.Conn, error) {
	if c, ok := <-l; ok {
		return c, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) Close() error { close(l); return nil }
func (pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

// connect starts a server and sends it the start of a request.
func connect(t *testing.T, request string, handler http.HandlerFunc) (*server.Server, net.Conn) {
	return connectTo(t, request, handler)
}

func connectTo(t *testing.T, request string, handler http.Handler) (*server.Server, net.Conn) {
	s := server.New(handler, timeout, slog.New(slog.DiscardHandler))
	near, far := net.Pipe()
	l := make(pipeListener, 1)
	l <- far
	var served sync.WaitGroup
	served.Go(func() {
		if err := s.Serve(l); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		near.Close()
		_ = s.Drain(context.Background()) // which cannot end first
		served.Wait()
	})
	if len(request) > 4096 { // more than the server reads at once, and the pipe holds nothing
		go fmt.Fprint(near, request)
	} else {
		fmt.Fprint(near, request)
	}
	return s, near
}

func readBody(conn io.Reader) (string, error) {
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

const get, post = "GET / HTTP/1.1\r\nHost: h\r\n\r\n", "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 5\r\n\r\n"

func TestAClientThatStopsSendingIsDropped(t *testing.T) {
	for _, request := range []string{"GET / HTTP/1.1\r\nHo", post + "12"} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			_, conn := connect(t, request, func(_ http.ResponseWriter, r *http.Request) { _, _ = io.ReadAll(r.Body) })
			if _, err := io.ReadAll(conn); err != nil || time.Since(start).Truncate(time.Second) != timeout {
				t.Errorf("%q: closed after %v, %v", request, time.Since(start), err)
			}
		})
	}
}

func TestAClientThatStopsReadingIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failed := make(chan error)
		connect(t, get, func(w http.ResponseWriter, _ *http.Request) {
			_, err := w.Write(make([]byte, 1<<20))
			failed <- err
		})
		if err := <-failed; !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

type slowReader struct{ io.Reader }

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(timeout / 2)
	return r.Reader.Read(p[:min(len(p), 4096)])
}

func TestASlowTransferThatKeepsMovingCompletes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, conn := connect(t, post, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			_, _ = r.Body.Read(make([]byte, 1))
			if time.Sleep(2 * timeout); r.Context().Err() == nil {
				_, _ = w.Write([]byte(strings.Repeat(string(body), 10_000)))
			}
		})
		for _, c := range "12345" {
			time.Sleep(timeout / 2)
			fmt.Fprintf(conn, "%c", c)
		}
		if body, err := readBody(slowReader{conn}); err != nil || body != strings.Repeat("12345", 10_000) {
			t.Errorf("got %d bytes, %v", len(body), err)
		}
	})
}

func TestDrainWaitsForARequestButNotForEver(t *testing.T) {
	for takes, finishes := range map[time.Duration]bool{time.Second: true, time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			s, conn := connect(t, get, func(w http.ResponseWriter, r *http.Request) {
				select {
				case <-time.After(takes):
					fmt.Fprint(w, "done")
				case <-r.Context().Done():
				}
			})
			synctest.Wait()
			drained := make(chan error)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			go func() { drained <- s.Drain(ctx) }()
			body, _ := readBody(conn)
			if err := <-drained; (body == "done") != finishes || (err == nil) != finishes {
				t.Errorf("a request of %v: got %q, %v", takes, body, err)
			}
		})
	}
}
