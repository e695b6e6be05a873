package readthrough

import (
	"context"
	"errors"
	"io"
	"math/bits"
	"sync"
	"sync/atomic"
)

// A Buffer is a value in pooled memory. It is a copy, so it stays the same until it is closed, whatever the cache does.
// One that is never closed is garbage like any other.
type Buffer struct {
	value  []byte
	memory *[]byte
	pools  *bufferPools
	closed atomic.Bool
}

// GetBuffer returns key's value, from the cache or else from the Store, in pooled memory that the caller gives back
// with [Buffer.Close]. If ctx ends, it returns at once, as [Cache.Get] does.
//
// A hit allocates nothing, as long as the Buffer stays in the function that asked for it.
func (c *Cache) GetBuffer(ctx context.Context, key []byte) (b *Buffer, err error) {
	// This is inlined, so the handle can live on the caller's stack; the named results leave enough of the compiler's
	// budget for a wrapper to be inlined too. Handles are not pooled: that is what makes a second Close harmless.
	b, err = c.readInto(ctx, key, new(Buffer))
	return
}

func (c *Cache) readInto(ctx context.Context, key []byte, b *Buffer) (*Buffer, error) {
	// The read may outgrow the small memory and still come back to it, if the large value turns out to have expired.
	memory := c.buffers.get(0)
	var other *[]byte
	grow := func(n int) []byte {
		other = c.buffers.get(n)
		return *other
	}
	value, err := c.read(ctx, *memory, key, readOptions{grow: grow})
	if other != nil {
		if cap(value) > cap(*memory) {
			memory, other = other, memory
		}
		c.buffers.put(other)
	}
	if err != nil {
		c.buffers.put(memory)
		return nil, err
	}
	b.value, b.memory, b.pools = value[:len(value):len(value)], memory, &c.buffers
	return b, nil
}

// Bytes returns the value. The slice must not be used after Close.
func (b *Buffer) Bytes() []byte { return b.value }

// WriteTo writes the whole value to w, each time that it is called.
func (b *Buffer) WriteTo(w io.Writer) (int64, error) {
	if b.closed.Load() {
		return 0, errors.New("readthrough: the Buffer is closed")
	}
	n, err := w.Write(b.value)
	if err == nil && n < len(b.value) {
		err = io.ErrShortWrite
	}
	return int64(n), err
}

// Close gives the memory back. It always returns nil, and does nothing on a nil Buffer or the second time.
func (b *Buffer) Close() error {
	if b != nil && b.memory != nil && b.closed.CompareAndSwap(false, true) {
		b.value = nil
		b.pools.put(b.memory)
	}
	return nil
}

// Memory is pooled in powers of two from 512 bytes to 64 MiB, so that a small read pins no large buffer.
const (
	minClassBits = 9
	maxClassBits = 26
)

type bufferPools [maxClassBits - minClassBits + 1]sync.Pool

func classOf(size int) int { return max(bits.Len(uint(max(size, 1)-1)), minClassBits) - minClassBits }

// get returns an empty slice with room for size bytes.
func (p *bufferPools) get(size int) *[]byte {
	class := classOf(size)
	if class >= len(p) {
		return new(make([]byte, 0, size))
	}
	b, pooled := p[class].Get().(*[]byte)
	if !pooled {
		b = new(make([]byte, 0, 1<<(class+minClassBits)))
	}
	return b
}

func (p *bufferPools) put(b *[]byte) {
	if class := classOf(cap(*b)); class < len(p) {
		p[class].Put(b)
	}
}
