package proxy

import (
	"context"
	"net/http"
	"sync"
)

// An exchange is the context of one read of the cache. It carries the client's request to the load that
// the read may start, and brings back what the cache cannot: a response that must be streamed.
//
// The load may outlast the read, or have none waiting, as a background refresh does. So a stream has one
// owner at a time: the load until it calls hand, the exchange until the read calls finish, and then the read.
// Once the read has finished, hand closes what it is given.
type exchange struct {
	context.Context

	request  *http.Request // only its header and address are read, and never changed
	target   string
	encoding string
	limit    int64 // of a body that is cached

	mu       sync.Mutex
	finished bool
	report   report
}

// A report is what a load tells the read that started it.
type report struct {
	refresh  bool // the cache held a stale response
	status   int  // the origin's, or 0 if it gave none
	stored   bool
	stream   *http.Response // a response with its body unread, or nil
	tooLarge bool           // the stream is one only for its size
	variant  string         // the stream's
}

type exchangeKey struct{}

// Value lets a load find the exchange, at no cost to a hit.
func (x *exchange) Value(key any) any {
	if key == (exchangeKey{}) {
		return x
	}
	return x.Context.Value(key)
}

// hand gives r to the read, or closes its stream if the read has finished.
func (x *exchange) hand(r report) {
	x.mu.Lock()
	if !x.finished {
		r, x.report = x.report, r // a read that loads twice wants the later report
	}
	x.mu.Unlock()
	r.close()
}

// finish ends the read. The caller closes the report.
func (x *exchange) finish() report {
	x.mu.Lock()
	defer x.mu.Unlock()
	r := x.report
	x.finished, x.report = true, report{}
	return r
}

// close closes the stream, if there is one.
func (r *report) close() {
	if r.stream != nil {
		r.stream.Body.Close()
		r.stream = nil
	}
}
