package tiers

import (
	"encoding"
	"runtime"
	"time"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/warm"
)

// orderInterval is how often an order that has changed is saved, unless many keys are new.
const orderInterval = time.Minute

// orderChanges counts what the Algorithm has been told since its order was last saved.
type orderChanges struct {
	puts, uses int64
	savedOnce  bool // since Open
}

func (c *orderChanges) any() bool { return c.puts+c.uses > 0 }

// MaxNotesBytes returns how much a may have saved beside its order. That much fits in the file's spare room.
func MaxNotesBytes(a Algorithm) int64 { return 4*a.Len() + a.Size()/64 + 64<<10 }

func (t *Tiers) orderDue(lastRun int64) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case !t.warm.Healthy():
		return lifetime.Never // the orders would pile up in its queue
	case t.order.puts > t.algorithm.Len()/4:
		return lastRun
	case t.order.any():
		return lastRun + int64(orderInterval)
	}
	return lifetime.Never
}

// saveOrder queues the Algorithm's order for the next Open.
func (t *Tiers) saveOrder() {
	t.listMu.Lock()
	defer t.listMu.Unlock()
	t.mu.Lock()
	entries := t.algorithm.Len()
	t.mu.Unlock()
	// A large allocation takes too long for mu. The spare room is for the keys that come meanwhile.
	order := make(warm.Order, 0, (entries+entries/64)*warm.OrderItemSize)

	t.mu.Lock()
	t.drainUsesForSave()
	t.order = orderChanges{savedOnce: true}
	t.listKeys(func(key []byte, uses int) { order = order.Append(key, uses) })
	t.mu.Unlock()
	t.warm.SaveOrder(order, nil)
}

// listKeys calls visit for the Algorithm's keys, the least useful first. The caller holds listMu and mu.
//
// So that fills need not wait for the whole list, it lets go of mu now and then. The keys that are put or removed
// meanwhile are left out. So would be the keys that are used, which are the most useful: so no use is passed on meanwhile.
func (t *Tiers) listKeys(visit func(key []byte, uses int)) {
	t.listing = true
	defer func() { t.listing = false }()
	pause := func() {
		t.mu.Unlock()
		runtime.Gosched()
		t.mu.Lock()
	}
	for key, uses := range t.extras.List(pause) {
		visit(key, uses)
	}
}

// saveFinalOrder queues the order at Close, unless it is as Open found it. The Algorithm's notes go with it, and only
// with this order, as they fit the keys only as they are now. mu is held.
func (t *Tiers) saveFinalOrder() {
	t.drainUsesForSave()
	if t.cfg.Existing || !t.order.any() && !t.order.savedOnce {
		return
	}
	order := make(warm.Order, 0, t.algorithm.Len()*warm.OrderItemSize)
	for key, uses := range t.algorithm.All() {
		order = order.Append(key, uses)
	}
	t.warm.SaveOrder(order, t.notes())
}

// notes returns what the Algorithm knows beyond its order, or nil if that is nothing or too much. mu is held.
func (t *Tiers) notes() []byte {
	a, ok := t.algorithm.(encoding.BinaryMarshaler)
	if !ok {
		return nil
	}
	notes, err := a.MarshalBinary()
	if err != nil || int64(len(notes)) > MaxNotesBytes(t.algorithm) {
		return nil
	}
	return notes
}
