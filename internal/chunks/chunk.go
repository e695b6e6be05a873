package chunks

import (
	"container/list"
	"context"
	"errors"

	"github.com/readthrough/readthrough"
)

// errAgain fails a chunk that may well be had by a second try. No caller sees it.
var errAgain = errors.New("the chunk has to be looked for again")

// A chunk is the record of one piece of a body, for as long as somebody wants it. Store.mu guards it.
//
//	planning ──▶ stored ──▶ loading ──▶ ready ──▶ stored, if its buffer is taken away
//	    └──────▶ downloading ─────────────┘
//
// Any state can lead to failed. A failed chunk has left its body's map, so the next claim starts afresh.
type chunk struct {
	body  *body
	index int64

	state    state
	err      error     // why it failed
	download *download // while it is downloading
	changed  signal    // of state or filled

	// buf[:filled] does not change while the chunk has its buffer, so those who have pinned it read that without mu.
	buf     []byte
	filled  int
	filling bool // a goroutine is writing to the rest of buf
	inReady *list.Element

	claims int // the cursors that want it, now or soon
	pins   int // the reads that wait for it or copy from it; its buffer stays while there are any

	asked    bool // a read has waited for it or had a part of it
	fetched  bool // its bytes came from the origin
	onlyCopy bool // it is not in the cache, and cannot be fetched again
	uses     int  // how many the cache has been told of; storing it is one
}

type state uint8

const (
	planning    state = iota // it is not yet known whether the cache has it
	stored                   // the cache had it
	loading                  // it is being copied from the cache
	downloading              // it is arriving, or a download will come to it
	ready                    // all of it is in buf
	failed
)

func (c *chunk) isWanted() bool { return c.claims > 0 || c.pins > 0 }

// The methods below are called with mu held.

func (s *Store) setReady(c *chunk, length int) {
	c.state, c.filled, c.download = ready, length, nil
	c.inReady = s.buffers.ready.PushBack(c)
	c.changed.notify()
}

func (s *Store) fail(c *chunk, err error) {
	if c.state == failed {
		return
	}
	c.state, c.err, c.download = failed, err, nil
	delete(c.body.chunks, c.index)
	c.changed.notify()
	s.tidy(c)
}

func (s *Store) unclaim(c *chunk) {
	c.claims--
	s.tidy(c)
}

func (s *Store) unpin(c *chunk) {
	c.pins--
	s.tidy(c)
}

// tidy lets go of what c no longer needs: its buffer, its record or its download.
func (s *Store) tidy(c *chunk) {
	switch {
	case c.state == downloading:
		if !c.isWanted() {
			c.download.review()
		}
	case c.pins > 0 || c.filling:
	case c.state == failed:
		s.buffers.giveBack(c)
	case c.claims == 0:
		s.fail(c, errAgain)
	case c.state == ready:
		s.buffers.freed.notify()
	}
}

// load copies a stored chunk from the cache. It lets go of mu meanwhile. It returns an error only if it got no buffer.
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

// preload starts to copy a stored chunk from the cache, if a buffer is free.
func (s *Store) preload(ctx context.Context, c *chunk) {
	if c.buf = s.buffers.takeFree(); c.buf == nil {
		return
	}
	c.state, c.filling = loading, true
	s.tasks.Go(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.fillFromCache(ctx, c)
	})
}

// fillFromCache makes a loading chunk ready or failed. It lets go of mu meanwhile.
func (s *Store) fillFromCache(ctx context.Context, c *chunk) {
	length := s.length(c)
	buf, isUse := c.buf[:length], c.uses == 0
	s.mu.Unlock()
	err := s.readCached(ctx, s.key(c.body.id, c.index), buf, isUse)
	s.mu.Lock()

	c.filling = false
	if err == nil {
		c.uses = max(c.uses, 1)
		s.setReady(c, length)
	} else {
		s.fail(c, err)
	}
	s.tidy(c)
}

// length returns the number of bytes in c. While the body's size is unknown, every chunk counts as full.
func (s *Store) length(c *chunk) int {
	if c.body.size < 0 {
		return int(s.cfg.ChunkBytes)
	}
	return int(max(0, min(s.cfg.ChunkBytes, c.body.size-c.index*s.cfg.ChunkBytes)))
}

// readCached fills buf with key's value. A chunk that was read ahead and then lost its buffer has had its use:
// to count another would make a scan look popular. It is called without mu.
func (s *Store) readCached(ctx context.Context, key, buf []byte, isUse bool) error {
	var value []byte
	var err error
	if isUse {
		value, err = s.cache.AppendValue(ctx, buf[:0], key)
	} else {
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

// noteSecondUse tells the cache that a chunk which is still in its buffer has been asked for again.
func (s *Store) noteSecondUse(c *chunk) {
	if c.uses != 1 || !c.fetched {
		return
	}
	c.uses++
	s.tasks.Go(func() {
		key := s.key(c.body.id, c.index)
		if s.cache.Contains(key) {
			value, _ := s.cache.GetBuffer(context.Background(), key) // only the use matters
			value.Close()
		}
	})
}
