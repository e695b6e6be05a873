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
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/readthrough/readthrough/internal/server"
)

// These tests use real sockets, which are read and written in a way of their own once they are busy.

// sized is twoWays, but takes the shortcut for a path that is a number, with a body of that size.
type sized struct{ twoWays }

func digits(n int) string { return strings.Repeat("0123456789", n/10+1)[:n] }

func (s sized) TryServe(r *http.Request, send func(head, body []byte)) bool {
	n, err := strconv.Atoi(r.RequestURI[1:])
	if err != nil {
		return s.twoWays.TryServe(r, send)
	}
	send(fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", n), []byte(digits(n)))
	return true
}

type busyClient struct {
	*net.TCPConn
	t         *testing.T
	responses *bufio.Reader
	server    *server.Server
}

// newBusyClient returns a connection that has had a few hits.
func newBusyClient(t *testing.T) *busyClient {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := server.New(sized{}, time.Minute, slog.New(slog.DiscardHandler))
	served := make(chan error, 1)
	go func() { served <- s.Serve(l) }()
	conn, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(conn.Close(), s.Drain(context.Background()), <-served); err != nil {
			t.Error(err)
		}
	})
	if err := conn.SetDeadline(time.Now().Add(30 * time.Second)); err != nil {
		t.Fatal(err)
	}
	c := &busyClient{conn.(*net.TCPConn), t, bufio.NewReader(conn), s}
	for range 3 {
		fmt.Fprint(c, request("/hit"))
		c.want("short /hit")
	}
	return c
}

func (c *busyClient) want(body string) {
	c.t.Helper()
	resp, err := http.ReadResponse(c.responses, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	defer resp.Body.Close()
	if got, err := io.ReadAll(resp.Body); err != nil || string(got) != body {
		c.t.Fatalf("got %d bytes %.40q, %v; want %d bytes %.40q", len(got), got, err, len(body), body)
	}
}

func (c *busyClient) wantEnd() {
	c.t.Helper()
	if _, err := c.responses.ReadByte(); !errors.Is(err, io.EOF) {
		c.t.Errorf("got %v, want the end of the connection", err)
	}
}

func TestABusyConnectionGoesBackAndForth(t *testing.T) {
	c := newBusyClient(t)
	for i := range 300 {
		way, path := "short ", fmt.Sprint("/hit/", i)
		if i%10 == 9 {
			way, path = "long ", fmt.Sprint("/miss/", i)
		}
		fmt.Fprint(c, request(path))
		c.want(way + path)
	}
}

func TestResponsesThatOverfillTheSocketArriveWhole(t *testing.T) {
	c := newBusyClient(t)
	sizes := []int{0, 1, 70_000}
	for i := range 200 {
		sizes = append(sizes, 60_000+i)
	}
	// The first batch fits in one read, and the second does not.
	for _, batch := range [][]int{sizes[:120], sizes} {
		var requests strings.Builder
		for _, size := range batch {
			requests.WriteString(request(fmt.Sprint("/", size)))
		}
		fmt.Fprint(c, &requests)
		for _, size := range batch {
			c.want(digits(size))
		}
	}
}

func TestAnEndThatComesWithARequestIsSeen(t *testing.T) {
	c := newBusyClient(t)
	// The request and the end both arrive while the server is held up by a body that is not being read.
	fmt.Fprint(c, request("/20000000"))
	if _, err := c.responses.Peek(1); err != nil {
		t.Fatal(err)
	}
	fmt.Fprint(c, request("/hit"))
	if err := c.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	c.want(digits(20_000_000))
	c.want("short /hit")
	c.wantEnd()
}

func TestDrainEndsABusyConnection(t *testing.T) {
	c := newBusyClient(t)
	if err := c.server.Drain(t.Context()); err != nil {
		t.Error(err)
	}
	c.wantEnd()
}
