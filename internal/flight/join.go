package flight

import (
	"context"
	"errors"
	"fmt"
)

// A Ticket is one read's place in a flight. It must be given to Wait, once.
type Ticket[T any] struct {
	err      error // why the read has no place; the fields below are then unset
	flight   *Flight[T]
	delivery delivery // nil for the leader
	leader   bool     // this read started the flight
	purpose  purpose
	reader   *Load[T] // the load whose Store makes this read, if any
}

// A Result is what one read gets from its flight.
type Result[T any] struct {
	Outcome[T]
	Collapsed bool // another read started the flight
	Shared    bool // other reads may have the same Answer, so what it points to must not be changed or given away
}

// Join gives a read a place in key's current flight, and starts one if there is none. It does not wait.
// If ctx has ended it starts nothing, and Wait returns the error.
func (g *Group[T]) Join(ctx context.Context, key []byte) Ticket[T] {
	return g.joinSingle(ctx, key, forMiss)
}

// JoinForced is Join for a read that wants the Store's answer, whatever the tiers have. A load that it starts is marked so.
func (g *Group[T]) JoinForced(ctx context.Context, key []byte) Ticket[T] {
	return g.joinSingle(ctx, key, forced)
}

func (g *Group[T]) joinSingle(ctx context.Context, key []byte, why purpose) Ticket[T] {
	if err := ctx.Err(); err != nil {
		return Ticket[T]{err: err}
	}
	reader := g.loadOf(ctx)
	g.mu.Lock()
	t := g.join(key, reader, func() *Flight[T] { return g.newSingleLoad(ctx, reader, key, why) })
	g.mu.Unlock()
	t.purpose = why
	g.startIfLeader(&t)
	return t
}

// startIfLeader runs the single load that a ticket's read has made, if any. Waking a worker takes too long to hold mu for.
func (g *Group[T]) startIfLeader(t *Ticket[T]) {
	if t.leader && !t.flight.load.batch {
		g.workers.start(t.flight)
	}
}

// JoinBatch returns a ticket for each key, as Join does, but makes one load of all the flights that it starts.
// It is for a Group with Config.Batches.
func (g *Group[T]) JoinBatch(ctx context.Context, keys [][]byte) []Ticket[T] {
	tickets := make([]Ticket[T], len(keys))
	if err := ctx.Err(); err != nil {
		for i := range tickets {
			tickets[i].err = err
		}
		return tickets
	}
	reader := g.loadOf(ctx)
	g.mu.Lock()
	var batch *Load[T]
	for i, key := range keys {
		tickets[i] = g.join(key, reader, func() *Flight[T] {
			if !g.mayBatch(key) {
				return g.newSingleLoad(ctx, reader, key, forMiss)
			}
			if batch == nil {
				batch = g.newBatch(ctx, reader, forMiss)
			}
			return batch.addToBatch(key)
		})
	}
	g.mu.Unlock()

	for i := range tickets {
		g.startIfLeader(&tickets[i])
	}
	if batch != nil {
		go batch.run()
	}
	return tickets
}

// join gives a read a place in key's current flight, or else in the one that newFlight returns. mu is held.
func (g *Group[T]) join(key []byte, reader *Load[T], newFlight func() *Flight[T]) Ticket[T] {
	if g.closeErr != nil {
		return Ticket[T]{err: g.closeErr}
	}
	f := g.current[string(key)]
	if reader != nil && reader.wouldWaitForItself(key, f) {
		return Ticket[T]{err: ErrCycle}
	}
	t := Ticket[T]{leader: f == nil, reader: reader}
	if t.leader {
		f = newFlight()
		g.addCurrent(f)
		g.offerSlot(f.load)
	} else {
		g.collapsed.Add(1)
		f.shared = true
		t.delivery = g.calls.join(f)
	}
	t.flight = f
	f.load.waiters++
	if reader != nil {
		reader.startWaitingOn(f.load)
	}
	return t
}

// joinAlone starts a flight in place of the ticket's. Nobody else can join it, and it is never current.
func (g *Group[T]) joinAlone(ctx context.Context, old Ticket[T]) Ticket[T] {
	reader := g.loadOf(ctx)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closeErr != nil {
		return Ticket[T]{err: g.closeErr}
	}
	f := g.newSingleLoad(ctx, reader, []byte(old.flight.key), old.purpose)
	f.load.waiters++
	g.workers.start(f)
	return Ticket[T]{flight: f, leader: true}
}

// Wait returns the outcome of a ticket's flight, or an error as soon as ctx ends. The load then runs on, unless it is
// still waiting for a slot and this was its last waiter. In place of another read's private outcome, Wait loads the key again.
func (g *Group[T]) Wait(ctx context.Context, t Ticket[T]) Result[T] {
	r := g.wait(ctx, t)
	if r.Private && r.Collapsed {
		return g.wait(ctx, g.joinAlone(ctx, t))
	}
	return r
}

func (g *Group[T]) wait(ctx context.Context, t Ticket[T]) Result[T] {
	if t.err != nil {
		return Result[T]{Outcome: Outcome[T]{Err: t.err}}
	}
	f := t.flight
	r := Result[T]{Collapsed: !t.leader}
	select {
	case delivered := <-t.delivery:
		r.Outcome, r.Shared = *unpack[T](delivered), true
	case <-f.ended:
		r.Outcome, r.Shared = f.outcome, f.shared
	case <-ctx.Done():
		r.Err = g.leave(f.load, ctx.Err())
	}
	if t.reader != nil {
		g.mu.Lock()
		t.reader.stopWaitingOn(f.load)
		g.mu.Unlock()
	}
	return r
}

// leave takes a read whose context has ended with err away from a load, and returns the read's error.
func (g *Group[T]) leave(l *Load[T], err error) error {
	missedDeadline := errors.Is(err, context.DeadlineExceeded)
	g.mu.Lock()
	defer g.mu.Unlock()
	if missedDeadline && l.wait != nil {
		err = fmt.Errorf("readthrough: %w", l.withWaitProblem(err))
	}
	l.waiters--
	l.dropIfAbandoned()
	return err
}
