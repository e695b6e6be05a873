package keylist

import (
	"math"
	"reflect"
)

const (
	chunkLen = 512 // items
	growth   = 32  // a pool grows by one part in so many
)

// A pool holds items under numbers from 1. It never copies them and has little room to spare,
// yet a large one is only a few hundred objects to the collector. Its owner keeps the list of free items.
type pool[T any] struct {
	chunks []*[chunkLen]T
	last   uint32 // the highest number given out
}

func (p *pool[T]) at(i uint32) *T {
	return &p.chunks[i/chunkLen][i%chunkLen]
}

// grow adds an item and returns its number.
func (p *pool[T]) grow() uint32 {
	p.last++
	if int(p.last/chunkLen) == len(p.chunks) {
		slab := make([][chunkLen]T, len(p.chunks)/growth+1)
		for i := range slab {
			p.chunks = append(p.chunks, &slab[i])
		}
	}
	return p.last
}

func (p *pool[T]) memoryBytes() int64 {
	return int64(len(p.chunks)) * chunkLen * int64(reflect.TypeFor[T]().Size())
}

// canGrow reports whether n more items can be given numbers.
func (p *pool[T]) canGrow(n int) bool {
	return uint64(p.last)+uint64(n) <= math.MaxUint32
}

// A Column holds one more value for each entry of a table. The zero value is empty.
type Column[T ~uint32] struct {
	values  pool[T]
	touched T
}

// At returns an entry's value. A new entry may find that of a deleted one.
func (c *Column[T]) At(id ID) *T {
	for c.values.last < uint32(id) {
		c.values.grow()
	}
	return c.values.at(uint32(id))
}

// MemoryBytes returns the memory that the values take.
func (c *Column[T]) MemoryBytes() int64 { return c.values.memoryBytes() }

// Fetch brings the values of some entries in from memory, all at once.
func (c *Column[T]) Fetch(ids []ID) {
	for _, id := range ids {
		c.touched += *c.values.at(uint32(id))
	}
}
