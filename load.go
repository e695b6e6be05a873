package readthrough

import (
	"bytes"
	"context"
	"errors"

	"github.com/readthrough/readthrough/internal/flight"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/processor"
	"github.com/readthrough/readthrough/internal/tiers"
)

var errNotModified = errors.New("the Store answered NotModified, but the request was no refresh")

// An answer is a value or an absence, as a load hands it to the reads that wait.
type answer struct {
	source          Source
	stamp           lifetime.Stamp
	stale           bool
	value, metadata []byte
}

func (a *answer) isFromTiers() bool { return a.source == FromHot || a.source == FromWarm }

// answerOf returns the source, the stamp and the metadata of an entry of the tiers.
func answerOf(entry *tiers.Info) answer {
	source := FromHot
	if entry.Tier == tiers.Warm {
		source = FromWarm
	}
	return answer{source: source, stamp: entry.Stamp, metadata: entry.Metadata}
}

// A pendingKey is a key that a load has to ask the Store for.
type pendingKey struct {
	flight *flight.Flight[answer]

	// The entry that the answer will replace. Its metadata and value are read only for a Store that can revalidate.
	old      tiers.Info
	oldValue []byte
}

// Refresh asks the Store for key now, however fresh its cached value is, and returns and caches the answer.
// Other reads get the old value meanwhile. If the load fails, Refresh returns the error and the old value stays.
// [ErrNotFound] is an answer, and removes the old value. A Refresh counts as no hit or miss.
//
// The Store is asked after the call began: Refresh first waits out any load of key that is under way, and calls that
// wait together share the next load. A Refresh is no invalidation, so a crash may bring the old value back.
func (c *Cache) Refresh(ctx context.Context, key []byte) (Result, error) {
	if err := c.check(key); err != nil {
		return Result{}, err
	}
	if c.store == nil {
		return Result{}, errors.New("readthrough: Refresh needs a Store, and the cache has none")
	}
	load := func() flight.Result[answer] { return c.flights.Wait(ctx, c.flights.JoinForced(ctx, key)) }
	loaded := load()
	if loaded.Collapsed { // that load may have asked the Store before this call
		loaded = load()
	}
	for loaded.Answer.isFromTiers() { // a read's load, which had no need of the Store
		loaded = load()
	}

	var result Result
	c.describeLoad(&result, &loaded)
	if loaded.Err == nil {
		result.Value = bytes.Clone(loaded.Answer.value)
	}
	return result, loaded.Err
}

// runLoad is the work of every load. It runs on the load's goroutine, which is no caller's.
func (c *Cache) runLoad(l *flight.Load[answer]) error {
	isLoneRefresh := l.IsBackground() && len(l.Flights()) == 1
	if l.IsBatch() && !isLoneRefresh {
		return c.loadBatch(l)
	}
	return c.loadOne(l)
}

func (c *Cache) loadOne(l *flight.Load[answer]) error {
	p := pendingKey{flight: l.Flights()[0]}
	if c.answerFromTiers(l, &p) {
		return nil
	}
	if err := l.TakeSlot(); err != nil {
		return err
	}
	resp, err := c.callStore(l.Context(), c.newRequest(&p))
	c.storeAnswer(&p, &resp, err)
	return nil
}

func (c *Cache) callStore(ctx context.Context, req Request) (Response, error) {
	defer c.counters.timeLoad(c.counters.uptime())
	if c.loader != nil {
		return c.loader.Load(ctx, req)
	}
	value, err := c.store.Get(ctx, req.Key)
	return Response{Entry: Entry{Value: value}}, err
}

func (c *Cache) loadBatch(l *flight.Load[answer]) error {
	var pending []pendingKey
	for _, f := range l.Flights() {
		p := pendingKey{flight: f}
		if !c.answerFromTiers(l, &p) {
			pending = append(pending, p)
		}
	}
	if len(pending) == 0 {
		return nil
	}
	if err := l.TakeSlot(); err != nil {
		return err
	}

	reqs := make([]Request, len(pending))
	for i := range pending {
		reqs[i] = c.newRequest(&pending[i])
	}
	err := c.callBatchLoader(l.Context(), reqs, func(i int, resp Response, err error) {
		if i >= 0 && i < len(pending) {
			c.storeAnswer(&pending[i], &resp, err)
		}
	})
	// The keys that are still unanswered get err, or ErrNoValue if that is nil.
	for i := range pending {
		c.storeAnswer(&pending[i], &Response{}, err)
	}
	return nil
}

func (c *Cache) callBatchLoader(ctx context.Context, reqs []Request, answer func(int, Response, error)) error {
	defer c.counters.timeLoad(c.counters.uptime())
	return c.batchLoader.LoadMany(ctx, reqs, answer)
}

// answerFromTiers looks for p's key once more. If its entry needs no load, it ends the flight with that entry and
// reports true. Otherwise it sets p.old. Without this second look, a key could be loaded twice:
//
//  1. Reads A and B both miss the key.
//  2. A starts a flight, which loads the key, stores it and ends.
//  3. B finds no flight, and starts another.
func (c *Cache) answerFromTiers(l *flight.Load[answer], p *pendingKey) bool {
	needsNoLoad := func(state lifetime.State) bool {
		isHit := state == lifetime.Fresh || state == lifetime.Stale && !l.IsBackground()
		return isHit && !l.IsForced()
	}
	key := []byte(p.flight.Key())
	p.old = c.tiers.Stat(key)
	if p.old.HasValue() {
		p.flight.NoteOldValue()
	}
	if !needsNoLoad(c.stateOf(&p.old)) {
		return false
	}
	value := c.tiers.Find(&p.old, []byte{}, key, tiers.FindOptions{Metadata: true})
	state := c.stateOf(&p.old)
	if !needsNoLoad(state) {
		return false // it has changed since Stat
	}

	outcome := flight.Outcome[answer]{Answer: answerOf(&p.old)}
	outcome.Answer.value = value
	outcome.Answer.stale = state != lifetime.Fresh
	if p.old.Stamp.NotFound {
		outcome.Err = ErrNotFound
	}
	if p.flight.Claim() {
		p.flight.End(outcome)
	}
	return true
}

// newRequest returns the Request for p, and counts it. For a Store that may answer NotModified, it copies the old value
// to p. It is called once the load has a slot, so that the loads which wait for one hold no values.
func (c *Cache) newRequest(p *pendingKey) Request {
	req := Request{Key: []byte(p.flight.Key())}
	if p.old.HasValue() && c.canRevalidate() {
		p.oldValue = c.tiers.Find(&p.old, []byte{}, req.Key, tiers.FindOptions{Metadata: true})
	}
	counts := c.counters.of(processor.ID())
	counts.loads.Add(1)
	if p.old.HasValue() {
		req.Refresh = true
		req.Metadata = bytes.Clone(p.old.Metadata)
		counts.refreshes.Add(1)
	}
	return req
}

// canRevalidate reports whether the Store is given the metadata of a stale value, and may answer NotModified.
func (c *Cache) canRevalidate() bool { return c.loader != nil || c.batchLoader != nil }

// storeAnswer ends p's flight with what the Store has said, unless it has ended already, and stores a value or an absence.
//
// This is where the tiers and the flights meet. An invalidation overtakes its key's flight under the tiers' lock.
// Fill asks under the same lock whether the flight is still current. So an answer that was loaded before
// an invalidation is never stored after it.
func (c *Cache) storeAnswer(p *pendingKey, resp *Response, err error) {
	if err == nil {
		err = checkResponse(p, resp)
	}
	outcome := flight.Outcome[answer]{Err: err, Private: resp.Unshareable}
	absent := errors.Is(err, ErrNotFound) // before Claim, as it runs the error's own methods, which may panic
	if err != nil && !absent {
		p.flight.Fail(outcome)
		return
	}
	if !p.flight.Claim() {
		return
	}

	a := &outcome.Answer
	a.source = FromStore
	a.metadata = bytes.Clone(resp.Metadata)
	switch {
	case absent:
		a.stamp = c.absenceStamp(&resp.Entry)
	case resp.NotModified:
		a.stamp = c.valueStamp(&resp.Entry)
		a.value = p.oldValue
		if resp.Metadata == nil {
			a.metadata = p.old.Metadata
		}
	default:
		a.stamp = c.valueStamp(&resp.Entry)
		a.value = bytes.Clone(resp.Value)
	}

	key := []byte(p.flight.Key())
	entry := &tiers.Entry{Stamp: a.stamp, Value: a.value, Metadata: a.metadata}
	if resp.NoCache || resp.Unshareable || c.checkSize(key, entry) != nil {
		entry = nil // the answer is served all the same, and the old entry is removed
	}
	// The flight ends only after the fill, so that a read which has missed the tiers finds the entry or the flight.
	// It ends even if a user's Algorithm panics.
	defer p.flight.End(outcome)
	c.tiers.Fill(key, entry, p.flight.IsCurrent)
}

// checkResponse returns what is wrong with a Response that came with no error.
func checkResponse(p *pendingKey, resp *Response) error {
	switch {
	case resp.NotModified && !p.old.HasValue():
		return errNotModified
	case !resp.NotModified && resp.Value == nil:
		return ErrNoValue
	}
	return nil
}
