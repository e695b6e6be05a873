package flight

import "context"

// A Ticket is one read's place in a flight. It must be given to Wait, once.
type Ticket[T any] struct {
	err      error // why the read has no place; the fields below are then unset
	flight   *Flight[T]
	delivery delivery
	leader   bool     // this read started the flight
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
	if err := ctx.Err(); err != nil {
		return Ticket[T]{err: err}
	}
	reader := g.loadOf(ctx)
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.join(key, reader, func() *Flight[T] { return g.newSingleLoad(ctx, reader, key) })
}

// JoinBatch returns a ticket for each key, as Join does, but makes one load of all the flights that it starts.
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
	defer g.mu.Unlock()
	var batch *Load[T]
	for i, key := range keys {
		tickets[i] = g.join(key, reader, func() *Flight[T] {
			if batch == nil {
				batch = g.newLoad(ctx, reader)
				batch.batch = true
			}
			return batch.addToBatch(key)
		})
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
	leader := f == nil
	if leader {
		f = newFlight()
		g.addCurrent(f)
	} else {
		g.collapsed.Add(1)
	}
	f.load.waiters++
	if reader != nil {
		reader.startWaitingOn(f.load)
	}
	return Ticket[T]{flight: f, delivery: g.calls.join(f), leader: leader, reader: reader}
}

// joinAlone starts a flight that nobody else can join, and that is never current.
func (g *Group[T]) joinAlone(ctx context.Context, key string) Ticket[T] {
	reader := g.loadOf(ctx)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closeErr != nil {
		return Ticket[T]{err: g.closeErr}
	}
	f := g.newSingleLoad(ctx, reader, []byte(key))
	f.load.waiters++
	return Ticket[T]{flight: f, delivery: runAlone(f), leader: true}
}

// Wait returns the outcome of a ticket's flight, or an error as soon as ctx ends. The load then runs on, unless it is
// still waiting for a slot and this was its last waiter. In place of another read's private outcome, Wait loads the key again.
func (g *Group[T]) Wait(ctx context.Context, t Ticket[T]) Result[T] {
	r := g.wait(ctx, t)
	if r.Private && r.Collapsed {
		return g.wait(ctx, g.joinAlone(ctx, t.flight.key))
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
		outcome, shared := unpack[T](delivered)
		r.Outcome, r.Shared = *outcome, shared
	case <-f.interrupted:
		r.Outcome, r.Shared = f.outcome, true
	case <-ctx.Done():
		r.Err = ctx.Err()
		g.mu.Lock()
		f.load.waiters--
		f.load.dropIfAbandoned()
		g.mu.Unlock()
	}
	if t.reader != nil {
		g.mu.Lock()
		t.reader.stopWaitingOn(f.load)
		g.mu.Unlock()
	}
	return r
}
