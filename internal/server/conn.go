package server

import (
	"errors"
	"net"
	"os"
	"time"
)

// A listener accepts conns.
type listener struct {
	net.Listener
	timeout time.Duration
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, timeout: l.timeout}, nil
}

// A conn is a client's connection. It fails a write that has made no progress in a whole timeout.
type conn struct {
	net.Conn
	timeout time.Duration
	unread  []byte // taken from the socket already, and next to be read

	// These are here so that a write allocates nothing.
	parts   [2][]byte
	pending net.Buffers
}

func (c *conn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *conn) Write(p []byte) (int, error) { return c.writeBoth(p, nil) }

// writeBoth writes a and then b, in one system call if the socket has room.
func (c *conn) writeBoth(a, b []byte) (written int, err error) {
	c.parts = [2][]byte{a, b}
	c.pending = c.parts[:]
	if len(b) == 0 {
		c.pending = c.parts[:1]
	}
	for {
		if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
			return written, err
		}
		n, err := c.pending.WriteTo(c.Conn)
		written += int(n)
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
