package readthrough_test

import (
	"context"
	"fmt"
	"iter"
	"log"
	"os"
	"slices"

	"github.com/readthrough/readthrough"
)

// fifo evicts keys in the order in which they came, however often they are used.
type fifo struct {
	capacity, size int64
	queue          []string
	sizes          map[string]int64
}

func (f *fifo) Cap() int64  { return f.capacity }
func (f *fifo) Len() int64  { return int64(len(f.queue)) }
func (f *fifo) Size() int64 { return f.size }
func (f *fifo) Empty()      { *f = fifo{capacity: f.capacity, sizes: map[string]int64{}} }

func (f *fifo) Get(key []byte) int64 {
	if size, ok := f.sizes[string(key)]; ok {
		return size
	}
	return -1
}

func (f *fifo) PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64) {
	f.Remove(key)
	f.queue = append(f.queue, string(key)) // a copy
	f.sizes[string(key)] = size
	for f.size += size; f.size > f.capacity; {
		oldest := []byte(f.queue[0])
		evicted, evictedBytes = append(evicted, oldest), evictedBytes+f.Get(oldest)
		f.Remove(oldest)
	}
	return evicted, evictedBytes
}

func (f *fifo) PutOnStartup(key []byte, size int64) bool {
	if f.size+size > f.capacity {
		return false
	}
	f.PutAndEvict(key, size)
	return true
}

// Remove searches the queue. A large cache would want a linked list.
func (f *fifo) Remove(key []byte) bool {
	size, ok := f.sizes[string(key)]
	if ok {
		i := slices.Index(f.queue, string(key))
		f.queue = slices.Delete(f.queue, i, i+1)
		f.size -= size
		delete(f.sizes, string(key))
	}
	return ok
}

func (f *fifo) All() iter.Seq2[[]byte, int] {
	return func(yield func([]byte, int) bool) {
		for _, key := range f.queue {
			if !yield([]byte(key), 0) {
				return
			}
		}
	}
}

// An Algorithm of your own decides what stays, and its order outlives a restart.
func ExampleAlgorithm() {
	dir, err := os.MkdirTemp("", "fifo")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	store := readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) {
		return make([]byte, 1000), nil
	})

	for _, keys := range []string{"abcda", "e", "f"} {
		algorithm := &fifo{capacity: 4500} // room for four
		cache, err := readthrough.Open(dir, store, &readthrough.Options{Algorithm: algorithm})
		if err != nil {
			log.Fatal(err)
		}
		for _, key := range []byte(keys) {
			if _, err := cache.Get(context.Background(), []byte{key}); err != nil {
				log.Fatal(err)
			}
		}
		var held []byte
		for _, key := range []byte("abcdef") {
			if cache.Contains([]byte{key}) {
				held = append(held, key)
			}
		}
		fmt.Printf("read %s, holds %s\n", keys, held)
		if err := cache.Close(); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// read abcda, holds abcd
	// read e, holds bcde
	// read f, holds cdef
}
