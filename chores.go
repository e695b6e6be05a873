package readthrough

import (
	"context"
	"encoding"
	"time"

	"github.com/readthrough/readthrough/internal/warm"
)

const (
	// A chore rests this many times as long as it has run, so that it takes about 1% of a core at most.
	restFactor = 100

	drainEvery = 10 * time.Millisecond
	choreEvery = time.Second
	orderEvery = time.Minute // unless many keys are new
)

// chores controls the goroutine that does the background work. It sleeps for as long as the cache is idle.
type chores struct {
	woken   chan struct{}
	stopped context.Context
	cancel  context.CancelFunc
	done    chan struct{}
}

func (ch *chores) init() {
	ch.woken, ch.done = make(chan struct{}, 1), make(chan struct{})
	ch.stopped, ch.cancel = context.WithCancel(context.Background())
}

func (ch *chores) wake() {
	select {
	case ch.woken <- struct{}{}:
	default:
	}
}

func (ch *chores) stop() {
	ch.cancel()
	<-ch.done
}

// sleep reports whether the cache is still open after d, or after a signal on woken.
func (ch *chores) sleep(d time.Duration, woken <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ch.stopped.Done():
		return false
	case <-timer.C:
	case <-woken:
	}
	return true
}

// A chore is background work, with the times on the cache's clock that say when it is next run.
type chore struct {
	due     func(last int64) int64 // or warm.Never
	run     func()
	maxRest time.Duration
	last    int64
	rested  int64
}

func (c *Cache) doChores() {
	defer close(c.chores.done)
	list := []chore{
		{due: func(int64) int64 { return c.warm.NextExpiry() }, run: c.sweep, maxRest: time.Minute},
		{due: c.orderDue, run: c.saveOrder, maxRest: time.Hour},
		{due: c.reconcileDue, run: func() { _ = c.reconcile(c.chores.stopped) }, maxRest: 10 * time.Second}, // due until it succeeds
	}
	if c.existing {
		list = nil
	}
	for i := range list {
		list[i].last = c.clock.now()
		list[i].rested = list[i].last + int64(choreEvery)
	}
	for {
		var drainTime time.Duration
		_ = c.locked(func() {
			start := time.Now()
			c.drainUses()
			drainTime = time.Since(start)
		})
		var reads Stats
		c.reads.addTo(&reads)
		c.promotions.review(&reads, c.opts.HotBytes)
		next := int64(warm.Never)
		for i := range list {
			next = min(next, c.tend(&list[i]))
		}
		rest := min(max(drainEvery, restFactor*drainTime), choreEvery)
		if !c.chores.sleep(rest, nil) || !c.chores.sleep(time.Duration(next-c.clock.now()), c.chores.woken) {
			return
		}
	}
}

// tend runs ch if it is due and has rested, and returns when to come back.
func (c *Cache) tend(ch *chore) int64 {
	if now := c.clock.now(); now >= max(ch.due(ch.last), ch.rested) {
		start := time.Now()
		ch.run()
		ch.last, ch.rested = now, now+int64(min(max(choreEvery, restFactor*time.Since(start)), ch.maxRest))
	}
	return max(ch.due(ch.last), ch.rested)
}

// sweep removes the entries that are past all use.
func (c *Cache) sweep() {
	for item := range c.warm.Expired(c.clock.now()) {
		if c.chores.stopped.Err() != nil {
			return
		}
		_ = c.locked(func() {
			if c.warm.Holds(item) {
				c.remove(item.Key, Expired)
				c.counters.expired++
			}
		})
	}
}

func (c *Cache) orderDue(last int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !c.warm.Healthy(): // the orders would pile up in its queue
	case c.changes.puts > c.algorithm.Len()/4:
		return last
	case c.changes.puts+c.changes.uses > 0:
		return last + int64(orderEvery)
	}
	return warm.Never
}

// saveOrder queues the Algorithm's order for the next Open, unless it is as Open found it. Hits go on meanwhile, but fills wait.
func (c *Cache) saveOrder() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drainUses()
	if c.changes.ever = c.changes.ever || c.changes.puts+c.changes.uses > 0; c.existing || !c.changes.ever {
		return
	}
	order := make(warm.Order, 0, c.algorithm.Len()*warm.OrderItemSize)
	for key, uses := range c.algorithm.All() {
		order = order.Append(key, uses)
	}
	var notes []byte
	if a, ok := c.algorithm.(encoding.BinaryMarshaler); ok && c.closed.Load() { // they fit only the keys as they are now
		if b, err := a.MarshalBinary(); err == nil && int64(len(b)) <= maxNotes(c.algorithm) {
			notes = b
		}
	}
	c.warm.SaveOrder(order, notes)
	c.changes.puts, c.changes.uses = 0, 0
}
