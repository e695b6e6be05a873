package flight

import (
	"sync"
	"time"
)

// maxIdleTime is how long a worker waits for another task, at most.
const maxIdleTime = 100 * time.Millisecond

// workers runs each task at once on a goroutine of its own, and uses that goroutine again if the next task comes soon.
// A new goroutine for each would have to grow its stack first, and that is a fifth of a miss.
// The zero value is ready, and its methods are safe for concurrent use.
type workers struct {
	mu     sync.Mutex
	idle   []chan task // one for each worker that waits, the latest last; closing it ends the worker
	timer  *time.Timer // runs dismiss; nil if it is not set
	closed bool
}

type task interface{ work() }

// start gives t to the worker that has been idle the shortest, or to a new one. It does not wait.
func (w *workers) start(t task) {
	w.mu.Lock()
	last := len(w.idle) - 1
	if last < 0 {
		w.mu.Unlock()
		go w.serve(t)
		return
	}
	inbox := w.idle[last]
	w.idle = w.idle[:last]
	w.mu.Unlock()
	inbox <- t
}

// serve is a worker. A task that never returns, or ends the goroutine, costs only this worker.
func (w *workers) serve(t task) {
	inbox := make(chan task, 1)
	for t != nil {
		t.work()
		if !w.addIdle(inbox) {
			return
		}
		t = <-inbox
	}
}

// addIdle offers a worker for the next task. It reports false after close.
func (w *workers) addIdle(inbox chan task) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return false
	}
	w.idle = append(w.idle, inbox)
	if w.timer == nil {
		w.timer = time.AfterFunc(maxIdleTime, w.dismiss)
	}
	return true
}

// dismiss ends the idle workers.
func (w *workers) dismiss() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, inbox := range w.idle {
		close(inbox)
	}
	if w.timer != nil {
		w.timer.Stop()
	}
	w.idle, w.timer = nil, nil
}

// close ends the idle workers now, and the others when their tasks return.
func (w *workers) close() {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.dismiss()
}
