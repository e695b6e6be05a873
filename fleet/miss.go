package fleet

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough"
)

// maxFills bounds the records on their way to Redis. Loads wait when it is reached.
const maxFills = 256

// A miss is one key on its way through Redis to the Store.
type miss struct {
	c    *Cache
	req  readthrough.Request
	keys []string // in Redis

	found record // the answer, if Redis had one

	// While it waits:
	waited     bool      // for a lease
	stuck      time.Time // for an event, since then
	ahead      position  // a stamp from beyond the history,
	aheadSince time.Time // and when it was first seen
	bad        string    // the checksum of a record that has to go

	// For the load, if its answer is to be shared:
	sharing bool
	stamp   position
	oldest  position // the key's fence
	clock   clock
	lease   string // empty on a pass
	unrenew context.CancelFunc

	ended atomic.Bool
}

func (c *Cache) newMiss(req readthrough.Request) *miss {
	return &miss{c: c, req: req, keys: c.sharedKeys(req.Key)}
}

// A move is what a miss does next.
type move uint8

const (
	moveWait   move = iota // and ask again
	moveAnswer             // with found
	moveLoad               // from the Store
)

// next asks Redis what to do.
func (m *miss) next(ctx context.Context) move {
	c := m.c
	if c.isLocalKey(m.req.Key) {
		return moveLoad
	}
	c.mu.Lock()
	usable := c.connected() && len(c.backlog.changes) == 0
	stamp, fence := c.applied, c.history.fence(m.req.Key)
	ready := c.history.holds(stamp) && fence.seq <= stamp.seq
	c.mu.Unlock()
	switch {
	case !usable:
		return moveLoad
	case !ready: // the follower is at work on this key, and a load stamped now would be void
		return m.waitForEvent()
	}
	m.stamp, m.oldest = stamp, position{epoch: stamp.epoch, seq: fence.seq}

	// A Set's event travels ahead of its record. To load meanwhile would bring the Store's value in its place.
	sinceSet := time.Since(time.Unix(0, fence.set))
	expected := 0 <= sinceSet && sinceSet < c.cfg.Timeout
	var lease []byte
	if c.store != nil && !expected {
		for _, n := range []uint64{rand.Uint64(), stamp.epoch, stamp.seq} {
			lease = binary.BigEndian.AppendUint64(lease, n)
		}
	}

	asked := time.Now()
	reply, err := fields(c.evalShared(ctx, c.scripts.acquire, m.keys, decimal(m.oldest.epoch), decimal(m.oldest.seq),
		string(lease), decimal(c.cfg.Lease.Milliseconds()), m.bad), 4)
	if err != nil {
		return moveLoad
	}
	m.clock = readClock(reply[1], reply[2])
	switch reply[0] {
	case "found":
		return m.judge([]byte(reply[3]), m.clock.micros+time.Since(asked).Microseconds())
	case "held":
		if !m.waited {
			c.count(&c.counters.LeaseWaits)
		}
		m.waited, m.stuck = true, time.Time{}
		return moveWait
	case "granted":
		m.sharing, m.lease = true, string(lease)
		m.keepLease(ctx)
	case "pass":
		m.sharing = true
	default:
		if expected {
			return m.waitForEvent()
		}
	}
	return moveLoad
}

// judge decides on a record whose stamp is not before the key's fence. Redis's clock is at most now.
func (m *miss) judge(b []byte, now int64) move {
	c := m.c
	r, sound := decodeRecord(m.req.Key, b)
	r.Age = r.ageAt(now)
	if r.stamp != m.ahead {
		m.ahead, m.aheadSince = r.stamp, time.Now()
	}

	c.mu.Lock()
	good := sound && r.Age < r.TTL && c.history.holds(r.stamp)
	// A stamp may be ahead of this node. If it still is after the next contact, a failover has lost its event.
	early := sound && c.history.last.before(r.stamp) && !c.contact.After(m.aheadSince)
	if good {
		c.counters.SharedHits++
	}
	c.mu.Unlock()
	if good {
		m.found = r
		return moveAnswer
	}
	if !early && len(b) >= checksumBytes {
		m.bad = string(b[:checksumBytes])
	}
	return m.waitForEvent()
}

// waitForEvent waits for something that is due at any moment, and leaves Redis alone if it does not come.
func (m *miss) waitForEvent() move {
	if m.stuck.IsZero() {
		m.stuck = time.Now()
	}
	if time.Since(m.stuck) > m.c.cfg.patience() {
		return moveLoad
	}
	return moveWait
}

// keepLease renews the lease until the miss or ctx ends.
func (m *miss) keepLease(ctx context.Context) {
	c := m.c
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(c.cfg.Lease/3, func() {
		for {
			c.evalShared(ctx, c.scripts.renew, m.keys, m.lease, decimal(c.cfg.Lease.Milliseconds()))
			if !sleep(ctx, c.cfg.Lease/3) {
				return
			}
		}
	})
	m.unrenew = func() {
		timer.Stop()
		cancel()
	}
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
	c := m.c
	absent := errors.Is(err, readthrough.ErrNotFound)
	if err != nil && !absent {
		m.end(ctx, nil)
		return resp, err
	}
	resp.Entry = c.resolve(resp.Entry, absent)
	r := record{Entry: resp.Entry, stamp: m.stamp, at: m.clock.earliest(), absent: absent}
	share := m.sharing && !resp.NoCache && !resp.Unshareable && !c.isLocalAnswer(resp)
	if share && resp.NotModified && !absent {
		// The others may hold another version, or none, so they get the whole entry.
		r.Value = nil
		if old, err := c.local.Peek(m.req.Key); err == nil && m.req.Refresh && bytes.Equal(old.Metadata, m.req.Metadata) {
			r.Value = old.Value
			if r.Metadata == nil {
				r.Metadata = old.Metadata
			}
		}
	}
	if share && (absent || r.Value != nil) && c.shareable(r.Entry) {
		m.end(ctx, &r)
	} else {
		m.end(ctx, nil)
	}
	return resp, err
}

// end gives Redis the record, or a pass if r is nil, and lets the waiting nodes go on. The read does not wait
// for that. Only the first call counts.
func (m *miss) end(ctx context.Context, r *record) {
	if !m.sharing || m.ended.Swap(true) {
		return
	}
	c := m.c
	if m.unrenew != nil {
		m.unrenew()
	}
	f := finish{keys: m.keys, oldest: m.oldest, lease: m.lease}
	if r != nil {
		f.record, f.expires = r.encode(m.req.Key), c.expiry(*r)
	} else if !errors.Is(ctx.Err(), context.Canceled) { // a node that closes hands its load to one other
		f.pass = passFor
	}
	c.fills <- struct{}{}
	send := func() {
		defer func() { <-c.fills }()
		c.finish(context.Background(), f)
	}
	if !c.spawn(send) {
		send()
	}
}
