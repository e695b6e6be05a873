package server

import (
	"context"
	"net"
	"net/http"
	"slices"
	"time"
)

// A Shortcut is a handler that can answer some requests in wire form, without an [http.ResponseWriter].
//
// For a small cached response, net/http's own work on each request costs as much as all the rest: it starts
// a goroutine to watch the connection, copies and sorts the header, and writes 4 KiB at a time. So at the first
// request that the Shortcut takes, the Server hijacks the connection, and serves it in a loop of its own until
// one comes that the Shortcut does not take. It then gives net/http the connection as if it were new,
// with that request unread. The loop takes nothing that has a body, so the two cannot disagree on where
// a request ends.
type Shortcut interface {
	http.Handler

	// TryServe calls send once with a whole HTTP/1.1 response, or else reports false. r is a GET with no body.
	// Its context does not end when the client leaves, so TryServe should not wait. Its target is in RequestURI,
	// and its URL may be empty. r and its header are used again once TryServe has returned.
	TryServe(r *http.Request, send func(head, body []byte)) bool
}

// isPlain reports whether r is a GET that needs nothing of the server but a response.
func isPlain(r *http.Request) bool {
	if r.Method != http.MethodGet || r.Proto != "HTTP/1.1" || r.Host == "" || r.Close || r.ContentLength != 0 || r.TLS != nil {
		return false
	}
	for name, values := range r.Header {
		for _, value := range values {
			if !isPlainField(name, value) {
				return false
			}
		}
	}
	return true
}

// tryShortcut reports whether it has answered r, and with it taken the connection from net/http.
func (s *Server) tryShortcut(shortcut Shortcut, w http.ResponseWriter, r *http.Request) bool {
	if !isPlain(r) {
		return false
	}
	// Counted while net/http still counts the connection, so that Drain misses it at no point.
	s.hijacked.Add(1)
	defer s.hijacked.Done()

	l := &shortcutLoop{server: s, shortcut: shortcut, socket: noSocket}
	returned, release := false, func() bool { return false }
	defer func() {
		release()
		if l.conn != nil && !returned {
			l.conn.Close()
		}
	}()
	isAnswered := shortcut.TryServe(r, func(head, body []byte) {
		c, err := hijack(w)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		l.conn = c
		release = context.AfterFunc(s.drained, func() { c.Close() })
		l.send(head, body)
	})
	if !isAnswered {
		return false
	}

	stopWatching := context.AfterFunc(s.draining, func() { _ = l.conn.SetReadDeadline(time.Now()) }) // to end a read
	defer stopWatching()
	l.run(r.RemoteAddr)
	returned = l.refused && stopWatching() && s.returned.put(l.conn)
	return true
}

func hijack(w http.ResponseWriter) (*conn, error) {
	taken, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	c := taken.(*conn)
	ahead, _ := buffered.Peek(buffered.Reader.Buffered()) // what is buffered is there
	c.unread = slices.Concat(ahead, c.unread)
	return c, nil
}

// returnedConns is the listener from which net/http gets its connections back.
type returnedConns struct {
	conns  chan net.Conn
	closed context.Context
	cancel context.CancelFunc
}

func newReturnedConns() *returnedConns {
	l := &returnedConns{conns: make(chan net.Conn)}
	l.closed, l.cancel = context.WithCancel(context.Background())
	return l
}

// put reports whether c was accepted.
func (l *returnedConns) put(c net.Conn) bool {
	select {
	case l.conns <- c:
		return true
	case <-l.closed.Done():
		return false
	}
}

func (l *returnedConns) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l *returnedConns) Close() error {
	l.cancel()
	return nil
}

func (*returnedConns) Addr() net.Addr { return &net.TCPAddr{} }
