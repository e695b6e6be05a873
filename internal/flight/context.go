package flight

import (
	"context"
	"sync"
	"time"
)

// A loadContext is a load's context. It acts as
//
//	context.WithDeadline(context.WithCancelCause(context.WithoutCancel(values)), deadline)
//
// with the load as one more value. Those three take seven allocations and a timer, which is a large part of a miss.
// So they are made only when somebody asks for the Done channel or a value.
type loadContext struct {
	values   context.Context
	deadline time.Time

	// Value returns load for the key group. Both are pointers to generic types, and only compared or passed on here.
	group, load any

	mu          sync.Mutex
	cause       error           // of the first cancel
	full        context.Context // nil until it is needed
	cancelCause context.CancelCauseFunc
	stopTimer   context.CancelFunc
}

func (c *loadContext) Deadline() (time.Time, bool) { return c.deadline, true }

func (c *loadContext) Done() <-chan struct{} { return c.expand().Done() }

func (c *loadContext) Err() error {
	c.mu.Lock()
	untouched := c.full == nil && c.cause == nil
	c.mu.Unlock()
	if untouched && !c.isPastDeadline() {
		return nil
	}
	return c.expand().Err()
}

func (c *loadContext) Value(key any) any {
	if key == c.group {
		return c.load
	}
	return c.expand().Value(key)
}

func (c *loadContext) isPastDeadline() bool { return time.Until(c.deadline) <= 0 }

// expand returns the standard context that c stands for.
func (c *loadContext) expand() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.full == nil {
		var cancellable context.Context
		cancellable, c.cancelCause = context.WithCancelCause(context.WithoutCancel(c.values))
		if c.cause != nil {
			c.cancelCause(c.cause)
		}
		c.full, c.stopTimer = context.WithDeadline(cancellable, c.deadline)
	}
	return c.full
}

// cancel ends the context, unless it has ended already.
func (c *loadContext) cancel(cause error) {
	c.mu.Lock()
	if c.cause == nil {
		c.cause = cause
	}
	cause, cancelCause, stopTimer := c.cause, c.cancelCause, c.stopTimer
	c.mu.Unlock()
	if cancelCause != nil {
		cancelCause(cause)
		stopTimer()
	}
}
