package httpcache

import (
	"errors"
	"net/http"
	"slices"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// errPass means that the cache has nothing for a request, which has to go to the origin by itself.
var errPass = errors.New("the response cannot be shared")

// errDropped means that an entry has turned out to be of no use and has been evicted, so that another try will load it.
var errDropped = errors.New("the cached response has been dropped")

// An outcome is what came of looking for a request's response in the cache. It may hold a stream, to be closed.
type outcome struct {
	readthrough.Result
	report
	key    string
	err    error
	failed bool   // the entry is the origin's word that it has failed, and is not in the cache
	reason string // why the request waited for the origin, as Cache-Status has it; empty for a hit
}

// A readFunc reads one key for a query. buf is room for the key and the body, or nil.
type readFunc func(t *Transport, q *query, at place, buf *hitBuffer) outcome

// find reads the URL's key, and from there the keys of q's variant.
func (t *Transport) find(q *query, read readFunc, buf *hitBuffer) outcome {
	// Each index after the first is for fields that the origin had not named before.
	const maxKeys = 5
	at := t.firstPlace(q)
	out := read(t, q, at, buf)
	for range maxKeys {
		next, goesOn := nextPlace(q, at, &out)
		if !goesOn {
			return t.checked(q, at, out)
		}
		at = next
		if out.variant != nil && out.variantKey == at.key {
			out.Result, out.variant = *out.variant, nil
			continue
		}
		out = read(t, q, at, buf)
		if out.reason == "uri-miss" {
			out.reason = "vary-miss"
		}
		if at.listKey != "" && out.err == nil && out.Source == readthrough.FromStore && (out.stored || out.status == 0) {
			t.listVariant(at)
		}
	}
	out.close()
	return outcome{err: errPass}
}

// checked returns out, unless it is another request's response and q must not have it.
func (t *Transport) checked(q *query, at place, out outcome) outcome {
	isOwn := out.stream != nil || out.status != 0 && (out.failed || out.Source == readthrough.FromStore)
	if out.err == nil && !isOwn {
		if !t.mayUse(q, out.Metadata) {
			return outcome{err: errPass}
		}
		if out.Source != readthrough.FromStore && t.predatesVary(at, out.Metadata) {
			t.evict(at.key)
			return outcome{err: errDropped}
		}
	}
	out.key = at.key
	return out
}

// predatesVary reports whether a response was stored before Options.Vary had all the fields that it has now.
// It may then be another host's, say.
func (t *Transport) predatesVary(at place, metadata []byte) bool {
	isIgnored := func(name string) bool { return !slices.Contains(at.fields, name) }
	return slices.ContainsFunc(t.opts.Vary, isIgnored) && isFromOrigin(stored.ParseHead(metadata, http.Header{}).Header)
}

// peek is the readFunc that takes whatever is held, however stale.
func (t *Transport) peek(_ *query, at place, _ *hitBuffer) (out outcome) {
	out.Result, out.err = t.local.Peek([]byte(at.key))
	return out
}

// readHit is the readFunc that leaves a miss uncounted and unloaded. An entry that goes between its two calls
// is loaded all the same, which does no harm.
func (t *Transport) readHit(q *query, at place, buf *hitBuffer) outcome {
	buf.key = append(buf.key[:0], at.key...)
	if !t.local.Contains(buf.key) {
		return outcome{err: readthrough.ErrNotFound}
	}
	x := newExchange(q, at)
	return x.outcome(t.cache.Lookup(x, buf.body, buf.key))
}

// readThrough is the readFunc that asks the origin when it has to.
func (t *Transport) readThrough(q *query, at place, _ *hitBuffer) outcome {
	if at.key == q.reloadKey {
		return t.reload(q, at)
	}
	if t.local.Contains([]byte(at.key)) {
		return t.lookup(q, at)
	}

	held, err := t.local.Peek([]byte(at.key))
	isHeld := err == nil
	// A HEAD would cost a GET, which only a proxy's other clients are likely to want.
	if q.method == http.MethodHead && !t.opts.Gateway || isHeld && !t.mayUse(q, held.Metadata) {
		return outcome{err: errPass}
	}
	claim, ok := t.passes.enter(at.key, q.conditional)
	if !ok {
		return outcome{err: errPass}
	}
	out := t.lookup(q, at)
	t.passes.leave(at.key, claim, out.stream != nil || errors.Is(out.err, errPass))
	if isHeld && out.reason != "" {
		out.reason = "stale"
	}
	return out
}

func (t *Transport) lookup(q *query, at place) outcome {
	x := newExchange(q, at)
	return x.outcome(t.cache.Lookup(x, nil, []byte(at.key)))
}

// reload revalidates an entry that the cache would serve. Other requests go on getting it meanwhile.
func (t *Transport) reload(q *query, at place) outcome {
	q.reloadKey = ""
	x := newExchange(q, at)
	out := x.outcome(t.cache.Refresh(x, []byte(at.key)))
	out.reason = "request"
	return out
}

// outcome finishes a read that has returned result and err.
func (x *exchange) outcome(result readthrough.Result, err error) outcome {
	out := outcome{Result: result, err: err, report: x.finish(err != nil || result.Stale)}
	switch {
	case err != nil || result.Source == readthrough.FromStore:
		out.reason = "uri-miss"
	case result.Stale && result.Age-max(result.TTL, 0) >= result.StaleWhileRevalidate:
		out.reason = "stale" // the copy stands in for a load that failed
	}

	wasStreamed := string(result.Metadata) == stored.Elsewhere && len(result.Value) == 0 || errors.Is(err, errStreamedFailure)
	switch {
	case wasStreamed && out.stream != nil:
		out.err = nil
	case wasStreamed:
		out.err = errPass
	default:
		out.close() // a stale copy stands in for the stream, or the caller has left
	}
	if err != nil {
		if f, ok := errors.AsType[*failure](err); ok {
			out.Entry, out.failed, out.err = f.entry, true, nil
		}
	}
	return out
}
