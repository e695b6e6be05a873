package flight

import (
	"context"
	"time"
)

// Every load has the same timeout, so loads reach their deadlines in the order in which they began. One timer for
// the oldest of them is therefore enough, and a load that ends in time never touches a timer.

// A loadList is a list of loads, the oldest first. Its links lie in the loads, so that adding one allocates nothing.
type loadList[T any] struct {
	oldest, newest *Load[T]
}

func (list *loadList[T]) add(l *Load[T]) {
	l.older = list.newest
	if l.older == nil {
		list.oldest = l
	} else {
		l.older.newer = l
	}
	list.newest = l
}

func (list *loadList[T]) remove(l *Load[T]) {
	if l.older == nil {
		list.oldest = l.newer
	} else {
		l.older.newer = l.newer
	}
	if l.newer == nil {
		list.newest = l.older
	} else {
		l.newer.older = l.older
	}
	l.older, l.newer = nil, nil
}

func (list *loadList[T]) all(yield func(*Load[T]) bool) {
	for l := list.oldest; l != nil; l = l.newer {
		if !yield(l) {
			return
		}
	}
}

// watch makes sure that timeOut runs by l's deadline. Any timer that is set already is for an older load. mu is held.
func (g *Group[T]) watch(l *Load[T]) {
	if g.timer == nil {
		g.timer = time.AfterFunc(time.Until(l.ctx.deadline), g.timeOut)
	}
}

// timeOut fails the flights of the loads that are past their deadlines. Their contexts end by themselves.
func (g *Group[T]) timeOut() {
	type lateLoad struct {
		load *Load[T]
		err  error
	}
	var late []lateLoad
	var warning error

	g.mu.Lock()
	g.timer = nil
	for l := range g.running.all {
		if !l.ctx.isPastDeadline() {
			g.watch(l)
			break
		}
		if l.timedOut {
			continue
		}
		l.timedOut = true
		late = append(late, lateLoad{l, l.withWaitProblem(context.DeadlineExceeded)})
		if l.wait != nil && g.slots.shouldWarn() {
			warning = l.wait.problem
		}
		g.stopGathering(l)
		g.slots.endWait(l)
	}
	g.mu.Unlock()

	for _, l := range late {
		l.load.interrupt(l.err)
	}
	if warning != nil {
		g.cfg.Logger.Warn("readthrough: a load timed out", "cause", warning)
	}
}
