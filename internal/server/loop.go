package server

import (
	"errors"
	"os"
	"time"
)

// busyPeriod is how long a connection that has had a request is read without a new deadline.
const busyPeriod = 250 * time.Millisecond

// A shortcutLoop serves one connection for as long as the Shortcut takes its requests.
//
// A hit is mostly system calls, so the loop makes as few as it can. A connection that is busy goes through
// readWhileBusy, where a request costs one read and one write, and no change of a deadline.
type shortcutLoop struct {
	server   *Server
	shortcut Shortcut
	conn     *conn
	parser   *requestParser
	buf      []byte
	reply    func(head, body []byte) // send, bound once

	socket  socket // set only during readWhileBusy
	refused bool   // conn.unread starts with a request that is for net/http
	broken  bool   // a write has failed
}

// run returns when a request is refused, the connection has ended or been idle for too long, or the Server drains.
func (l *shortcutLoop) run(remoteAddr string) {
	l.parser, l.buf, l.reply = newRequestParser(remoteAddr), make([]byte, 4096), l.send
	for l.serveUnread() && l.mayReadFor(idleTimeout) {
		n, _ := l.conn.Conn.Read(l.buf) // every error ends the connection
		l.conn.unread = l.buf[:n]
		if n == 0 || !l.serveUnread() || !l.mayReadFor(busyPeriod) {
			return
		}
		if err := l.readWhileBusy(); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
	}
}

// mayReadFor sets the deadline for reads. It reports false once the Server drains.
func (l *shortcutLoop) mayReadFor(d time.Duration) bool {
	// In this order, or the new deadline could undo the one that Drain sets.
	return l.conn.SetReadDeadline(time.Now().Add(d)) == nil && l.server.draining.Err() == nil
}

// serveUnread answers the requests that have been read, and reports whether the loop is to go on.
func (l *shortcutLoop) serveUnread() bool {
	for len(l.conn.unread) > 0 && !l.refused && !l.broken {
		if l.server.draining.Err() != nil {
			return false
		}
		request, length := l.parser.parse(l.conn.unread)
		if request != nil && l.shortcut.TryServe(request, l.reply) {
			l.conn.unread = l.conn.unread[length:]
		} else {
			l.refused = true
		}
	}
	return !l.refused && !l.broken
}

// send writes a response.
func (l *shortcutLoop) send(head, body []byte) {
	n := l.socket.tryWrite(head, body)
	if n == len(head)+len(body) {
		return
	}
	inHead := min(n, len(head))
	_, err := l.conn.writeBoth(head[inHead:], body[n-inHead:])
	l.broken = err != nil
}
