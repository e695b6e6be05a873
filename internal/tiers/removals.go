package tiers

import (
	"bytes"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// A Reason says why an entry left. The values are those of readthrough.RemoveReason.
type Reason uint8

// The reasons that Config.OnRemove is given.
const (
	Evicted Reason = iota + 1
	Expired
	Deleted
	Damaged
)

const maxQueuedKeyBytes = 4 << 20

// A removalQueue takes the calls of Config.OnRemove out from under the lock, to a goroutine of its own.
// When that falls too far behind, calls are dropped and counted, so that no fill waits for user code.
type removalQueue struct {
	onRemove func([]byte, Reason) // if this is nil, the queue does nothing
	logger   *slog.Logger
	dropped  atomic.Int64
	added    chan struct{} // signals new calls; closed by close
	done     chan struct{} // closed after the last call

	mu      sync.Mutex
	keys    packedKeys
	reasons []Reason
}

func (q *removalQueue) start(onRemove func([]byte, Reason), logger *slog.Logger) {
	if onRemove == nil {
		return
	}
	q.onRemove, q.logger = onRemove, logger
	q.added = make(chan struct{}, 1)
	q.done = make(chan struct{})
	go q.deliver()
}

// add queues a call. Tiers.mu is held and the cache is open, so close has not been called.
func (q *removalQueue) add(key []byte, reason Reason) {
	if q.onRemove == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.keys)+len(key) > maxQueuedKeyBytes {
		q.dropped.Add(1)
		return
	}
	q.keys = q.keys.add(key)
	q.reasons = append(q.reasons, reason)
	select {
	case q.added <- struct{}{}:
	default:
	}
}

// next takes the oldest call from the queue.
func (q *removalQueue) next() (key []byte, reason Reason, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.reasons) == 0 {
		q.keys, q.reasons = nil, nil
		return nil, 0, false
	}
	key, q.keys = q.keys.cut()
	reason, q.reasons = q.reasons[0], q.reasons[1:]
	return bytes.Clone(key), reason, true
}

// deliver makes the calls. If one panics or ends the goroutine, a new goroutine carries on.
func (q *removalQueue) deliver() {
	finished := false
	defer func() {
		if cause := recover(); cause != nil {
			q.logger.Error("readthrough: OnRemove panicked", "cause", cause, "stack", string(debug.Stack()))
		}
		if finished {
			close(q.done)
		} else {
			go q.deliver()
		}
	}()
	q.deliverQueued()
	for range q.added {
		q.deliverQueued()
	}
	finished = true
}

func (q *removalQueue) deliverQueued() {
	for {
		key, reason, ok := q.next()
		if !ok {
			return
		}
		q.onRemove(key, reason)
	}
}

// close waits for the calls that are queued.
func (q *removalQueue) close() {
	if q.onRemove != nil {
		close(q.added)
		<-q.done
	}
}
