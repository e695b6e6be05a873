package chunks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

// errTooLong means that an answer went on past its stated end. It may be the answer to another question altogether.
var errTooLong = errors.New("the answer has more bytes than its range")

// closeDelay is how long a Read may ignore the end of its context before its body is closed under it.
const closeDelay = 100 * time.Millisecond

// An answer is a request and then its response, watched for stalls. Only its download's goroutine uses it.
type answer struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	stallTimeout time.Duration
	watchdog     *time.Timer // runs only while the origin is waited for

	body      io.Reader
	closeBody func()
	offset    int64 // of the next byte
	end       int64 // or unbounded
	ended     bool  // Read has returned io.EOF
}

func (d *download) newAnswer() *answer {
	a := &answer{stallTimeout: d.store.cfg.StallTimeout, closeBody: func() {}}
	a.ctx, a.cancel = context.WithCancelCause(d.ctx)
	a.watchdog = time.AfterFunc(a.stallTimeout, func() {
		a.cancel(fmt.Errorf("no byte came for %v: %w", a.stallTimeout, context.DeadlineExceeded))
	})
	a.watchdog.Stop()
	return a
}

// request makes the request, and adopts its response.
func (a *answer) request(fetch FetchFunc, offset, length int64) error {
	a.watchdog.Reset(a.stallTimeout)
	response, err := fetch(a.ctx, offset, length)
	a.watchdog.Stop()
	if err != nil {
		return a.explain(err)
	}
	a.adopt(response)
	if response.Offset < 0 || response.Offset > offset || response.Length <= offset-response.Offset {
		return fmt.Errorf("the answer has %d bytes from offset %d, but offset %d was asked for", response.Length, response.Offset, offset)
	}
	return nil
}

func (a *answer) adopt(response Answer) {
	a.body, a.offset, a.end = response.Body, response.Offset, response.Offset+response.Length
	if response.Length < 0 {
		a.end = unbounded
	}
	cancel := response.Cancel
	if cancel == nil {
		cancel = func() {}
	}
	closeOnce := sync.OnceFunc(func() { response.Body.Close() })
	stopWatching := context.AfterFunc(a.ctx, func() {
		cancel()
		time.AfterFunc(closeDelay, closeOnce)
	})
	a.closeBody = func() {
		stopWatching()
		defer cancel()
		closeOnce()
	}
}

func (a *answer) close() {
	a.watchdog.Stop()
	defer a.cancel(nil)
	a.closeBody()
}

// read reads at least one byte, or else fails. The error is io.EOF only at the end of an answer of unknown length.
func (a *answer) read(p []byte) (int, error) {
	if a.offset == a.end {
		return 0, io.ErrUnexpectedEOF
	}
	n, err := a.readBody(p[:min(int64(len(p)), a.end-a.offset)])
	a.offset += int64(n)
	if a.ended && err != nil && a.end != unbounded {
		err = fmt.Errorf("the answer ended %d bytes short: %w", a.end-a.offset, io.ErrUnexpectedEOF)
	}
	return n, err
}

// checkEnd returns errTooLong if the answer has come to its stated end, and goes on.
func (a *answer) checkEnd() error {
	if a.offset != a.end {
		return nil
	}
	var extra [1]byte
	if n, _ := a.readBody(extra[:]); n > 0 { // an error costs nothing now
		return errTooLong
	}
	return nil
}

func (a *answer) readBody(p []byte) (int, error) {
	a.watchdog.Reset(a.stallTimeout)
	defer a.watchdog.Stop()
	for a.ctx.Err() == nil && !a.ended {
		n, err := a.body.Read(p)
		if n < 0 || n > len(p) {
			return 0, fmt.Errorf("a Read of %d bytes returned %d", len(p), n)
		}
		a.ended = err == io.EOF // a wrapped EOF is a failure, not an end
		if err != nil && !a.ended {
			return n, a.explain(err)
		}
		if n > 0 {
			return n, nil
		}
	}
	if a.ended {
		return 0, io.EOF
	}
	return 0, context.Cause(a.ctx)
}

// explain returns the reason for which the request was ended, if it was, and else err.
func (a *answer) explain(err error) error {
	if cause := context.Cause(a.ctx); cause != nil {
		return cause
	}
	if errors.Is(err, io.EOF) { // which the caller of a Reader must not take for the body's end
		return fmt.Errorf("%v: %w", err, io.ErrUnexpectedEOF) //nolint:errorlint // the EOF is hidden on purpose
	}
	return err
}
