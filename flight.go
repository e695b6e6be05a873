package readthrough

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
)

var (
	errLoadCycle = errors.New("readthrough: a load waits for itself, as its Store reads the key that it is loading")
	errAbandoned = errors.New("readthrough: nobody waits for the load")
)

// A flight is the wait for one key's load, which any number of reads share.
type flight struct {
	key      string
	load     *load
	old      held   // what the tiers had when the load began
	oldValue []byte // and its value
	claimed  atomic.Bool
	landed   chan *outcome // gets one outcome, from whoever sets claimed
}

// An outcome is how a flight ended. Its waiters share it, and change nothing in it.
type outcome struct {
	held
	state       state
	value       []byte
	err         error
	unshareable bool
}

// flights tracks the loads under way.
//
// singleflight hands each outcome to its waiters, but knows nothing of invalidation. So a flight is also in current,
// which it enters and leaves together with the group, under mu. A flight that is not current has been overtaken:
// it still answers the reads that have joined it, but no later read can join it, and its result is not stored.
type flights struct {
	group singleflight.Group
	slots chan struct{} // holds a token for each call of the Store

	mu        sync.Mutex
	current   map[string]*flight
	running   map[*load]struct{}
	refreshes int // how many of them are in the background
	backoff   map[uint64]backoff
	drained   chan struct{} // made by close, and closed when no load is running
}

func (fs *flights) init(maxLoads int) {
	fs.slots = make(chan struct{}, maxLoads)
	fs.current, fs.running, fs.backoff = map[string]*flight{}, map[*load]struct{}{}, map[uint64]backoff{}
}

// A ticket is one read's place in a flight.
type ticket struct {
	result <-chan singleflight.Result
	err    error // instead of a result
	leader bool  // this read started the flight
	shared bool  // others have its outcome too; set by await

	waiter, target *load // the load whose Store is the reader, if any, and the one that it waits for
}

// join puts a read in key's flight, and starts one if there is none.
func (c *Cache) join(ctx context.Context, key []byte) ticket {
	var t [1]ticket
	c.joinAll(ctx, [][]byte{key}, t[:], false)
	return t[0]
}

// joinAll is join for several keys, and makes one load of all the flights that it starts.
func (c *Cache) joinAll(ctx context.Context, keys [][]byte, tickets []ticket, batch bool) {
	err := ctx.Err()
	if c.store == nil {
		err = c.absent()
	}
	parent := c.parentLoad(ctx)
	var l *load
	var detached context.Context

	fs := &c.flights
	if err == nil {
		detached = context.WithoutCancel(ctx)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.drained != nil {
		err = ErrClosed
	}
	for i, key := range keys {
		t, f := &tickets[i], fs.current[string(key)]
		switch {
		case err != nil:
			t.err, t.leader = err, true
			continue
		case parent.isLoading(key) || f != nil && f.load.waitsFor(parent):
			t.err = errLoadCycle
			continue
		case f == nil:
			if l == nil {
				l = c.newLoad(detached, parent)
				l.batch = batch
			}
			f, t.leader = l.add(key), true
			fs.current[f.key] = f
		default:
			c.counters.collapsedLoads.Add(1)
		}
		t.result = fs.group.DoChan(f.key, func() (any, error) { return c.fly(f), nil })
		t.waiter, t.target = parent, f.load
		if f.load.waiters++; parent != nil {
			parent.waitFor(f.load)
		}
	}
	if l != nil {
		go c.run(l)
	}
}

// loadAlone starts a flight that nobody else can join, and that is never current.
func (c *Cache) loadAlone(ctx context.Context, key []byte) ticket {
	parent, detached := c.parentLoad(ctx), context.WithoutCancel(ctx)
	c.flights.mu.Lock()
	defer c.flights.mu.Unlock()
	if c.flights.drained != nil {
		return ticket{err: ErrClosed, leader: true}
	}
	l := c.newLoad(detached, parent)
	f, result := l.add(key), make(chan singleflight.Result, 1)
	l.waiters++
	go func() { result <- singleflight.Result{Val: c.fly(f)} }()
	go c.run(l)
	return ticket{result: result, leader: true, target: l}
}

// fly waits for f's outcome. It runs no user code, so it ends on time whatever the Store does.
func (c *Cache) fly(f *flight) *outcome {
	select {
	case o := <-f.landed:
		return o
	case <-f.load.ctx.Done():
		c.settle(f, Response{}, context.Cause(f.load.ctx))
		return <-f.landed
	}
}

// await returns the outcome of t's flight, or an error as soon as ctx ends.
func (c *Cache) await(ctx context.Context, t *ticket) *outcome {
	if t.err != nil {
		return &outcome{err: t.err}
	}
	if t.waiter != nil {
		defer func() {
			c.flights.mu.Lock()
			defer c.flights.mu.Unlock()
			t.waiter.stopWaitingFor(t.target)
		}()
	}
	select {
	case r := <-t.result:
		t.shared = r.Shared
		return r.Val.(*outcome)
	case <-ctx.Done():
		c.flights.mu.Lock()
		t.target.waiters--
		c.flights.dropIfAbandoned(t.target)
		c.flights.mu.Unlock()
		return &outcome{err: ctx.Err()}
	}
}

func (fs *flights) isCurrent(f *flight) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.current[f.key] == f
}

// land takes f out of current, if it is still there, and gives its waiters their outcome.
func (fs *flights) land(f *flight, o *outcome) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.end(f)
	f.landed <- o
}

func (fs *flights) end(f *flight) {
	if fs.current[f.key] == f {
		fs.forget(f.key)
	}
}

func (fs *flights) forget(key string) {
	delete(fs.current, key)
	fs.group.Forget(key)
}

// overtake ends key's flight. The caller holds Cache.mu, as does whoever stores a flight's result.
func (fs *flights) overtake(key []byte) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.current[string(key)]; f != nil {
		fs.forget(f.key)
	}
}

func (fs *flights) overtakePrefix(prefix []byte) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for key := range fs.current {
		if strings.HasPrefix(key, string(prefix)) {
			fs.forget(key)
		}
	}
}

// closeGrace is how long Close waits for a Store that ignores its context.
const closeGrace = time.Second

// close cancels every load, refuses new ones, and waits for them to end.
func (fs *flights) close() {
	fs.mu.Lock()
	fs.drained = make(chan struct{})
	for l := range fs.running {
		l.cancel(ErrClosed)
	}
	if len(fs.running) == 0 {
		close(fs.drained)
	}
	fs.mu.Unlock()
	select {
	case <-fs.drained:
	case <-time.After(closeGrace):
	}
}
