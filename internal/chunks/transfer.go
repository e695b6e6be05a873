package chunks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

// A download gives up when its answers have failed maxFailures times within one chunk.
// It waits retryDelay longer before each try than before the last.
const (
	maxFailures = 5
	retryDelay  = 20 * time.Millisecond
)

// transfer is the work of a download's goroutine. The methods in this file are called without mu.
func (d *download) transfer() error {
	for {
		c := d.nextChunk()
		if c == nil {
			return nil
		}
		length, err := d.receive(c)
		if err != nil {
			return err
		}
		d.deliver(c, length)
	}
}

// nextChunk begins the next chunk. It pauses an open download until one is wanted, and returns nil at the end.
func (d *download) nextChunk() *chunk {
	s, b := d.store, d.body
	s.mu.Lock()
	defer s.mu.Unlock()
	for d.review(); !d.stopped && d.next < d.end; d.review() {
		if d.open && !slices.ContainsFunc(d.chunks, (*chunk).isWanted) && !d.owesAsked() {
			if d.pause() != nil {
				return nil
			}
			continue
		}
		index := d.next
		d.next++
		c := b.chunks[index]
		if c == nil {
			c = &chunk{body: b, index: index}
			b.chunks[index] = c
		}
		if c.state == planning {
			d.assign(c)
		}
		if c.download == d { // or else it comes from elsewhere, and its bytes are skipped
			d.current = c
			return c
		}
	}
	return nil
}

// pause waits until the download is given a chunk. One that can be repeated gives up in time. mu is held.
func (d *download) pause() error {
	d.releaseRequest()
	ctx := d.ctx
	if d.spec.Fetch != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, d.store.cfg.StallTimeout)
		defer cancel()
	}
	return d.store.wait(ctx, &d.assigned)
}

// receive fills c's buffer, from as many answers as it takes, and returns the chunk's length.
func (d *download) receive(c *chunk) (int, error) {
	start := c.index * d.store.cfg.ChunkBytes
	var buf []byte
	filled := 0
	for failures := 0; ; {
		var err error
		if d.answer == nil {
			err = d.request(start+int64(filled), failures)
			if err != nil && failures == 0 {
				return 0, err // the origin's client has had its own retries
			}
		}
		if err == nil && buf == nil {
			buf, err = d.takeBuffer(c)
		}
		if err == nil {
			filled, err = d.fill(c, buf, filled)
		}
		if err == nil {
			return filled, d.answer.checkEnd()
		}

		failures++
		switch {
		case d.ctx.Err() != nil || d.spec.Fetch == nil || errors.Is(err, ErrChanged):
			return 0, err
		case failures == maxFailures:
			return 0, fmt.Errorf("gave up at offset %d after %d tries: %w", start+int64(filled), failures, err)
		}
		d.closeAnswer()
	}
}

// request asks for everything from offset to the download's end. failures is how many tries have gone before.
func (d *download) request(offset int64, failures int) error {
	s := d.store
	if failures > 1 {
		select {
		case <-time.After(time.Duration(failures-1) * retryDelay):
		case <-d.ctx.Done():
		}
	}
	if d.ctx.Err() != nil {
		return errAgain
	}
	// A retry takes the place of the answer that failed. It has a buffer, so it must not wait for a slot:
	// those who hold the slots may be waiting for buffers.
	if failures == 0 {
		if err := d.acquire(s.requests); err != nil {
			return err
		}
		d.hasRequest = true
	}

	s.mu.Lock()
	size := d.body.size
	end := size
	if d.end < s.count(size) {
		end = d.end * s.cfg.ChunkBytes
	}
	s.stats.Requests++
	if failures > 0 {
		s.stats.Retries++
	}
	s.mu.Unlock()

	d.answer = d.newAnswer()
	if err := d.answer.request(d.spec.Fetch, offset, end-offset); err != nil {
		return err
	}
	if d.answer.offset == 0 && d.answer.end == size && end-offset < size {
		s.mu.Lock()
		defer s.mu.Unlock()
		d.body.wholeOnly = true
		d.end, d.open = s.count(size), true
	}
	return nil
}

func (d *download) acquire(slots chan<- struct{}) error {
	if d.ctx.Err() != nil {
		return errAgain
	}
	select {
	case slots <- struct{}{}:
		return nil
	case <-d.ctx.Done():
		return errAgain
	}
}

func (d *download) releaseRequest() {
	if d.hasRequest {
		d.hasRequest = false
		<-d.store.requests
	}
}

// closeAnswer closes the answer, if there is one.
func (d *download) closeAnswer() {
	if a := d.answer; a != nil {
		d.answer = nil
		a.close()
	}
}

// takeBuffer gives c a buffer, and returns the part of it that c is to fill.
func (d *download) takeBuffer(c *chunk) ([]byte, error) {
	s := d.store
	if err := d.acquire(s.arriving); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	buf, err := s.takeBuffer(d.ctx)
	if err != nil {
		<-s.arriving
		return nil, err
	}
	c.buf, c.filling = buf, true
	return buf[:s.length(c)], nil
}

// fill reads from the answer until buf is full or the body ends, and returns how much of buf is then filled.
// Readers get the bytes as they come, but for the last: those wait until the chunk is checked and stored.
func (d *download) fill(c *chunk, buf []byte, filled int) (int, error) {
	s, a := d.store, d.answer
	start := c.index * s.cfg.ChunkBytes
	for filled < len(buf) {
		room := buf[filled:]
		skip := start + int64(filled) - a.offset
		if skip > 0 {
			room = room[:min(skip, int64(len(room)))]
		}
		n, err := a.read(room)
		if skip == 0 {
			filled += n
		}

		s.mu.Lock()
		s.stats.FetchedBytes += int64(n)
		if filled > c.filled && filled < len(buf) {
			c.filled = filled
			c.changed.notify()
		}
		s.mu.Unlock()

		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil && filled < len(buf) {
			return filled, err
		}
	}
	return filled, nil
}

// deliver stores a chunk that has arrived, and makes it ready.
func (d *download) deliver(c *chunk, length int) {
	s, b := d.store, d.body
	foundEnd := d.answer.end == unbounded && d.answer.ended
	size := c.index*s.cfg.ChunkBytes + int64(length)
	if foundEnd {
		// The size is known before the last chunk can be found, which would otherwise seem too short.
		s.mu.Lock()
		b.size, d.end = size, d.next
		s.mu.Unlock()
	}
	saved := false
	if d.shouldStore(size) {
		saved = length > 0 && s.put(b.id, c.index, c.buf[:length])
		if foundEnd && !d.overLimit {
			s.putSize(b.id, size)
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	<-s.arriving
	c.filling, d.current = false, nil
	c.onlyCopy = !saved && d.spec.Fetch == nil
	if c.state == downloading {
		d.chunks = slices.DeleteFunc(d.chunks, func(other *chunk) bool { return other == c })
		s.setReady(c, length)
	}
	s.tidy(c)
}

// shouldStore reports whether the chunk that ends at the offset end is to be stored. It drops a body that passes MaxBytes.
func (d *download) shouldStore(end int64) bool {
	s, spec := d.store, d.spec
	if spec.Transient {
		return false
	}
	if spec.Size >= 0 || spec.MaxBytes == 0 || end <= spec.MaxBytes {
		return true
	}
	if !d.overLimit {
		d.overLimit = true
		if spec.OnChanged != nil {
			spec.OnChanged()
		}
		s.Drop(spec.ID, spec.Size)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return d.body.readers > 1
}
