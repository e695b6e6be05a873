package httpcache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"
)

// errUnfinished means that a body is too slow or too long to be waited for.
var errUnfinished = errors.New("the body has not ended")

// An earlyBody reads the start of a body on a goroutine of its own, so that the wait for its end can be given up
// without the loss of a byte.
type earlyBody struct {
	body io.ReadCloser
	size int64         // or -1
	done chan struct{} // closed when the goroutine has ended

	mu      sync.Mutex
	data    []byte // read from body, and not yet passed on
	err     error  // that ended the goroutine's reads, if any did
	givenUp bool
}

// readEarly starts to read body, and stops once it has more than limit bytes.
func readEarly(body io.ReadCloser, size, limit int64) *earlyBody {
	const leastRoom = 4 << 10
	e := &earlyBody{body: body, size: size, done: make(chan struct{}), data: make([]byte, 0, max(size+1, leastRoom))}
	go func() {
		defer close(e.done)
		e.mu.Lock()
		defer e.mu.Unlock()
		for e.err == nil && !e.givenUp && int64(len(e.data)) <= limit {
			e.data = slices.Grow(e.data, 1)
			room := e.data[len(e.data):cap(e.data)]
			e.mu.Unlock()
			n, err := body.Read(room)
			e.mu.Lock()
			e.data, e.err = e.data[:len(e.data)+n], err
		}
		if e.err == io.EOF && int64(len(e.data)) > limit { //nolint:errorlint // a wrapped EOF is a failure
			e.givenUp = true
		}
	}()
	return e
}

// wait returns the whole body if it ends within patience. After errUnfinished, Read gives all of it.
func (e *earlyBody) wait(patience time.Duration) ([]byte, error) {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-e.done:
	case <-timer.C:
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.err == nil || e.givenUp:
		e.givenUp = true
		return nil, errUnfinished
	case e.err != io.EOF: //nolint:errorlint // a wrapped EOF is a failure
		return nil, fmt.Errorf("body cut short after %d bytes: %w", len(e.data), e.err)
	case e.size >= 0 && int64(len(e.data)) != e.size:
		return nil, fmt.Errorf("the body has %d bytes, and %d were announced: %w", len(e.data), e.size, io.ErrUnexpectedEOF)
	}
	return e.data, nil
}

// received returns the number of bytes that have come and not been passed on.
func (e *earlyBody) received() int64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return int64(len(e.data))
}

func (e *earlyBody) Read(p []byte) (int, error) {
	if n := e.take(p); n > 0 {
		return n, nil
	}
	<-e.done
	if n := e.take(p); n > 0 || len(p) == 0 {
		return n, nil
	}
	e.mu.Lock()
	e.data = nil // a long download should not keep it
	e.mu.Unlock()
	if e.err != nil {
		return 0, e.err
	}
	return e.body.Read(p)
}

func (e *earlyBody) take(p []byte) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	n := copy(p, e.data)
	e.data = e.data[n:]
	return n
}

func (e *earlyBody) Close() error { return e.body.Close() }

// A cancelingBody ends its request when it is closed, and with it any Read that waits.
type cancelingBody struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (b *cancelingBody) Close() error {
	b.cancel()
	return b.ReadCloser.Close()
}
