package flight

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"runtime/pprof"
	"time"
)

var (
	errGoexit   = errors.New("the Store ended its goroutine without returning")
	errNoAnswer = errors.New("the load gave no answer")
)

// A purpose says why a load was started.
type purpose uint8

const (
	forMiss    purpose = iota // by Join or JoinBatch
	forced                    // by JoinForced
	background                // by RefreshLater or RefreshAll
)

// A Load is one call of [Config.Run], for one flight or a batch of them.
type Load[T any] struct {
	// These are fixed before the load runs.
	group        *Group[T]
	flights      []*Flight[T]
	parent       *Load[T] // the load whose Store started this one, if any
	batch        bool
	purpose      purpose
	bornWithSlot bool

	// These are guarded by Group.mu.
	hasSlot      bool
	hasStrays    bool
	slotExempt   bool // another load waits for this one
	abandoned    bool
	timedOut     bool
	waiters      int32            // the reads that have joined a flight of this load, and have not given up
	waitsOn      map[*Load[T]]int // the loads that this one's Store is waiting for, each with its number of reads
	wait         *slotWait        // set from when it has to wait for a slot until it goes on to the Store
	older, newer *Load[T]         // its neighbours in Group.running

	ctx loadContext

	// A single load's flight lies here, which saves two allocations on every miss.
	single     Flight[T]
	singleList [1]*Flight[T]
}

// newLoad registers a load with no flights, which the caller must then run. It has the values of ctx. mu is held.
func (g *Group[T]) newLoad(ctx context.Context, parent *Load[T], why purpose) *Load[T] {
	l := &Load[T]{group: g, parent: parent, purpose: why, slotExempt: parent != nil}
	l.ctx = loadContext{values: ctx, deadline: time.Now().Add(g.cfg.Timeout), group: g, load: l}
	g.running.add(l)
	g.watch(l)
	return l
}

// newSingleLoad registers a load for one key, and returns its flight, which is not yet current.
// The caller must give that to a worker. mu is held.
func (g *Group[T]) newSingleLoad(ctx context.Context, parent *Load[T], key []byte, why purpose) *Flight[T] {
	l := g.newLoad(ctx, parent, why)
	l.single.init(l, key)
	l.singleList[0] = &l.single
	l.flights = l.singleList[:]
	return &l.single
}

// offerSlot gives a single load that has yet to run a slot, if one is free. That saves the load a turn at mu. mu is held.
func (g *Group[T]) offerSlot(l *Load[T]) {
	l.bornWithSlot = !l.batch && !l.slotExempt && g.slots.tryTake(l)
}

// newBatch registers a load for several keys, which the caller must then add and run. mu is held.
func (g *Group[T]) newBatch(ctx context.Context, parent *Load[T], why purpose) *Load[T] {
	l := g.newLoad(ctx, parent, why)
	l.batch = true
	return l
}

// mayBatch reports whether a new flight for key may go in a batch. After many batches with the key have hung,
// it gets loads of its own. So only the key at fault goes on hanging. mu is held.
func (g *Group[T]) mayBatch(key []byte) bool {
	return g.cfg.Batches && !g.slots.hasTooManyStrays(strayKey{key: string(key), batch: true})
}

// addToBatch gives a load that has not begun to run a flight for key, which is not yet current.
func (l *Load[T]) addToBatch(key []byte) *Flight[T] {
	f := new(Flight[T])
	f.init(l, key)
	l.flights = append(l.flights, f)
	return f
}

// Flights returns the flights that the load is to answer. The caller must not change the slice.
func (l *Load[T]) Flights() []*Flight[T] { return l.flights }

// IsBatch reports whether the load was made for several keys. It may have got only one.
func (l *Load[T]) IsBatch() bool { return l.batch }

// IsBackground reports whether RefreshLater or RefreshAll started the load.
func (l *Load[T]) IsBackground() bool { return l.purpose == background }

// IsForced reports whether JoinForced started the load.
func (l *Load[T]) IsForced() bool { return l.purpose == forced }

// Context returns the context for the Store. It has the values of the read that started the load, but not its deadline.
// It ends at the load's own deadline, at Close, or when Run returns.
func (l *Load[T]) Context() context.Context { return &l.ctx }

// run does the load, on the goroutine that the comments here call the load's. However it ends, each of the load's flights has been claimed.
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

	pprof.SetGoroutineLabels(l.ctx.values) // a worker would otherwise keep the labels of the read that made it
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
		if failed {
			f.announce()
		}
	}
}

// finish gives back what the load holds.
func (l *Load[T]) finish() {
	g := l.group
	l.ctx.cancel(context.Canceled)
	g.mu.Lock()
	defer g.mu.Unlock()
	if !l.batch && l.single.answered {
		l.single.retire()
	}
	g.slots.release(l)
	g.running.remove(l)
	if l.IsBackground() {
		g.refreshes -= len(l.flights)
	}
	if g.drained != nil && g.running.oldest == nil {
		close(g.drained)
	}
}
