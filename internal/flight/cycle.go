package flight

import "context"

// A Store may read the cache that it serves, with the context that it was given. Its load then waits on another.
// This file tracks those waits, so that a read which would close a cycle gets an error and not a deadlock.

// loadOf returns the running load whose Store is reading with ctx, if there is one.
func (g *Group[T]) loadOf(ctx context.Context) *Load[T] {
	l, ok := ctx.Value(g).(*Load[T])
	if !ok || l.ctx.Err() != nil {
		return nil
	}
	return l
}

// startWaitingOn notes that a read by l's Store waits for other. Group.mu is held, here and below.
func (l *Load[T]) startWaitingOn(other *Load[T]) {
	if l.waitsOn == nil {
		l.waitsOn = map[*Load[T]]int{}
	}
	l.waitsOn[other]++
	other.exemptFromSlot()
}

func (l *Load[T]) stopWaitingOn(other *Load[T]) {
	l.waitsOn[other]--
	if l.waitsOn[other] == 0 {
		delete(l.waitsOn, other)
	}
}

// wouldWaitForItself reports whether a read of key by l's Store could never end. current is key's flight, or nil.
func (l *Load[T]) wouldWaitForItself(key []byte, current *Flight[T]) bool {
	// A Store that deletes its key and then reads it finds no current flight, and would start new loads for ever.
	for ancestor := l; ancestor != nil; ancestor = ancestor.parent {
		if len(ancestor.flights) == 1 && ancestor.flights[0].key == string(key) {
			return true
		}
	}
	return current != nil && current.load.dependsOn(l)
}

// dependsOn reports whether l is other, or cannot end before it.
func (l *Load[T]) dependsOn(other *Load[T]) bool {
	seen := map[*Load[T]]bool{l: true}
	for queue := []*Load[T]{l}; len(queue) > 0; queue = queue[1:] {
		for next := range queue[0].waitsOn {
			if !seen[next] {
				seen[next] = true
				queue = append(queue, next)
			}
		}
	}
	return seen[other]
}
