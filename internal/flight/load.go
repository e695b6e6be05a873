package flight

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"
)

var (
	errAbandoned = errors.New("nobody waits for the load")
	errGoexit    = errors.New("the Store ended its goroutine without returning")
	errNoAnswer  = errors.New("the load gave no answer")
)

// A Load is one call of [Config.Run], for one flight or a batch of them.
type Load[T any] struct {
	// These are fixed before the load runs.
	group      *Group[T]
	flights    []*Flight[T]
	batch      bool
	background bool
	parent     *Load[T] // the load whose Store started this one, if any

	ctx     loadContext
	hasSlot bool // used only by the load's goroutine

	// These are guarded by Group.mu.
	waiters      int              // the reads that have joined a flight of this load, and have not given up
	waitsOn      map[*Load[T]]int // the loads that this one's Store is waiting for, each with its number of reads
	slotExempt   bool             // another load waits for this one
	queued       chan struct{}    // not nil during the wait for a slot; closed to end that wait without one
	abandoned    bool
	timedOut     bool
	older, newer *Load[T] // its neighbours in Group.running

	// A single load's flight lies here, which saves two allocations on every miss.
	single     Flight[T]
	singleList [1]*Flight[T]
}

// newLoad registers a load with no flights, which the caller must then run. It has the values of ctx. mu is held.
func (g *Group[T]) newLoad(ctx context.Context, parent *Load[T]) *Load[T] {
	l := &Load[T]{group: g, parent: parent, slotExempt: parent != nil}
	l.ctx = loadContext{values: ctx, deadline: time.Now().Add(g.cfg.Timeout), group: g, load: l}
	g.running.add(l)
	g.watch(l)
	return l
}

// newSingleLoad registers a load for one key, and returns its flight, which is not yet current. mu is held.
func (g *Group[T]) newSingleLoad(ctx context.Context, parent *Load[T], key []byte) *Flight[T] {
	l := g.newLoad(ctx, parent)
	l.single = Flight[T]{key: string(key), load: l, interrupted: make(chan struct{})}
	l.singleList[0] = &l.single
	l.flights = l.singleList[:]
	return &l.single
}

// addToBatch gives a load that has not begun to run a flight for key, which is not yet current.
func (l *Load[T]) addToBatch(key []byte) *Flight[T] {
	f := &Flight[T]{key: string(key), load: l, ended: make(chan struct{})}
	l.flights = append(l.flights, f)
	return f
}

// Flights returns the flights that the load is to answer. The caller must not change the slice.
func (l *Load[T]) Flights() []*Flight[T] { return l.flights }

// IsBatch reports whether JoinBatch started the load.
func (l *Load[T]) IsBatch() bool { return l.batch }

// IsBackground reports whether Refresh started the load.
func (l *Load[T]) IsBackground() bool { return l.background }

// Context returns the context for the Store. It has the values of the read that started the load, but not its deadline.
// It ends at the load's own deadline, at Close, or when Run returns.
func (l *Load[T]) Context() context.Context { return &l.ctx }

// run is the work of a load's goroutine. However it ends, each of the load's flights has been claimed.
func (l *Load[T]) run() {
	g := l.group
	err := errGoexit
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the Store panicked: %v", cause)
			g.cfg.Logger.Error("readthrough: the Store panicked", "cause", cause, "stack", string(debug.Stack()))
		}
		l.interrupt(err)
		l.finish()
	}()

	runErr := g.cfg.Run(l)
	if runErr == nil {
		runErr = errNoAnswer
	}
	for _, f := range l.flights {
		f.Fail(Outcome[T]{Err: runErr})
	}
}

// interrupt fails the flights that are not yet claimed, and tells their waiters without the help of the load's goroutine.
func (l *Load[T]) interrupt(err error) {
	for _, f := range l.flights {
		failed := f.fail(Outcome[T]{Err: err})
		if failed && f.interrupted != nil {
			close(f.interrupted)
		}
	}
}

// finish gives back what the load holds.
func (l *Load[T]) finish() {
	g := l.group
	l.ctx.cancel(context.Canceled)
	if l.hasSlot {
		<-g.slots
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running.remove(l)
	if l.background {
		g.refreshes--
	}
	if g.drained != nil && g.running.oldest == nil {
		close(g.drained)
	}
}

// TakeSlot waits until the load may call the Store, or returns why it must not. Run calls it at most once.
// The slot is held until Run returns, so a Run that waits for a slow disk slows the other loads down.
//
// A load that another load waits for needs no slot: every slot may be held by a load that cannot end before it.
func (l *Load[T]) TakeSlot() error {
	if l.parent == nil {
		select {
		case l.group.slots <- struct{}{}:
			l.hasSlot = true
		default:
			l.waitForSlot()
		}
	}
	if l.ctx.Err() != nil {
		return context.Cause(&l.ctx)
	}
	return nil
}

// waitForSlot returns when the load has a slot, needs none, or has ended.
func (l *Load[T]) waitForSlot() {
	g, exempted := l.group, make(chan struct{})
	g.mu.Lock()
	if l.slotExempt {
		g.mu.Unlock()
		return
	}
	l.queued = exempted
	l.dropIfAbandoned()
	g.mu.Unlock()

	select {
	case g.slots <- struct{}{}:
		l.hasSlot = true
	case <-exempted:
	case <-l.ctx.Done():
	}

	g.mu.Lock()
	l.queued = nil
	g.mu.Unlock()
}

// exemptFromSlot lets l run with every slot taken. Group.mu is held.
func (l *Load[T]) exemptFromSlot() {
	if l.queued != nil && !l.slotExempt {
		close(l.queued)
	}
	l.slotExempt = true
}

// dropIfAbandoned ends a load whose callers have all left while it waits for a slot. A burst of callers with short deadlines
// would otherwise leave a queue of loads that nobody wants, in front of those that somebody does. Group.mu is held.
func (l *Load[T]) dropIfAbandoned() {
	if l.queued == nil || l.waiters > 0 || l.background {
		return
	}
	l.abandoned = true
	for _, f := range l.flights {
		l.group.removeCurrent(f)
	}
	l.ctx.cancel(errAbandoned)
}
