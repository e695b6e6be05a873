package fleet

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/readthrough/readthrough"
)

// maxRecordsInFlight bounds the records on their way to Redis. Loads wait when it is reached.
const maxRecordsInFlight = 256

// A miss is one key on its way through Redis to the Store.
//
// Its owner calls next until the action is no longer actionWait. After actionLoad it asks the Store and calls loaded,
// and it calls end in any case, so that the lease is given up. One goroutine uses a miss at a time, except for end.
type miss struct {
	c    *Cache
	req  readthrough.Request
	keys []string // in Redis

	found record // the answer, if Redis had one

	// While it waits:
	waitedForLease bool
	eventWaitStart time.Time // zero unless it is waiting for an event
	seenAsOf       position  // the position of the last record that it saw,
	seenSince      time.Time // and when it first saw that
	badChecksum    string    // of a record that has to go

	// For the load, if its answer is to be shared:
	sharing      bool
	asOf         position // what the node had applied before the load
	oldest       position // the latest event that covers the key
	redisTime    redisTime
	lease        string // empty on a pass
	stopRenewing func()

	endOnce sync.Once
}

func (c *Cache) newMiss(req readthrough.Request) *miss { return &miss{c: c, req: req} }

// An action is what a miss does next.
type action uint8

const (
	actionWait   action = iota // and ask again
	actionAnswer               // with found
	actionLoad                 // from the Store
)

// next asks Redis what to do.
func (m *miss) next(ctx context.Context) action {
	c := m.c
	if c.cfg.InvalidateOnly || c.isLocalKey(m.req.Key) {
		return actionLoad
	}
	c.mu.Lock()
	usable := c.connected() && c.backlog.isEmpty()
	applied := c.applied
	covering := c.history.lastCovering(m.req.Key)
	upToDate := c.history.holds(applied) && covering.seq <= applied.seq
	c.mu.Unlock()
	if !usable {
		return actionLoad
	}
	if !upToDate { // the follower is at work on this key, and the record of a load that began now would be void
		return m.waitForEvent()
	}
	m.asOf = applied
	m.oldest = position{epoch: applied.epoch, seq: covering.seq}

	// A Set's event travels ahead of its record. To load meanwhile would bring the Store's value in its place.
	sinceSet := time.Since(time.Unix(0, covering.setArrived))
	recordIsComing := 0 <= sinceSet && sinceSet < c.cfg.Timeout
	var lease string
	if c.store != nil && !recordIsComing {
		lease = newLease(m.asOf)
	}

	askedAt := time.Now()
	outcome, found := m.acquire(ctx, lease)
	switch outcome {
	case "found":
		return m.checkRecord(found, m.redisTime.micros+time.Since(askedAt).Microseconds())
	case "held":
		if !m.waitedForLease {
			c.count(&c.counters.LeaseWaits)
		}
		m.waitedForLease = true
		m.eventWaitStart = time.Time{}
		return actionWait
	case "granted":
		m.sharing = true
		m.lease = lease
		m.holdLease(ctx)
	case "pass":
		m.sharing = true
	case "missing":
		if recordIsComing {
			return m.waitForEvent()
		}
	}
	return actionLoad
}

// newLease returns a value for a lease that no other load has.
func newLease(asOf position) string {
	b := binary.BigEndian.AppendUint64(nil, rand.Uint64())
	b = binary.BigEndian.AppendUint64(b, asOf.epoch)
	b = binary.BigEndian.AppendUint64(b, asOf.seq)
	return string(b)
}

// acquire runs acquireLua, and returns its outcome and the record that it found. The outcome of a failed call is empty.
func (m *miss) acquire(ctx context.Context, lease string) (outcome string, found []byte) {
	c := m.c
	if m.keys == nil {
		m.keys = c.sharedKeys(m.req.Key)
	}
	reply, err := c.evalShared(ctx, c.scripts.acquire, m.keys,
		decimal(m.oldest.epoch), decimal(m.oldest.seq), lease, decimal(c.cfg.Lease.Milliseconds()), m.badChecksum)
	if err != nil {
		mayBeGranted := lease != "" && isSilence(err) && !errors.Is(err, errLinkDown)
		if mayBeGranted {
			c.releaseLater(finishArgs{keys: m.keys, lease: lease})
		}
		return "", nil
	}
	m.redisTime = parseRedisTime(reply[1], reply[2])
	return reply[0], []byte(reply[3])
}

// checkRecord decides on a record that no known event covers. Redis's clock shows at most nowMicros.
// A record that is of no use is removed by the next call of acquire.
func (m *miss) checkRecord(b []byte, nowMicros int64) action {
	c := m.c
	r, intact := decodeRecord(m.req.Key, b)
	r.Age = r.ageAt(nowMicros)
	if r.asOf != m.seenAsOf {
		m.seenAsOf = r.asOf
		m.seenSince = time.Now()
	}

	c.mu.Lock()
	mustAskStore := c.refreshing[string(m.req.Key)] > 0
	good := intact && r.Age < r.TTL && c.history.holds(r.asOf) && !mustAskStore
	// A record may be ahead of this node. If it still is after the next contact, a failover has lost its event.
	ahead := intact && c.history.last.before(r.asOf) && !c.lastContact.After(m.seenSince)
	if good {
		c.counters.SharedHits++
	}
	c.mu.Unlock()
	if good {
		m.found = r
		return actionAnswer
	}
	if !ahead && len(b) >= checksumBytes {
		m.badChecksum = string(b[:checksumBytes])
	}
	return m.waitForEvent()
}

// waitForEvent waits for something that is due at any moment. If it does not come, the miss loads without Redis.
func (m *miss) waitForEvent() action {
	if m.eventWaitStart.IsZero() {
		m.eventWaitStart = time.Now()
	}
	if time.Since(m.eventWaitStart) > m.c.cfg.eventWait() {
		return actionLoad
	}
	return actionWait
}

// holdLease renews the lease until the miss ends. If ctx ends first it ends the miss, since a Store may never return.
func (m *miss) holdLease(ctx context.Context) {
	c := m.c
	interval := c.cfg.Lease / 3
	holding, cancel := context.WithCancel(ctx)
	m.stopRenewing = cancel
	timer := time.AfterFunc(interval, func() { // most loads end before the first renewal
		for {
			_, _ = c.evalShared(holding, c.scripts.renew, m.keys, m.lease, decimal(c.cfg.Lease.Milliseconds())) // a lost lease costs only a load
			if !sleep(holding, interval) {
				return
			}
		}
	})
	context.AfterFunc(holding, func() {
		timer.Stop()
		m.end(ctx, nil)
	})
}

// answer returns what Redis had.
func (m *miss) answer() (readthrough.Response, error) {
	if m.found.absent {
		return readthrough.Response{Entry: m.found.Entry}, readthrough.ErrNotFound
	}
	return readthrough.Response{Entry: m.found.Entry}, nil
}

// loaded shares the Store's answer if it may, and returns it as the local cache is to have it.
func (m *miss) loaded(ctx context.Context, resp readthrough.Response, err error) (readthrough.Response, error) {
	var r *record
	switch {
	case err == nil:
		resp.Entry = m.c.resolveValue(resp.Entry)
		r = m.recordOfValue(resp)
	case errors.Is(err, readthrough.ErrNotFound):
		resp.Entry = m.c.resolveAbsence(resp.Entry)
		r = &record{Entry: resp.Entry, absent: true}
	}
	forbidden := resp.NoCache || resp.Unshareable || m.c.isLocalAnswer(resp)
	if r == nil || forbidden || !m.c.shareable(r.Entry) {
		m.end(ctx, nil)
	} else {
		m.end(ctx, r)
	}
	return resp, err
}

// recordOfValue returns the record for an answer that is no error, or nil if there is no value to share.
func (m *miss) recordOfValue(resp readthrough.Response) *record {
	if !m.sharing {
		return nil
	}
	e := resp.Entry
	if resp.NotModified {
		// The other nodes may hold another version, or none, so they get the whole entry.
		old, err := m.c.local.Peek(m.req.Key)
		if err != nil || !m.req.Refresh || !bytes.Equal(old.Metadata, m.req.Metadata) {
			return nil
		}
		e.Value = old.Value
		if e.Metadata == nil {
			e.Metadata = old.Metadata
		}
	}
	if e.Value == nil {
		return nil
	}
	return &record{Entry: e}
}

// end gives Redis the record, or a pass if r is nil, and lets the waiting nodes go on. The read does not wait
// for that. Only the first call counts. The others wait for it, so that Close cannot close the client under it.
func (m *miss) end(ctx context.Context, r *record) {
	if m.sharing {
		m.endOnce.Do(func() { m.sendOutcome(ctx, r) })
	}
}

func (m *miss) sendOutcome(ctx context.Context, r *record) {
	c := m.c
	if m.stopRenewing != nil {
		m.stopRenewing()
	}
	args := finishArgs{keys: m.keys, oldest: m.oldest, lease: m.lease, pass: passFor}
	if r != nil {
		r.asOf = m.asOf
		r.at = m.redisTime.earliestNow()
		args.record = r.encode(m.req.Key)
		args.expires = c.expiry(*r)
	} else if errors.Is(ctx.Err(), context.Canceled) {
		args.pass = 0 // a node that closes hands its load to one other
	}

	c.recordSlots <- struct{}{}
	send := func() {
		defer func() { <-c.recordSlots }()
		c.finish(context.Background(), args)
	}
	if !c.spawn(send) {
		send()
	}
}
