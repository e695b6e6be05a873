package server

import (
	"errors"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

// maxGatherBytes is the largest body for which a copy costs less than a second write.
const maxGatherBytes = 32 << 10

// WriteBody writes the whole body of a response whose Content-Length is set.
//
// net/http's buffer holds 4 KiB, so it would send the header and a body of that size in two writes, and a write
// is most of what a hit costs. Under a Server they go in one.
func WriteBody(w http.ResponseWriter, r *http.Request, body []byte) {
	c, ok := r.Context().Value(connKey{}).(*conn)
	if !ok || len(body) > maxGatherBytes {
		_, _ = w.Write(body) // an error means that the client has left
		return
	}
	buf := c.buffers.Get().(*[]byte)
	defer c.buffers.Put(buf)
	*buf = (*buf)[:0]

	c.gathered = buf
	_, _ = w.Write(body) // these two write only to buf
	_ = http.NewResponseController(w).Flush()
	c.gathered = nil
	if _, err := c.Write(*buf); err != nil {
		c.Close() // net/http takes the response for sent, and must not send another after a part of it
	}
}

type listener struct {
	net.Listener
	timeout time.Duration
	buffers sync.Pool // of *[]byte
}

func newListener(l net.Listener, timeout time.Duration) *listener {
	return &listener{Listener: l, timeout: timeout, buffers: sync.Pool{New: func() any { return new([]byte) }}}
}

func (l *listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, timeout: l.timeout, buffers: &l.buffers}, nil
}

// A conn fails a write that has made no progress in a whole timeout.
type conn struct {
	net.Conn
	timeout  time.Duration
	buffers  *sync.Pool
	gathered *[]byte // takes the writes during WriteBody
}

type connKey struct{}

func (c *conn) Write(p []byte) (written int, err error) {
	if c.gathered != nil {
		*c.gathered = append(*c.gathered, p...)
		return len(p), nil
	}
	for {
		if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		written += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite lets net/http see a refusal through to a client that is still sending.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}
