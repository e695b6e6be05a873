package chunks

import (
	"context"
	"errors"
	"time"

	"github.com/readthrough/readthrough"
)

const (
	// maxCopiedBytes bounds the chunks that the cache is copying to memory of its own, which is no part of the budget.
	maxCopiedBytes = 2 << 20

	// preloaderIdleTime is how long a goroutine that has preloaded a chunk waits for another.
	preloaderIdleTime = 100 * time.Millisecond
)

// load copies a stored chunk from the cache. It returns an error only if it got no buffer.
// It is called with mu, and lets go of it meanwhile.
func (s *Store) load(ctx context.Context, c *chunk) error {
	c.state = loading
	buf, err := s.takeBuffer(ctx)
	if err != nil {
		c.state = stored
		c.changed.notify()
		return err
	}
	c.buf, c.filling = buf, true
	s.fillFromCache(ctx, c)
	return nil
}

// A preloadTask is a chunk that has its buffer, and is to be copied from the cache.
type preloadTask struct {
	ctx   context.Context
	chunk *chunk
}

// preload starts to copy a stored chunk from the cache, if a buffer is free. mu is held.
func (s *Store) preload(ctx context.Context, c *chunk) {
	c.buf = s.buffers.takeFree()
	if c.buf == nil {
		return
	}
	c.state, c.filling = loading, true
	task := preloadTask{ctx, c}
	select {
	case s.preloads <- task:
	default:
		s.tasks.Go(func() { s.runPreloads(task) })
	}
}

// runPreloads does task, and then others until it is idle. A new goroutine for each would spend a tenth of its time
// on growing its stack.
func (s *Store) runPreloads(task preloadTask) {
	idle := time.NewTimer(preloaderIdleTime)
	defer idle.Stop()
	for {
		s.mu.Lock()
		s.fillFromCache(task.ctx, task.chunk)
		s.mu.Unlock()

		idle.Reset(preloaderIdleTime)
		select {
		case task = <-s.preloads:
		case <-idle.C:
			return
		case <-s.closing:
			return
		}
	}
}

// fillFromCache makes a loading chunk ready or failed. It is called with mu, and lets go of it meanwhile.
func (s *Store) fillFromCache(ctx context.Context, c *chunk) {
	length := s.length(c)
	buf, isUse := c.buf[:length], c.uses == 0
	s.mu.Unlock()
	err := s.readCached(ctx, s.key(c.body.id, c.index), buf, isUse)
	s.mu.Lock()

	c.filling = false
	if err == nil {
		c.body.hitsInARow++
		c.uses = max(c.uses, 1)
		s.setReady(c, length)
	} else {
		c.body.hitsInARow = 0
		s.fail(c, err)
	}
	s.tidy(c)
}

// readCached fills buf with key's value. A chunk that was read ahead and then lost its buffer has had its use:
// to count another would make a scan look popular.
func (s *Store) readCached(ctx context.Context, key, buf []byte, isUse bool) error {
	var value []byte
	var err error
	if isUse {
		value, err = s.cache.AppendValue(ctx, buf[:0], key)
	} else {
		s.copies <- struct{}{}
		defer func() { <-s.copies }()
		var result readthrough.Result
		result, err = s.cache.Peek(key)
		value = result.Value
	}
	switch {
	case errors.Is(err, readthrough.ErrClosed):
		return err
	case err != nil:
		return errAgain
	case len(value) != len(buf):
		_ = s.cache.Delete(ctx, key) // it is hidden whatever the error
		return errAgain
	case len(buf) > 0 && &value[0] != &buf[0]:
		copy(buf, value)
	}
	return nil
}

// noteSecondUse tells the cache that a chunk which is still in its buffer has been asked for again. mu is held.
func (s *Store) noteSecondUse(c *chunk) {
	if c.uses != 1 || !c.fetched {
		return
	}
	c.uses++
	s.tasks.Go(func() {
		s.copies <- struct{}{}
		defer func() { <-s.copies }()
		key := s.key(c.body.id, c.index)
		if s.cache.Contains(key) {
			value, _ := s.cache.GetBuffer(context.Background(), key) // only the use matters
			value.Close()
		}
	})
}
