package readthrough

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"
)

// A load is one call of the Store, for one flight or a batch of them.
type load struct {
	ctx        context.Context
	cancel     context.CancelCauseFunc
	stopTimer  context.CancelFunc
	flights    []*flight
	batch      bool
	background bool
	parent     *load // the load whose Store started this one

	// These are guarded by flights.mu.
	waits   map[*load]int // the loads that this one's Store is waiting for
	hurry   chan struct{} // closed once the load needs no slot
	hurried bool
	queued  bool // waiting for a slot
	waiters int  // the reads that have joined it and not given up
}

// loadKey is the key under which a load's context holds the load.
type loadKey struct{ c *Cache }

// newLoad registers a load, which the caller must then run. ctx has no deadline, and flights.mu is held.
func (c *Cache) newLoad(ctx context.Context, parent *load) *load {
	l := &load{parent: parent, hurry: make(chan struct{})}
	ctx, l.cancel = context.WithCancelCause(context.WithValue(ctx, loadKey{c}, l))
	l.ctx, l.stopTimer = context.WithTimeout(ctx, c.opts.LoadTimeout)
	if parent != nil {
		l.skipSlot()
	}
	c.flights.running[l] = struct{}{}
	return l
}

func (l *load) add(key []byte) *flight {
	f := &flight{key: string(key), load: l, landed: make(chan *outcome, 1)}
	l.flights = append(l.flights, f)
	return f
}

// parentLoad returns the running load whose Store is reading with ctx, if there is one.
func (c *Cache) parentLoad(ctx context.Context) *load {
	if l, ok := ctx.Value(loadKey{c}).(*load); ok && l.ctx.Err() == nil {
		return l
	}
	return nil
}

// skipSlot lets l run with every slot taken. A load that holds one is waiting for it, and all the others may be too.
func (l *load) skipSlot() {
	if !l.hurried {
		l.hurried = true
		close(l.hurry)
	}
}

func (l *load) waitFor(other *load) {
	if l.waits == nil {
		l.waits = map[*load]int{}
	}
	l.waits[other]++
	other.skipSlot()
}

func (l *load) stopWaitingFor(other *load) {
	if l.waits[other]--; l.waits[other] == 0 {
		delete(l.waits, other)
	}
}

// waitsFor reports whether l is other, or cannot end before it.
func (l *load) waitsFor(other *load) bool {
	if other == nil {
		return false
	}
	seen := map[*load]bool{l: true}
	for todo := []*load{l}; len(todo) > 0; todo = todo[1:] {
		for next := range todo[0].waits {
			if !seen[next] {
				seen[next], todo = true, append(todo, next)
			}
		}
	}
	return seen[other]
}

// isLoading reports whether l, or a load that led to it, is for key alone. Such a flight may no longer be current.
func (l *load) isLoading(key []byte) bool {
	for ; l != nil; l = l.parent {
		if len(l.flights) == 1 && l.flights[0].key == string(key) {
			return true
		}
	}
	return false
}

// run is a load's goroutine. However it ends, each of the load's flights has an outcome.
func (c *Cache) run(l *load) {
	err := errors.New("the Store ended its goroutine without returning")
	hasSlot := false
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("the Store panicked: %v", r)
			c.opts.Logger.Error("readthrough: the Store panicked", "cause", r, "stack", string(debug.Stack()))
		}
		for _, f := range l.flights {
			c.settle(f, Response{}, err)
		}
		// The slot is held until the values are queued, so that a slow disk slows the loads down.
		if hasSlot {
			<-c.flights.slots
		}
		c.flights.finish(l)
	}()

	missing := c.recheck(l.flights, false)
	if len(missing) == 0 {
		return
	}
	if hasSlot = c.flights.takeSlot(l); c.revalidates {
		missing = c.recheck(missing, true) // only now, so that loads which wait hold no values
	}
	if cause := context.Cause(l.ctx); cause != nil {
		err = cause
	} else if len(missing) > 0 {
		c.counters.loads.Add(int64(len(missing)))
		err = c.callStore(l, missing)
	}
}

// takeSlot waits for a slot, and reports whether it has one. l may also turn out to need none, or end.
func (fs *flights) takeSlot(l *load) bool {
	select {
	case fs.slots <- struct{}{}:
		return true
	default:
	}
	fs.setQueued(l, true)
	defer fs.setQueued(l, false)
	select {
	case fs.slots <- struct{}{}:
		return true
	case <-l.hurry:
	case <-l.ctx.Done():
	}
	return false
}

func (fs *flights) setQueued(l *load, queued bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	l.queued = queued
	fs.dropIfAbandoned(l)
}

// dropIfAbandoned ends a load whose callers have all left before it has started. A burst of callers with short deadlines
// would otherwise leave a queue of loads that nobody wants, in front of those that somebody does.
func (fs *flights) dropIfAbandoned(l *load) {
	if l.queued && l.waiters == 0 && !l.background {
		for _, f := range l.flights {
			fs.end(f)
		}
		l.cancel(errAbandoned)
	}
}

// recheck looks in the tiers again, ends the flights whose answer is there now, and returns the others. Between a read's
// miss and the start of its flight, another flight may have run from start to end. With keepOld, a flight
// gets a copy of the value that it is to replace, for a Store that answers NotModified.
func (c *Cache) recheck(flights []*flight, keepOld bool) (missing []*flight) {
	for _, f := range flights {
		var value []byte
		key, h := []byte(f.key), &f.old
		answers := func(s state) bool { return h.source != 0 && (s == fresh || s == stale && !f.load.background) }
		if c.find(h, nil, key, nil, withoutValue); answers(c.state(&h.stamp)) || keepOld && h.source != 0 {
			value = c.find(h, []byte{}, key, nil, withMetadata)
		}
		if state := c.state(&h.stamp); !answers(state) {
			f.oldValue, missing = value, append(missing, f)
		} else if f.claimed.CompareAndSwap(false, true) {
			o := &outcome{held: *h, state: state, value: value}
			if h.notFound {
				o.err = ErrNotFound
			}
			c.flights.land(f, o)
		}
	}
	return missing
}

// callStore makes the call and settles the flights that it answers. It returns the error for any others:
// nil leaves them with no value.
func (c *Cache) callStore(l *load, flights []*flight) error {
	reqs := make([]Request, len(flights))
	for i, f := range flights {
		reqs[i].Key = []byte(f.key)
		if f.isRefresh() {
			reqs[i].Refresh, reqs[i].Metadata = true, bytes.Clone(f.old.metadata)
			c.counters.refreshes.Add(1)
		}
	}
	if l.batch {
		defer c.counters.timeLoad(time.Now())
		return c.store.(BatchLoader).LoadMany(l.ctx, reqs, func(i int, resp Response, err error) {
			if i >= 0 && i < len(flights) {
				c.settle(flights[i], resp, err)
			}
		})
	}
	resp, err := c.loadOne(l.ctx, reqs[0])
	c.settle(flights[0], resp, err)
	return nil
}

func (c *Cache) loadOne(ctx context.Context, req Request) (resp Response, err error) {
	defer c.counters.timeLoad(time.Now())
	if loader, ok := c.store.(Loader); ok {
		return loader.Load(ctx, req)
	}
	resp.Value, err = c.store.Get(ctx, req.Key)
	return resp, err
}

func (fs *flights) finish(l *load) {
	l.stopTimer()
	l.cancel(nil)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.running, l)
	if l.background {
		fs.refreshes--
	}
	if fs.drained != nil && len(fs.running) == 0 {
		close(fs.drained)
	}
}
