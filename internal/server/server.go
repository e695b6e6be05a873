// Package server is an HTTP server with its timeouts and limits on.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	maxHeaderBytes = 64 << 10
	idleTimeout    = 2 * time.Minute
)

// A Server drops a client that takes longer than a timeout to send a request's header, or that stalls for that
// long in either body. A transfer that keeps moving may take any time.
type Server struct {
	http    http.Server
	timeout time.Duration

	// These are for the connections that a [Shortcut] has taken from net/http.
	hijacked           sync.WaitGroup
	returned           *returnedConns
	draining, drained  context.Context // end as Drain starts and returns
	startDrain, cutOff context.CancelFunc
}

// New returns a Server for handler, which may be a [Shortcut].
func New(handler http.Handler, timeout time.Duration, log *slog.Logger) *Server {
	s := &Server{timeout: timeout, returned: newReturnedConns()}
	s.draining, s.startDrain = context.WithCancel(context.Background())
	s.drained, s.cutOff = context.WithCancel(context.Background())
	shortcut, _ := handler.(Shortcut)
	s.http = http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if shortcut != nil && s.tryShortcut(shortcut, w, r) {
				return
			}
			if r.ContentLength != 0 {
				r = r.WithContext(r.Context()) // net/http goes by its own request's Body to see what was left unread
				r.Body = &requestBody{ReadCloser: r.Body, controller: http.NewResponseController(w), timeout: timeout}
			}
			if r.ProtoMajor > 1 {
				stream := &streamWriter{ResponseWriter: w, controller: http.NewResponseController(w), timeout: timeout}
				defer func() { stream.setDeadline(time.Now().Add(timeout)) }() // for what net/http still has to flush
				w = stream
			}
			handler.ServeHTTP(w, r)
		}),
		ReadTimeout:    timeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	return s
}

// Serve serves l until Drain is called, and then returns nil. It is called once.
func (s *Server) Serve(l net.Listener) error {
	go func() { _ = s.http.Serve(s.returned) }() // which fails only by being closed
	return s.serve(listener{l, s.timeout})
}

// ServeTLS is Serve with TLS, and with HTTP/2 for the clients that offer it. It takes no shortcut.
func (s *Server) ServeTLS(l net.Listener, certificate func(*tls.ClientHelloInfo) (*tls.Certificate, error)) error {
	config := &tls.Config{GetCertificate: certificate, NextProtos: []string{"h2", "http/1.1"}}
	return s.serve(tls.NewListener(listener{l, s.timeout}, config))
}

func (s *Server) serve(l net.Listener) error {
	if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Drain stops listening and waits for the requests in progress. If ctx ends first, it cuts them off
// and returns ctx's error.
func (s *Server) Drain(ctx context.Context) error {
	s.startDrain()
	defer s.cutOff()
	defer s.http.Close()
	if err := s.http.Shutdown(ctx); err != nil {
		return err
	}
	inTime := context.AfterFunc(ctx, s.cutOff)
	if s.hijacked.Wait(); !inTime() {
		return ctx.Err()
	}
	return nil
}

// A requestBody moves the connection's read deadline on with each read.
type requestBody struct {
	io.ReadCloser
	controller *http.ResponseController
	timeout    time.Duration
	ended      bool // from then on net/http reads the connection, and a deadline would cancel the request
}

func (b *requestBody) Read(p []byte) (int, error) {
	if !b.ended {
		_ = b.controller.SetReadDeadline(time.Now().Add(b.timeout)) // on a closed connection the read fails too
	}
	n, err := b.ReadCloser.Read(p)
	b.ended = err != nil
	return n, err
}

// A streamWriter drops an HTTP/2 stream whose client takes no bytes for a whole timeout. Such a client holds up
// the stream by flow control, so the connection's own deadline never sees it.
type streamWriter struct {
	http.ResponseWriter
	controller *http.ResponseController
	timeout    time.Duration
}

func (w *streamWriter) Write(p []byte) (written int, err error) {
	// A client that takes this much in a timeout counts as moving.
	const pieceBytes = 32 << 10
	defer w.setDeadline(time.Time{})
	for piece := range slices.Chunk(p, pieceBytes) {
		w.setDeadline(time.Now().Add(w.timeout))
		n, err := w.ResponseWriter.Write(piece)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// FlushError is what [http.ResponseController.Flush] calls.
func (w *streamWriter) FlushError() error {
	defer w.setDeadline(time.Time{})
	w.setDeadline(time.Now().Add(w.timeout))
	return w.controller.Flush()
}

func (w *streamWriter) setDeadline(t time.Time) {
	_ = w.controller.SetWriteDeadline(t) // on a closed stream the write fails too
}

// Unwrap lets an [http.ResponseController] reach the stream.
func (w *streamWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
