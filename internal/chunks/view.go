package chunks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/readthrough/readthrough"
)

// A view is some bytes of a chunk, which stay as they are until it is unpinned.
type view struct {
	chunk  *chunk
	bytes  []byte
	cached bool // the origin was not asked for them on this read's account
}

// check returns why the Reader cannot read, if it cannot. mu is held, in all of this file.
func (r *Reader) check() error {
	switch {
	case r.store.closed:
		return readthrough.ErrClosed
	case r.ctx.Err() == nil:
		return r.body.wrong
	case errors.Is(context.Cause(r.ctx), fs.ErrClosed):
		return fs.ErrClosed
	}
	return r.ctx.Err()
}

// pin returns at least one byte at want.offset, or else an error. It lets go of mu while it waits.
func (r *Reader) pin(cur *cursor, want span) (view, error) {
	for {
		if err := r.check(); err != nil {
			return view{}, err
		}
		if size := r.body.size; size >= 0 && want.offset >= size || size < 0 && want.offset >= unbounded {
			return view{}, io.EOF
		}
		v, err := r.tryPin(cur, want)
		switch {
		case err == nil:
			return v, nil
		case errors.Is(err, errLost):
			return view{}, r.lost()
		case !errors.Is(err, errAgain) && r.check() == nil:
			return view{}, err
		}
	}
}

func (r *Reader) tryPin(cur *cursor, want span) (view, error) {
	s := r.store
	index, within := want.offset/s.cfg.ChunkBytes, int(want.offset%s.cfg.ChunkBytes)

	// Most reads of a sequence are within the chunk of the one before, and have nothing new to claim.
	var batch []*chunk
	moved := len(cur.claims) == 0 || cur.claims[0].chunk != cur.reading || cur.reading.index != index || cur.reading.state == failed
	if moved && cur.hasFailed(index) {
		if err := r.awaitPreloads(cur); err != nil {
			return view{}, err
		}
	}
	if moved || want.end > (index+int64(len(cur.claims)))*s.cfg.ChunkBytes {
		batch = r.advance(cur, want)
	}
	claimed := cur.claims[0]
	c := claimed.chunk
	cur.reading = c
	c.pins++
	c.asked = true
	if len(batch) > 0 {
		s.mu.Unlock()
		r.plan(batch)
		s.mu.Lock()
	}
	if moved && !s.closed {
		r.preload(cur)
		r.noteMove()
	}

	// An answer for the wrong range shows only at its end. A scattered read can afford to wait for that.
	wholeChunk := index > 0 && cur.run == 0 && !want.inSequence
	if err := r.await(c, within, wholeChunk); err != nil {
		s.unpin(c)
		return view{}, err
	}
	if c.inReady != nil {
		s.buffers.ready.MoveToBack(c.inReady)
	}
	return view{chunk: c, bytes: c.buf[within:c.filled], cached: claimed.again || !c.fetched}, nil
}

// await returns nil once the pinned chunk c has the byte at within, and all the others too if wholeChunk is set.
func (r *Reader) await(c *chunk, within int, wholeChunk bool) error {
	for {
		var err error
		switch {
		case c.state == failed:
			return c.err
		case c.filled > within && (c.state == ready || !wholeChunk):
			return nil
		case c.state == ready:
			return errAgain // the body has turned out to end before that byte
		case c.state == stored:
			err = r.store.load(r.ctx, c)
		default:
			err = r.store.wait(r.ctx, &c.changed)
		}
		if err != nil {
			return err
		}
	}
}

// unpin ends a view, of which the caller was given served bytes.
func (r *Reader) unpin(v view, served int) {
	s := r.store
	s.stats.ServedBytes += int64(served)
	if v.cached {
		s.stats.CachedBytes += int64(served)
	}
	s.unpin(v.chunk)
}

// noteMove calls OnUse now and then. It lets go of mu for that.
func (r *Reader) noteMove() {
	r.moves++
	if r.moves%chunksPerUse == 0 && r.spec.OnUse != nil {
		r.store.mu.Unlock()
		defer r.store.mu.Lock()
		r.spec.OnUse()
	}
}

// lost returns the error for a chunk that is missing from a body with no Fetch. It lets go of mu to call OnChanged.
func (r *Reader) lost() error {
	err := r.body.cut
	if err == nil {
		err = fmt.Errorf("%w: a part is no longer cached, and the origin cannot vouch for a second answer", ErrChanged)
	}
	if r.spec.OnChanged != nil {
		r.store.mu.Unlock()
		defer r.store.mu.Lock()
		r.spec.OnChanged()
	}
	return err
}
