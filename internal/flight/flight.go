package flight

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
)

// A Flight is the wait for one key's answer. Whoever claims it first decides its outcome: the load with an answer
// or an error, the Group's timer, or Close.
type Flight[T any] struct {
	key  string
	name string // of its call
	load *Load[T]

	current     atomic.Bool // changed under Group.mu
	claimed     atomic.Bool
	hasOldValue atomic.Bool
	announced   atomic.Bool
	stray       bool // see slots; guarded by Group.mu
	shared      bool // a second read has joined; set under Group.mu, and only while the flight is current
	answered    bool // by End, in a single load; used only by the load's goroutine

	runOnce sync.Once
	outcome Outcome[T] // set by whoever has claimed the flight

	// ended is closed once the outcome may be read. The read that started the flight waits for that.
	// The others get the outcome from the flight's call, unless the Store is stuck in that call or has ended its goroutine.
	ended chan struct{}
}

// init makes f a flight for key, which is not yet current. Group.mu is held.
func (f *Flight[T]) init(l *Load[T], key []byte) {
	f.name = l.group.calls.newName(key)
	f.key = f.name[:len(key)]
	f.load = l
	f.ended = make(chan struct{})
}

// An Outcome is how a flight ended. Its waiters share it, and change nothing in it.
type Outcome[T any] struct {
	Answer T
	Err    error

	// Private means that only the read that started the flight may see it. Each of the others then gets a load of its own.
	Private bool
}

// Key returns the key that the flight is for.
func (f *Flight[T]) Key() string { return f.key }

// IsCurrent reports whether the flight's answer may still be stored, as no invalidation has overtaken it.
// The result holds for as long as the caller keeps Overtake and OvertakePrefix from being called.
func (f *Flight[T]) IsCurrent() bool { return f.current.Load() }

// NoteOldValue says that the key has a value to serve in place of the answer. A failure then starts a back-off.
func (f *Flight[T]) NoteOldValue() { f.hasOldValue.Store(true) }

// Claim reports whether the caller is the one to decide the outcome. If so, it must call End, and run no user code before.
func (f *Flight[T]) Claim() bool { return f.claimed.CompareAndSwap(false, true) }

// End gives a claimed flight the answer of the Store, or of the tiers. It also ends the key's back-off.
// In a single load, only Run itself may call it, and the waiters get the outcome when Run returns.
func (f *Flight[T]) End(outcome Outcome[T]) {
	f.outcome = outcome
	if !f.load.batch {
		f.answered = true // finish does the rest, and so a miss takes mu only twice
		return
	}
	g := f.load.group
	g.mu.Lock()
	defer g.mu.Unlock()
	f.retire()
	f.announce()
}

// retire takes a flight that has its answer out of the Group. Group.mu is held.
func (f *Flight[T]) retire() {
	g := f.load.group
	g.backoffs.clear(f.key)
	g.removeCurrent(f)
}

// Fail ends the flight with outcome.Err, to which it adds what it knows of the cause. It does nothing to a claimed flight.
func (f *Flight[T]) Fail(outcome Outcome[T]) { f.fail(outcome) }

// fail is Fail, and reports whether the flight was still to be claimed.
func (f *Flight[T]) fail(outcome Outcome[T]) bool {
	if f.claimed.Load() {
		return false
	}
	l, g := f.load, f.load.group
	outcome.Err = l.explain(outcome.Err) // before the claim, as it runs the error's own methods, which may panic

	// The claim and the outcome are one step under mu. The load's goroutine takes mu after it has found the flight claimed,
	// so it never passes on an outcome that is still being set.
	g.mu.Lock()
	defer g.mu.Unlock()
	if !f.Claim() {
		return false
	}
	if g.closeErr != nil {
		outcome.Err = g.closeErr
	} else if !l.abandoned {
		g.failed.Add(1)
		// A private failure may be the fault of one caller, and says nothing of how the next will fare.
		if f.IsCurrent() && (l.IsBackground() || f.hasOldValue.Load() && !outcome.Private) {
			g.backoffs.extend(f.key)
		}
	}
	f.outcome = outcome
	g.removeUnanswered(f)
	if l.batch {
		f.announce()
	}
	return true
}

// explain returns the error that the waiters get when l fails with err.
func (l *Load[T]) explain(err error) error {
	if !l.ctx.isPastDeadline() {
		return fmt.Errorf("readthrough: load: %w", err)
	}
	if !errors.Is(err, context.DeadlineExceeded) {
		err = errors.Join(context.DeadlineExceeded, err)
	}
	return fmt.Errorf("readthrough: load timed out after %v: %w", l.group.cfg.Timeout, err)
}

// announce tells the waiters that the outcome is set. It may be called more than once.
func (f *Flight[T]) announce() {
	if f.announced.CompareAndSwap(false, true) {
		close(f.ended)
	}
}

// work is a worker's task: it sees a single load through.
func (f *Flight[T]) work() {
	defer f.announce()
	f.load.group.calls.do(f)
}

// run is the function of the flight's call. It returns the outcome.
func (f *Flight[T]) run() *Outcome[T] {
	if f.load.batch {
		<-f.ended
		return &f.outcome
	}
	// A read that joins at once may start the call, and that call may be over, before the worker comes to make it.
	f.runOnce.Do(f.load.run)
	return &f.outcome
}
