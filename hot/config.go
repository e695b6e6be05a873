package hot

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"time"
)

const (
	// MaxKeyBytes is the length of the longest key.
	MaxKeyBytes = 32 << 10

	// MaxMetadataBytes is the length of the longest [Entry.Metadata].
	MaxMetadataBytes = 16 << 10
)

// Errors may come wrapped with more detail: test for them with [errors.Is].
var (
	// ErrNoKey means that a key was empty.
	ErrNoKey = errors.New("hot: empty key")

	// ErrKeyTooLarge means that a key was longer than [MaxKeyBytes].
	ErrKeyTooLarge = errors.New("hot: key too large")

	// ErrValueTooLarge means that a value was longer than [Cache.MaxValueBytes], or its metadata longer than
	// [MaxMetadataBytes]. The key's old value is gone all the same.
	ErrValueTooLarge = errors.New("hot: value too large")

	// ErrClosed means that the Cache has been closed.
	ErrClosed = errors.New("hot: cache is closed")

	// ErrLocked means that another Cache, in this process or another, has the file open.
	ErrLocked = errors.New("hot: file is in use")

	// ErrFormat means that a file is not of the kind or the version expected, or is a damaged snapshot.
	// The file is left as it was.
	ErrFormat = errors.New("hot: unreadable file")
)

// Config describes a Cache. Only MaxBytes is required.
//
// The callbacks run on the goroutine whose call set them off, before that call returns and with no lock held.
// They may run concurrently, and may call the cache.
type Config struct {
	// MaxBytes is the size of both segments together, from 1 MiB to 64 GiB (1 GiB on 32-bit systems).
	// The index is extra.
	MaxBytes int64

	// Path names a file to keep the segments in, so that they outlive the process. Every read and write then pays
	// for a checksum. If it is empty they are in anonymous memory.
	Path string

	// MaxEntries is a hard limit on [Cache.Len]; 0 means none. Like MaxBytes it is divided among the segments,
	// so eviction can start when half of it is reached.
	MaxEntries int

	// TTL is how long an entry lasts from its Set, unless [Entry.TTL] says otherwise; 0 means for ever.
	// It must not be negative. Entries that expire take 8 more bytes, and a clock read on each call.
	TTL time.Duration

	// OnRotate is called after a shard has swapped its segments.
	OnRotate func(Rotation)

	// OnRemove is called for each entry that is evicted, found to have expired, or deleted; not for one that is
	// overwritten or damaged, nor by Reset or Close. The key is valid until it returns.
	OnRemove func(key []byte, reason RemoveReason)
}

const (
	minBytes      = 1 << 20
	maxBytes      = 1 << (30 + 6*(bits.UintSize/64)) // 64 GiB, or 1 GiB on 32 bits
	maxValueBytes = 1 << 30

	minSegmentBytes = 128 << 10 // room for the longest key and metadata, twice
	maxSegmentBytes = 1 << offsetBits
	ampleShards     = 512 // beyond this, shards are added only to keep segments small
	minShardEntries = 64  // a smaller share of MaxEntries would evict too unevenly

	// A segment holds 7 chunks, so one chunk in every shard comes to more than MaxBytes/16.
	chunksPerSegment = 7
)

func (cfg Config) validate() error {
	switch {
	case cfg.MaxBytes < minBytes || cfg.MaxBytes > maxBytes:
		return fmt.Errorf("hot: MaxBytes is %d, and must be from 1 MiB to %d GiB", cfg.MaxBytes, maxBytes>>30)
	case cfg.MaxEntries < 0:
		return fmt.Errorf("hot: MaxEntries is %d, and must not be negative", cfg.MaxEntries)
	case cfg.TTL < 0:
		return fmt.Errorf("hot: TTL is %v, and must not be negative", cfg.TTL)
	}
	return nil
}

// layout is every size that follows from MaxBytes and MaxEntries. It is part of the file format.
type layout struct {
	shards       int // a power of two
	keyShards    int // keys go to this many shards, and chunks to all; fewer only under a small MaxEntries
	segmentBytes int
	maxValue     int
	maxInline    int // a longer value is stored in chunks
	chunkBytes   int
	maxBuckets   int // in one shard's index
	maxRecords   int // in one segment, so that the index stays within maxBuckets
	maxEntries   int // in one shard
}

func newLayout(cfg Config) layout {
	total := int(cfg.MaxBytes)
	l := layout{maxEntries: math.MaxInt32}
	l.shards = min(floorPow2(total/(2*minSegmentBytes)), ampleShards)
	for total/(2*l.shards) > maxSegmentBytes {
		l.shards *= 2
	}
	l.keyShards = l.shards
	l.segmentBytes = total / (2 * l.shards) &^ 63 // in whole cache lines
	l.maxValue = min(total/16, maxValueBytes)
	l.maxInline = l.segmentBytes / 4
	l.chunkBytes = l.segmentBytes/chunksPerSegment - 64 // less the room for a header, a key and a seal
	l.maxBuckets = l.segmentBytes / 2 / bucketBytes
	l.maxRecords = indexCapacity(l.maxBuckets) / 2
	if cfg.MaxEntries > 0 {
		l.keyShards = min(l.shards, floorPow2(max(cfg.MaxEntries/minShardEntries, 1)))
		l.maxEntries = min(cfg.MaxEntries/l.keyShards, l.maxEntries)
	}
	if l.keyShards < l.shards {
		// Values that would fill the few key shards before MaxEntries does are spread over the others.
		l.maxInline = l.segmentBytes / minShardEntries
	}
	return l
}

// dataBytes is the size of all segments together.
func (l *layout) dataBytes() int { return 2 * l.shards * l.segmentBytes }

func floorPow2(n int) int { return 1 << (bits.Len(uint(n)) - 1) }
