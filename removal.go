package readthrough

import (
	"bytes"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// A RemoveReason says why an entry left the cache.
type RemoveReason uint8

// The reasons that [Options.OnRemove] is given.
const (
	Evicted RemoveReason = iota + 1 // to make room
	Expired                         // it was past all use
	Deleted                         // by a call, or since a refresh found it absent or not to be cached
	Damaged                         // it could not be read from disk
)

// String returns the reason's name in lower case.
func (r RemoveReason) String() string {
	switch r {
	case Evicted:
		return "evicted"
	case Expired:
		return "expired"
	case Deleted:
		return "deleted"
	case Damaged:
		return "damaged"
	}
	return "unknown"
}

const maxRemovalBytes = 4 << 20

// removals is the queue in front of Options.OnRemove.
type removals struct {
	onRemove func([]byte, RemoveReason)
	logger   *slog.Logger
	dropped  atomic.Int64
	ready    chan struct{}
	done     chan struct{}

	mu      sync.Mutex
	keys    packedKeys
	reasons []RemoveReason
}

func (q *removals) start(onRemove func([]byte, RemoveReason), logger *slog.Logger) {
	if onRemove != nil {
		q.onRemove, q.logger, q.ready, q.done = onRemove, logger, make(chan struct{}, 1), make(chan struct{})
		go q.deliver()
	}
}

// add queues a call. It is never called after close, as both follow Cache.closed under Cache.mu.
func (q *removals) add(key []byte, reason RemoveReason) {
	if q.onRemove == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.keys)+len(key) > maxRemovalBytes {
		q.dropped.Add(1)
		return
	}
	q.keys, q.reasons = q.keys.add(key), append(q.reasons, reason)
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

// next takes the oldest call from the queue.
func (q *removals) next() (key []byte, reason RemoveReason, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for key := range q.keys.all {
		reason = q.reasons[0]
		q.keys, q.reasons = q.keys[2+len(key):], q.reasons[1:]
		return bytes.Clone(key), reason, true
	}
	q.keys, q.reasons = nil, nil
	return nil, 0, false
}

// deliver makes the calls. If one panics or ends the goroutine, a new goroutine carries on.
func (q *removals) deliver() {
	finished := false
	defer func() {
		if r := recover(); r != nil {
			q.logger.Error("readthrough: OnRemove panicked", "cause", r, "stack", string(debug.Stack()))
		}
		if finished {
			close(q.done)
		} else {
			go q.deliver()
		}
	}()
	for open := true; ; _, open = <-q.ready {
		for key, reason, ok := q.next(); ok; key, reason, ok = q.next() {
			q.onRemove(key, reason)
		}
		if finished = !open; finished {
			return
		}
	}
}

// close waits for the calls that are queued.
func (q *removals) close() {
	if q.onRemove != nil {
		close(q.ready)
		<-q.done
	}
}
