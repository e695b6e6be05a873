package object

import (
	"cmp"
	"fmt"
	"math/bits"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
)

// defaultHotBytes leaves chunks of the default size out of the hot tier, which takes values up to a sixteenth of itself.
// The operating system's page cache holds them as well, and costs the process nothing.
const defaultHotBytes = 2 << 20

// Options configure a Cache. The zero value works, and no field may be negative.
type Options struct {
	// These mean what they do for a [readthrough.Cache], with the following differences.
	//
	//   - The lifetimes are those of objects. A chunk lasts as long as its object's version does.
	//   - HotBytes is 2 MiB by default, which keeps chunks in the page cache and out of the process.
	//   - MaxValueBytes limits a chunk. An object has no limit, and may be larger than the capacity.
	//   - LoadTimeout bounds the wait for each byte, and not a whole download.
	//   - MaxLoads bounds the requests of Opens, and apart from those the requests for chunks.
	//   - OnRemove is given the names of objects, and is not told of single chunks.
	readthrough.Options

	// ChunkBytes is the unit that is fetched and cached, up to 64 MiB and a quarter of the capacity. The default is
	// 256 KiB, or less if that does not fit. After a change, what was cached is fetched again.
	ChunkBytes int64

	// BufferBytes is the memory for all Readers and downloads together. It is at least ChunkBytes. The default is 64 MiB.
	// A Reader reads ahead by up to 32 MiB, or by its share of three quarters of this.
	BufferBytes int64
}

// capacity returns the capacity that readthrough.Open will find in o.
func (o *Options) capacity() int64 {
	switch {
	case o.Algorithm != nil:
		return o.Algorithm.Cap()
	case bits.UintSize == 32:
		return cmp.Or(o.WarmBytes, 640<<20)
	}
	return cmp.Or(o.WarmBytes, 1<<30)
}

// chunkConfig checks the sizes. That comes before the directory is opened, which would shrink it to the capacity.
func (o *Options) chunkConfig() (chunks.Config, error) {
	config := chunks.Config{
		ChunkBytes:   o.ChunkBytes,
		BufferBytes:  o.BufferBytes,
		StallTimeout: o.LoadTimeout,
		MaxRequests:  o.MaxLoads,
		Logger:       o.Logger,
	}
	if o.capacity() < 0 || o.MaxValueBytes < 0 {
		return config, nil // readthrough.Open names the option
	}
	config, err := config.Resolve(min(cmp.Or(o.MaxValueBytes, chunks.MaxChunkBytes), o.capacity()/4))
	if err != nil {
		return config, fmt.Errorf("object: Options.%w", err)
	}
	return config, nil
}

// entryOptions returns the options of the cache that holds the heads and the chunks.
func (o *Options) entryOptions() readthrough.Options {
	opts := o.Options
	opts.HotBytes = cmp.Or(opts.HotBytes, defaultHotBytes)
	if onRemove := o.OnRemove; onRemove != nil {
		opts.OnRemove = func(key []byte, reason readthrough.RemoveReason) {
			if name, ok := nameOf(key); ok {
				onRemove([]byte(name), reason)
			}
		}
	}
	return opts
}
