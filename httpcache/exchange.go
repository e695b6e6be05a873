package httpcache

import (
	"context"
	"net/http"
	"sync"

	"github.com/readthrough/readthrough"
)

// An exchange is the context of one read of the cache. It carries the request to the load that the read may start,
// and brings back what the cache cannot: a response that is for that request alone.
//
// The load may outlast the read, or have none waiting, as a background refresh does. So a stream has one
// owner at a time: the load until it calls hand, the exchange until the read calls finish, and then the read.
// Once the read has finished, hand closes what it is given.
type exchange struct {
	context.Context
	at place

	// loaded, if set, is the answer to give: another load has it already.
	loaded *readthrough.Response

	mu       sync.Mutex
	query    query // its request is the caller's until finish, which may put a copy in its place
	finished bool
	report   report
}

// A report is what a load tells the read that started it.
type report struct {
	status   int // the origin's, or 0 if it gave none
	stored   bool
	tooLarge bool           // the response is a stream only for its size
	cookies  []string       // the Set-Cookie of a response that others get without it
	stream   *http.Response // a response with its body unread, or nil

	// The load made an index, and stored its response under it.
	variantKey string
	variant    *readthrough.Result
}

func newExchange(q *query, at place) *exchange {
	return &exchange{Context: q.req.Context(), at: at, query: *q}
}

type exchangeKey struct{}

// Value lets a load find the exchange, at no cost to a hit.
func (x *exchange) Value(key any) any {
	if key == (exchangeKey{}) {
		return x
	}
	return x.Context.Value(key)
}

// copyQuery returns the query with a request that is the load's own.
func (x *exchange) copyQuery() *query {
	x.mu.Lock()
	defer x.mu.Unlock()
	q := x.query
	q.req = q.req.Clone(context.Background())
	return &q
}

// hand gives r to the read. If that has finished, it closes r's stream and reports false.
func (x *exchange) hand(r report) bool {
	x.mu.Lock()
	waiting := !x.finished
	if waiting {
		r, x.report = x.report, r // a read that loads twice wants the later report
	}
	x.mu.Unlock()
	r.close()
	return waiting
}

// finish ends the read. The caller closes the report.
func (x *exchange) finish(loadMayRemain bool) report {
	x.mu.Lock()
	defer x.mu.Unlock()
	if loadMayRemain {
		x.query.req = x.query.req.Clone(context.Background())
	}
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
