// Package flight decides who waits for which load. It collapses the misses of one key into one load, bounds the loads
// that run at once, times them out, refuses cycles among them, and spaces the retries of those that fail.
//
// It knows nothing of tiers or lifetimes. Its user supplies the work as [Config.Run], and the type T of an answer.
package flight

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// ErrCycle is the error of a read that a load would have to wait for, while that read waits for the load.
var ErrCycle = errors.New("readthrough: a load waits for itself, as its Store reads the key that it is loading")

// closeGrace is how long Close waits for a Store that ignores its context.
const closeGrace = time.Second

// Config describes a Group. Every field but Batches is required.
type Config[T any] struct {
	// Run does a load's work, on the load's goroutine and with no lock held. It ends the flights that it has
	// an answer for. The others fail with its error, and so they do if it panics or ends the goroutine.
	Run func(*Load[T]) error

	Batches  bool          // Run can take several flights at once
	MaxLoads int           // the number of slots
	Timeout  time.Duration // for a load, with its wait for a slot
	Logger   *slog.Logger  // is told of panics, and of loads that never got a slot
}

// A Group tracks the loads of one cache. Its methods are safe for concurrent use.
//
// A [Flight] is the wait for one key's answer, which any number of reads share. A [Load] is one call of Run, for one
// flight or a batch of them. A flight is current from its start until it ends or an invalidation overtakes it.
// An overtaken flight still answers the reads that have joined it, but no later read can join it.
//
// These hold whenever mu is free:
//   - A key has at most one current flight, which is in current.
//   - A load is in running until Run ends, which may be long after its flights have timed out.
//   - At most MaxLoads loads hold a slot, and no load waits for a slot that it could have.
//   - No load waits for itself, directly or through others.
//
// Each flight ends exactly once, by the deadline of its load unless its answer is being stored just then.
//
// mu is held only for work in memory, and never while user code runs. The caller may hold a lock of its own.
type Group[T any] struct {
	cfg    Config[T]
	closed atomic.Bool // closeErr is set

	collapsed, failed atomic.Int64

	calls   calls[T]
	workers workers // for the single loads; a batch has a new goroutine

	mu        sync.Mutex
	current   map[string]*Flight[T]
	running   loadList[T]
	slots     slots[T]
	timer     *time.Timer // runs timeOut; nil if it is not set
	refreshes int         // the flights of the background loads that are running
	gathering *Load[T]    // the background batch that still takes keys, if any
	backoffs  backoffs
	closeErr  error         // set by Close
	drained   chan struct{} // made by Close, and closed when no load is running
}

// NewGroup returns a Group with no loads. An idle Group has no goroutine.
func NewGroup[T any](cfg Config[T]) *Group[T] {
	g := &Group[T]{cfg: cfg, current: map[string]*Flight[T]{}}
	g.slots.init(cfg.MaxLoads)
	g.backoffs.init()
	return g
}

// Stats are a Group's counts.
type Stats struct {
	Collapsed int64 // reads that joined another's flight
	Failed    int64 // flights that failed or timed out, and were neither abandoned nor ended by Close
}

// Stats returns the counts so far.
func (g *Group[T]) Stats() Stats {
	return Stats{Collapsed: g.collapsed.Load(), Failed: g.failed.Load()}
}

// Overtake makes key's flight, if it has one, no longer current. It also ends the key's back-off.
func (g *Group[T]) Overtake(key []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f := g.current[string(key)]; f != nil {
		g.removeUnanswered(f)
	}
	if !g.backoffs.isEmpty() { // the string may cost an allocation
		g.backoffs.clear(string(key))
	}
}

// OvertakePrefix overtakes the flight of every key that starts with prefix, which may be empty.
func (g *Group[T]) OvertakePrefix(prefix []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, f := range g.current {
		if strings.HasPrefix(key, string(prefix)) {
			g.removeUnanswered(f)
		}
	}
}

// addCurrent makes f its key's flight. mu is held.
func (g *Group[T]) addCurrent(f *Flight[T]) {
	f.current.Store(true)
	g.current[f.key] = f
}

// removeCurrent lets the next read of f's key start a new flight. mu is held.
func (g *Group[T]) removeCurrent(f *Flight[T]) {
	if f.current.Swap(false) {
		delete(g.current, f.key)
	}
}

// removeUnanswered is removeCurrent for a flight whose load may still be in the Store. mu is held.
func (g *Group[T]) removeUnanswered(f *Flight[T]) {
	g.removeCurrent(f)
	g.slots.noteIfStray(f)
}

// Close fails every flight, now and from now on, with err. It cancels the loads, and waits up to a second for them
// to end. It may be called only once.
func (g *Group[T]) Close(err error) {
	g.mu.Lock()
	g.closeErr = err
	g.closed.Store(true)
	g.drained = make(chan struct{})
	loads := slices.Collect(g.running.all)
	for _, l := range loads {
		g.slots.endWait(l)
	}
	if g.timer != nil {
		g.timer.Stop()
	}
	g.mu.Unlock()
	g.workers.close()
	if len(loads) == 0 {
		return
	}

	for _, l := range loads {
		l.interrupt(err)
		l.ctx.cancel(err)
	}
	select {
	case <-g.drained:
	case <-time.After(closeGrace):
	}
}
