// Package server is an HTTP/1 server with its timeouts and limits on.
package server

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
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
	if err := s.http.Serve(listener{l, s.timeout}); !errors.Is(err, http.ErrServerClosed) {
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
