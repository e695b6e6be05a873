package httpcache

import (
	"errors"
	"net/http"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// answer answers a GET or HEAD through the cache.
func (t *Transport) answer(q *query) (*http.Response, error) {
	// The second try loads an entry that the first has dropped. More tries would meet an origin whose replicas disagree.
	const tries = 2
	for range tries {
		out := t.choose(q)
		if errors.Is(out.err, errPass) {
			break
		}
		resp, err := t.respond(q, &out)
		if errors.Is(err, errDropped) {
			continue
		}
		if errors.Is(err, errPass) {
			break
		}
		if err == nil && out.reason == "" {
			t.counters.hits.Add(1)
		} else {
			t.counters.misses.Add(1)
		}
		return resp, err
	}
	return t.pass(q, "miss")
}

// choose returns the response for q, with regard to the request's directives and to an origin that is out of reach.
func (t *Transport) choose(q *query) outcome {
	if q.wishes != (wishes{}) {
		held := t.find(q, (*Transport).peek, nil)
		accepted := held.err == nil && q.wishes.accept(&held.Result, t.directivesOf(held.Metadata).NeverStale)
		switch {
		case accepted && (q.wishes.onlyIfCached || held.Stale && q.wishes.maxStale > 0):
			return held
		case q.wishes.onlyIfCached:
			return outcome{err: errPass}
		case held.err == nil && !accepted && q.wishes.wantsFresh():
			q.reloadKey = held.key
		}
	}

	out := t.find(q, (*Transport).readThrough, nil)
	if !isOriginsFault(out.err) || q.req.Context().Err() != nil || t.opts.Conservative || q.wishes.wantsFresh() {
		return out
	}
	// RFC 9111, section 4.2.4. A stale-if-error that the origin has stated is a limit, and the cache has applied it.
	held := t.find(q, (*Transport).peek, nil)
	if d := t.directivesOf(held.Metadata); held.err != nil || d.NeverStale || d.StaleIfError != 0 {
		return out
	}
	held.reason = "stale"
	return held
}

func isOriginsFault(err error) bool {
	return err != nil && !errors.Is(err, errPass) && !errors.Is(err, errDropped) && !errors.Is(err, readthrough.ErrClosed)
}

func (t *Transport) directivesOf(metadata []byte) stored.Directives {
	return stored.ParseDirectives(stored.ParseHead(metadata, http.Header{}).Header, t.role)
}
