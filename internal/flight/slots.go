package flight

import (
	"container/list"
	"context"
	"fmt"
	"time"
)

// slots bounds the loads that call the Store at once, and keeps one key from taking all that room. Group.mu guards it.
//
// A key has one current flight, so it would seem to need one slot. But a Store may ignore its context and never return.
// Its flight then times out or is overtaken, the next read starts another, and each keeps its slot for good.
// A flight that is not current, while its load holds a slot, is called stray here. A key with stray flights gets another
// slot only while it has few of them, and while the loads with stray flights hold under half of all slots.
type slots[T any] struct {
	total, free int
	queue       list.List // of the loads that wait, the first to come first; none of them could take a free slot
	strays      map[strayKey]int
	strayLoads  int
	warnedAt    time.Time
}

// A strayKey names the stray flights of a key. Those in batches count apart, since another key may be what hangs.
type strayKey struct {
	key   string
	batch bool
}

func (s *slots[T]) init(total int) {
	s.total, s.free = total, total
	s.strays = map[strayKey]int{}
}

// hasTooManyStrays reports whether a new load for the key would have to wait, even with slots free.
func (s *slots[T]) hasTooManyStrays(key strayKey) bool {
	if s.strayLoads == 0 {
		return false
	}
	strays := s.strays[key]
	return strays > 0 && (strays >= max(2, s.total/4) || s.strayLoads >= s.total/2)
}

// tryTake gives l a slot if it can have one now. A batch has no key with too many strays: those get loads of their own.
func (s *slots[T]) tryTake(l *Load[T]) bool {
	if s.free == 0 || !l.batch && s.hasTooManyStrays(strayKey{key: l.single.key}) {
		return false
	}
	s.free--
	l.hasSlot = true
	for _, f := range l.flights {
		s.noteIfStray(f)
	}
	return true
}

// noteIfStray is called when f stops being current without an answer, and when its load gets a slot.
func (s *slots[T]) noteIfStray(f *Flight[T]) {
	l := f.load
	if !l.hasSlot || f.current.Load() || f.stray {
		return
	}
	f.stray = true
	s.strays[strayKey{f.key, l.batch}]++
	if !l.hasStrays {
		l.hasStrays = true
		s.strayLoads++
	}
}

// release gives back l's slot, if it has one, and passes it on.
func (s *slots[T]) release(l *Load[T]) {
	if !l.hasSlot {
		return
	}
	l.hasSlot = false
	s.free++
	if l.hasStrays {
		s.forgetStrays(l)
	}
	for e := s.queue.Front(); e != nil && s.free > 0; {
		waiting := e.Value.(*Load[T])
		e = e.Next()
		if s.tryTake(waiting) {
			s.endWait(waiting)
		}
	}
}

func (s *slots[T]) forgetStrays(l *Load[T]) {
	s.strayLoads--
	for _, f := range l.flights {
		if !f.stray {
			continue
		}
		key := strayKey{f.key, l.batch}
		s.strays[key]--
		if s.strays[key] == 0 {
			delete(s.strays, key)
		}
	}
}

// A slotWait is a load's wait for a slot.
type slotWait struct {
	place   *list.Element // in the queue; nil once the load has left it
	left    chan struct{} // closed then
	problem error         // why the load has not begun
}

func (s *slots[T]) beginWait(l *Load[T]) {
	problem := fmt.Errorf("the load never began, as all %d of Options.MaxLoads were taken", s.total)
	if s.free > 0 {
		problem = fmt.Errorf("the load never began, as %d earlier calls of the Store for this key have not returned, "+
			"and one key may take only a part of Options.MaxLoads", s.strays[strayKey{key: l.single.key}])
	}
	l.wait = &slotWait{place: s.queue.PushBack(l), left: make(chan struct{}), problem: problem}
}

// endWait takes l out of the queue, if it is there.
func (s *slots[T]) endWait(l *Load[T]) {
	if l.isQueued() {
		s.queue.Remove(l.wait.place)
		l.wait.place = nil
		close(l.wait.left)
	}
}

func (l *Load[T]) isQueued() bool { return l.wait != nil && l.wait.place != nil }

// withWaitProblem returns a missed deadline's error, with the reason if l is still to get a slot. Group.mu is held.
func (l *Load[T]) withWaitProblem(err error) error {
	if l.wait == nil {
		return err
	}
	return fmt.Errorf("%w: %w", l.wait.problem, err)
}

// TakeSlot waits until the load may call the Store, or returns why it must not. Run calls it at most once.
// The slot is held until Run returns, so a Run that waits for a slow disk slows the other loads down.
//
// A load that another load waits for needs no slot: every slot may be held by a load that cannot end before it.
func (l *Load[T]) TakeSlot() error {
	if !l.bornWithSlot {
		return l.waitForSlot()
	}
	if l.group.closed.Load() {
		return context.Canceled
	}
	return nil
}

func (l *Load[T]) waitForSlot() error {
	g := l.group
	g.mu.Lock()
	defer g.mu.Unlock()
	isOver := l.timedOut || g.closed.Load()
	if !isOver && !l.slotExempt && !g.slots.tryTake(l) {
		g.slots.beginWait(l)
		l.dropIfAbandoned()
		left := l.wait.left
		g.mu.Unlock()
		<-left
		g.mu.Lock()
	}
	switch {
	case l.abandoned || g.closed.Load():
		return context.Canceled
	case l.ctx.isPastDeadline():
		return l.withWaitProblem(context.DeadlineExceeded)
	}
	l.wait = nil
	return nil
}

// exemptFromSlot lets l run with every slot taken. Group.mu is held.
func (l *Load[T]) exemptFromSlot() {
	l.slotExempt = true
	l.group.slots.endWait(l)
}

// dropIfAbandoned ends a load whose callers have all left while it waits for a slot. A burst of callers with short deadlines
// would otherwise leave a queue of loads that nobody wants, in front of those that somebody does. Group.mu is held.
func (l *Load[T]) dropIfAbandoned() {
	if !l.isQueued() || l.waiters > 0 || l.IsBackground() {
		return
	}
	l.abandoned = true
	for _, f := range l.flights {
		l.group.removeCurrent(f)
	}
	l.group.slots.endWait(l)
}

// shouldWarn reports true at most once a minute.
func (s *slots[T]) shouldWarn() bool {
	if !s.warnedAt.IsZero() && time.Since(s.warnedAt) < time.Minute {
		return false
	}
	s.warnedAt = time.Now()
	return true
}
