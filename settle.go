package readthrough

import (
	"bytes"
	"context"
	"errors"
	"fmt"
)

// settle ends f with the Store's answer, unless it has ended already.
func (c *Cache) settle(f *flight, resp Response, err error) {
	notFound := errors.Is(err, ErrNotFound) // before the claim, as it runs the error's own methods, which may panic
	if !f.claimed.CompareAndSwap(false, true) {
		return
	}
	o := &outcome{unshareable: resp.Unshareable}
	// The flight ends only after the fill, so that a read which missed the tiers before it finds one or the other.
	defer c.flights.land(f, o)

	switch {
	case err != nil:
	case resp.NotModified && !f.isRefresh():
		err = errors.New("the Store answered NotModified, but the request was no refresh")
	case !resp.NotModified && resp.Value == nil:
		err = ErrNoValue
	}
	if err != nil && !notFound {
		o.err = c.failure(f, err)
		return
	}

	o.stamp, o.source, o.metadata, o.err = c.newStamp(&resp.Entry, notFound), FromStore, bytes.Clone(resp.Metadata), err
	switch {
	case notFound:
	case resp.NotModified:
		if o.value = f.oldValue; resp.Metadata == nil {
			o.metadata = f.old.metadata
		}
	default:
		o.value = bytes.Clone(resp.Value)
	}

	var entry fill
	key := []byte(f.key)
	if !resp.NoCache && !resp.Unshareable {
		var buf [maxStampSize]byte
		entry, _ = c.prepare(context.Background(), key, o.value, o.metadata, &o.stamp, buf[:0]) // it is served all the same
	}
	if f.old.source != 0 {
		c.noteRefresh(key, true)
	}
	// The check that no invalidation has overtaken the flight, and the fill, are one step under mu.
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed.Load() && c.flights.isCurrent(f) {
		c.apply(key, &entry)
	} else {
		c.discard(&entry)
	}
}

// failure returns the error for the waiters of a flight whose load has failed.
func (c *Cache) failure(f *flight, err error) error {
	if c.closed.Load() {
		return ErrClosed
	}
	if errors.Is(err, errAbandoned) {
		return err
	}
	c.counters.loadErrors.Add(1)
	if f.load.background {
		c.noteRefresh([]byte(f.key), false)
	}
	if cause := context.Cause(f.load.ctx); errors.Is(cause, context.DeadlineExceeded) {
		if !errors.Is(err, cause) {
			err = errors.Join(cause, err)
		}
		return fmt.Errorf("readthrough: load timed out after %v: %w", c.opts.LoadTimeout, err)
	}
	return fmt.Errorf("readthrough: load: %w", err)
}

// isRefresh reports whether the tiers had a value when the load began.
func (f *flight) isRefresh() bool { return f.old.source != 0 && !f.old.notFound }
