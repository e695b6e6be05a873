package httpcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// A store is the Store of a Transport's cache. It is a nodelocal.Store too, for a fleet.
type store struct{ t *Transport }

func (s store) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := s.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

func (s store) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	x, ok := ctx.Value(exchangeKey{}).(*exchange)
	switch {
	case chunks.IsKey(req.Key):
		return readthrough.Response{NoCache: true}, readthrough.ErrNotFound
	case !ok || x.at.key != string(req.Key):
		return readthrough.Response{}, errors.New("httpcache: only RoundTrip can load a response")
	case x.loaded != nil:
		return *x.loaded, nil
	}
	l := &load{t: s.t, ctx: ctx, q: x.copyQuery(), at: x.at}
	resp, err := l.run(req)
	if err != nil && ctx.Err() != nil {
		l.report.close()
		resp, err = readthrough.Response{}, ctx.Err()
	}
	isAwaited := x.hand(l.report)
	if l.download != nil {
		l.fillUnread(isAwaited)
	}
	return resp, err
}

func (s store) UseLocal(cache *readthrough.Cache) { s.t.local = cache }

func (s store) IsLocalKey(key []byte) bool { return chunks.IsKey(key) }

func (s store) IsLocalAnswer(resp readthrough.Response) bool {
	return stored.ParseHead(resp.Metadata, nil).Chunks != nil
}

// A failure is a whole response with which the origin says that it has failed. To the cache it is an error,
// so that a stale copy can stand in for it, and all who wait for the load get it.
type failure struct{ entry readthrough.Entry }

func (f *failure) Error() string {
	return "the origin answered " + statusLine(stored.ParseHead(f.entry.Metadata, nil).Status)
}

// errStreamedFailure stands for a failure that went to the exchange.
var errStreamedFailure = errors.New("the origin failed, with a response that cannot be shared")

// A load is one call of the Store: a request to the origin, and the entry that is made of its answer.
// It ends as soon as it has that entry, so a long download holds no load slot and nobody waits behind it.
type load struct {
	t   *Transport
	ctx context.Context
	q   *query
	at  place

	old           readthrough.Result // what the key holds, if anything
	otherEncoding bool               // the request is for the key's encoding, which the client does not want

	answer   *stored.Answer
	detach   func() bool  // stops the end of ctx from ending the answer's body, unless it is too late
	download *chunks.Body // if the body went to package chunks
	report   report
}

func (l *load) run(req readthrough.Request) (readthrough.Response, error) {
	if req.Refresh {
		l.old, _ = l.t.local.Peek(req.Key) // if it has gone, the load is a plain one
	}
	oldHead := stored.ParseHead(l.old.Metadata, http.Header{})
	// A key stays with the encoding that it holds, so that its validator applies.
	l.otherEncoding = oldHead.Variant != "" && oldHead.Variant != l.q.encoding
	l.q.encoding = cmp.Or(oldHead.Variant, l.q.encoding)

	if err := l.fetch(oldHead); err != nil {
		return readthrough.Response{}, err
	}
	a := l.answer
	verdict := l.t.judge(l.q, a)
	fields := l.t.selectingFields(l.q, l.at, a.Header)
	head := stored.Head{Status: a.StatusCode, Header: a.Header}
	switch {
	case l.at.isURL && slices.Equal(fields, []string{"Accept-Encoding"}):
		head.Variant, fields = l.q.encoding, nil
	case !l.at.isURL && l.at.listKey == "" && len(l.at.fields) > 0:
		// What an encoding's key holds is a variant whatever its header says: some origins mark only the encoded form.
		head.Variant = l.q.encoding
	}
	if verdict == forAll && isFailure(a.StatusCode) && l.hasStandIn() {
		verdict = forWaiters
	}
	if verdict == forOne || len(fields) > 0 && (verdict == forWaiters || len(l.at.key) > maxIndexKeyBytes) {
		return l.stream()
	}

	value, err := l.takeBody(&head, oldHead, verdict)
	if errors.Is(err, errPass) {
		return l.stream()
	}
	if err != nil {
		return readthrough.Response{}, err
	}
	entry := a.Entry("")
	entry.Value, entry.Metadata = value, head.Metadata()
	l.report.cookies = a.Header["Set-Cookie"]
	if verdict == forWaiters && isFailure(a.StatusCode) {
		return readthrough.Response{}, &failure{entry}
	}
	if oldHead.Chunks != nil && !a.NotModified {
		l.t.chunks.Drop(oldHead.Chunks.ID, oldHead.Chunks.Size)
	}
	resp := readthrough.Response{Entry: entry, NoCache: verdict == forWaiters}
	l.report.stored = !resp.NoCache && len(entry.Metadata) <= readthrough.MaxMetadataBytes
	if len(fields) > 0 {
		return l.index(resp, slices.Concat(l.at.fields, fields))
	}
	return resp, nil
}

// maxIndexKeyBytes leaves room for the keys of the variants.
const maxIndexKeyBytes = readthrough.MaxKeyBytes - 64

// hasStandIn reports whether the cache will serve the old response if the load fails.
func (l *load) hasStandIn() bool {
	return l.old.Source != 0 && l.old.Age-max(l.old.TTL, 0) < max(l.old.StaleIfError, l.old.StaleWhileRevalidate)
}

// fetch sets l.answer. It asks for the whole response, or for the chunks around the range that the client wants.
func (l *load) fetch(old stored.Head) error {
	// l.ctx ends when the load does, so the request gets a context of its own, which a body can take with it.
	ctx, cancel := context.WithCancel(context.WithoutCancel(l.ctx))
	l.detach = context.AfterFunc(l.ctx, cancel)
	whole := l.t.originRequest(ctx, l.q)
	req := whole
	if wide := widenRange(l.q.req.Header.Get("Range"), l.t.chunks.ChunkBytes()); wide != "" && l.q.method == http.MethodGet {
		req = whole.Clone(ctx)
		req.Header.Set("Range", wide)
	}

	a, err := stored.Revalidate(l.t.send, req, old, func(a *stored.Answer) bool { return l.t.judge(l.q, a) == forAll })
	if err == nil && req != whole && l.isBetterWhole(a) {
		a.Body.Close()
		a, err = stored.Send(l.t.send, whole)
	}
	if err != nil {
		return err
	}
	a.Body = &cancelingBody{a.Body, cancel}
	l.answer, l.report.status = a, a.StatusCode
	if a.NotModified {
		l.report.status = http.StatusNotModified
	}
	return nil
}

// originRequest returns a GET for the whole response to q. It has the rest of the client's header, so that a response
// which turns out to be for that client alone is the right one.
func (t *Transport) originRequest(ctx context.Context, q *query) *http.Request {
	req := q.req.Clone(ctx)
	req.Method, req.Body = http.MethodGet, nil
	if req.Header == nil {
		req.Header = http.Header{}
	}
	for _, name := range conditionFields {
		delete(req.Header, name)
	}
	delete(req.Header, "Expect")
	// Where a Go client names no encoding, net/http may ask for gzip and undo it.
	if t.opts.Gateway || q.encoding == stored.Gzip || req.Header["Accept-Encoding"] != nil {
		req.Header.Set("Accept-Encoding", q.encoding)
	}
	return req
}

// isBetterWhole reports whether the answer to a range cannot be stored, though the whole response could be, and is not huge.
func (l *load) isBetterWhole(a *stored.Answer) bool {
	part, ok := parseContentRange(a.Header.Get("Content-Range"))
	switch {
	case !ok || part.size < 0 || part.size > min(l.t.wholeLimit, maxUnaskedBytes):
		return false
	case a.StatusCode == http.StatusPartialContent:
		return !part.isWhole() && !hasStrongValidator(a.Header) && l.t.judge(l.q, a) == forAll
	}
	return a.StatusCode == http.StatusRequestedRangeNotSatisfiable && part.size <= l.t.entryLimit
}

// stream leaves the answer to the request that started the load.
func (l *load) stream() (resp readthrough.Response, err error) {
	if l.otherEncoding || l.answer.NotModified || !l.detach() {
		l.answer.Body.Close()
	} else {
		l.report.stream = l.answer.Response
	}
	if isFailure(l.answer.StatusCode) {
		err = errStreamedFailure
	}
	resp.Value, resp.Metadata, resp.Unshareable = []byte{}, []byte(stored.Elsewhere), true
	return resp, err
}

// index stores resp as the first variant of a new index, and returns the index. Nobody can reach the variant
// but through it, so a purge that overtakes this load covers both.
func (l *load) index(resp readthrough.Response, fields []string) (readthrough.Response, error) {
	index := stored.NewIndex(fields)
	at := variantPlace(l.q, l.at.key, index)
	result, err := l.t.cache.Lookup(&exchange{Context: l.ctx, at: at, loaded: &resp}, nil, []byte(at.key))
	if err != nil {
		return readthrough.Response{}, fmt.Errorf("store a variant: %w", err)
	}
	l.t.listVariant(at)
	l.report.variantKey, l.report.variant = at.key, &result
	return readthrough.Response{Entry: index.Entry()}, nil
}

// How long a load waits for a body that may be small. One that is whole by then is kept in its response's entry, where
// hits are fastest and a fleet can share it. Any other is handed on as it arrives.
const (
	waitIfSmall   = 250 * time.Millisecond
	waitIfUnsized = 40 * time.Millisecond
	waitIfStandIn = 5 * time.Second // for a stale copy can stand in only until the first byte has been sent
)

// takeBody returns the value of the answer's entry, and completes its head. It returns errPass if the body
// can only be streamed, and then leaves it to be read from its start.
func (l *load) takeBody(head *stored.Head, old stored.Head, verdict verdict) ([]byte, error) {
	a := l.answer
	if a.NotModified {
		a.Body.Close()
		head.Chunks = old.Chunks
		return l.old.Value, nil
	}
	part, ok := partIn(a.Response)
	if !ok {
		return nil, errPass
	}
	if a.StatusCode == http.StatusPartialContent {
		head.Status, head.Header = http.StatusOK, a.Header.Clone()
		// These describe the part.
		for _, name := range [...]string{"Content-Range", "Content-Digest", "Content-Md5"} {
			delete(head.Header, name)
		}
	}

	if part.isWhole() && part.size <= l.t.entryLimit {
		wait := waitIfSmall
		if l.hasStandIn() {
			wait = waitIfStandIn
		} else if part.size < 0 {
			wait = waitIfUnsized
		}
		early := readEarly(a.Body, part.size, l.t.entryLimit)
		a.Body = early
		value, err := early.wait(wait)
		if !errors.Is(err, errUnfinished) {
			a.Body.Close()
			return value, err
		}
		if early.received() > l.t.wholeLimit {
			l.report.tooLarge = verdict == forAll
			return nil, errPass
		}
	}
	if verdict != forAll {
		return nil, errPass
	}
	return []byte{}, l.startDownload(head, part)
}
