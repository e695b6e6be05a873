package chunks

import (
	"container/list"
	"context"
	"math"

	"github.com/edsrzf/mmap-go"
)

// minMappedBytes is the size from which a buffer is mapped, and so kept out of the Go heap.
// The collector lets garbage grow as large as all that is live, so a budget on the heap would cost twice its size.
const minMappedBytes = 32 << 10

// buffers are the memory budget: a fixed number of slices of one chunk each, made when they are first needed.
//
// Nobody can keep one from the others for long. A buffer that is merely claimed is taken away when another is needed,
// and its chunk is read from the cache again. Downloads, which wait for an origin, may fill three quarters of them.
// Writers, which wait for a client, may borrow an eighth.
type buffers struct {
	size   int64
	total  int
	made   int
	lent   int
	free   [][]byte
	mapped map[*byte]bool // by their first bytes
	closed bool
	ready  list.List // of the *chunk in state ready, the least recently read first
	freed  signal    // a buffer may have become free or takeable
}

func (b *buffers) init(cfg Config) {
	b.size = cfg.ChunkBytes
	b.mapped = map[*byte]bool{}
	b.total = int(min(cfg.BufferBytes/cfg.ChunkBytes, math.MaxInt32))
}

func (b *buffers) maxArriving() int { return max(1, b.total/4*3) }

func (b *buffers) canLend() bool { return b.lent < b.total/8 }

func (b *buffers) inUse() int { return b.made - len(b.free) }

// takeFree returns a buffer that no chunk has, or nil.
func (b *buffers) takeFree() []byte {
	if last := len(b.free) - 1; last >= 0 {
		buf := b.free[last]
		b.free = b.free[:last]
		return buf
	}
	if b.made == b.total {
		return nil
	}
	b.made++
	if b.size >= minMappedBytes {
		buf, err := mmap.MapRegion(nil, int(b.size), mmap.COPY, mmap.ANON, 0)
		if err == nil { // or else the heap will do
			b.mapped[&buf[0]] = true
			return buf
		}
	}
	return make([]byte, b.size)
}

// close gives the memory back to the system: that of the free buffers now, and that of the others when they are freed.
func (b *buffers) close() {
	b.closed = true
	for buf := b.takeAway(); buf != nil; buf = b.takeAway() {
		b.destroy(buf)
	}
	for _, buf := range b.free {
		b.destroy(buf)
	}
	b.free = nil
}

func (b *buffers) destroy(buf mmap.MMap) {
	b.made--
	if b.mapped[&buf[0]] {
		delete(b.mapped, &buf[0])
		_ = buf.Unmap() // it fails only for what is not mapped
	}
}

// takeAway returns the buffer of the ready chunk that has gone unread for longest, or nil if all are being read.
// A chunk that cannot be had again goes last, as its Reader will fail.
func (b *buffers) takeAway() []byte {
	var victim *chunk
	for e := b.ready.Front(); e != nil && (victim == nil || victim.onlyCopy); e = e.Next() {
		if c := e.Value.(*chunk); c.pins == 0 && (victim == nil || !c.onlyCopy) {
			victim = c
		}
	}
	if victim == nil {
		return nil
	}
	victim.state = stored
	return b.detach(victim)
}

func (b *buffers) detach(c *chunk) []byte {
	if c.inReady != nil {
		b.ready.Remove(c.inReady)
	}
	buf := c.buf
	c.buf, c.filled, c.inReady = nil, 0, nil
	return buf
}

// giveBack frees c's buffer, if it has one.
func (b *buffers) giveBack(c *chunk) {
	switch {
	case c.buf == nil:
	case b.closed:
		b.destroy(b.detach(c))
	default:
		b.free = append(b.free, b.detach(c))
		b.freed.notify()
	}
}

// takeBuffer returns a buffer. It lets go of mu if it has to wait for one.
func (s *Store) takeBuffer(ctx context.Context) ([]byte, error) {
	for {
		if buf := s.buffers.takeFree(); buf != nil {
			return buf, nil
		}
		if buf := s.buffers.takeAway(); buf != nil {
			return buf, nil
		}
		if err := s.wait(ctx, &s.buffers.freed); err != nil {
			return nil, err
		}
	}
}
