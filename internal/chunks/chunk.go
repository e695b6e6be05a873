package chunks

import (
	"container/list"
	"errors"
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
	case c.claims == 0 || s.closed:
		s.fail(c, errAgain)
	case c.state == ready:
		s.buffers.freed.notify()
	}
}

// length returns the number of bytes in c. While the body's size is unknown, every chunk counts as full.
func (s *Store) length(c *chunk) int {
	if c.body.size < 0 {
		return int(s.cfg.ChunkBytes)
	}
	return int(max(0, min(s.cfg.ChunkBytes, c.body.size-c.index*s.cfg.ChunkBytes)))
}
