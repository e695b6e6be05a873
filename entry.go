package readthrough

import (
	"math"
	"time"
)

// Limits on what a call accepts.
const (
	MaxKeyBytes      = 32768   // the longest key
	MaxMetadataBytes = 8 << 10 // the most metadata that is cached with a value
	MaxBatchKeys     = 65536   // the most keys in one GetMany
)

// Durations with a meaning of their own. In an [Entry], 0 stands for the default, so None is needed to say "none".
const (
	None    time.Duration = -1            // a TTL that is already over, or no stale window
	Forever time.Duration = math.MaxInt64 // no end
)

// An Entry is a value with its metadata and its lifetime.
type Entry struct {
	Value []byte

	// Metadata is opaque to the cache: an ETag or a content type, say.
	Metadata []byte

	// Age is how long ago the value left its origin. It counts against TTL.
	Age time.Duration

	// The value is fresh until its age reaches TTL, and both stale windows start there.
	// Each of the three takes its value from [Options] if it is 0, and is [None] if it is negative.
	//
	// So a negative TTL means that the value has already expired. In package hot it means the opposite: never expires.
	TTL                  time.Duration
	StaleWhileRevalidate time.Duration
	StaleIfError         time.Duration
}

// A Result is an entry as a read found it. Its lifetimes are those in force, so none is 0.
// Value and Metadata belong to the caller.
type Result struct {
	Entry

	Source    Source // what answered
	Stale     bool   // Age has reached TTL, and the value has not just come from the Store
	Collapsed bool   // the read waited for a load that another had started
}

// A Source is what answered a read.
type Source uint8

// The sources, in the order that a read tries them. The zero Source means that none answered.
const (
	FromHot Source = iota + 1
	FromWarm
	FromStore
)

// String returns "hot", "warm", "store" or "none".
func (s Source) String() string {
	switch s {
	case FromHot:
		return "hot"
	case FromWarm:
		return "warm"
	case FromStore:
		return "store"
	}
	return "none"
}

// KeyInfo describes a cached entry.
type KeyInfo struct {
	Key      []byte
	Size     int64     // of the value
	Expires  time.Time // the end of its freshness; zero if it has none
	NotFound bool      // the entry is a cached absence
}

// A RemoveReason says why an entry left the cache.
type RemoveReason uint8

// The reasons that [Options.OnRemove] is given.
const (
	Evicted RemoveReason = iota + 1 // to make room
	Expired                         // its TTL and stale windows had ended
	Deleted                         // by a call, or since a refresh found it absent or not to be cached
	Damaged                         // it could not be read from disk
)

// String returns the reason's name in lower case.
func (r RemoveReason) String() string {
	switch r {
	case Evicted:
		return "evicted"
	case Expired:
		return "expired"
	case Deleted:
		return "deleted"
	case Damaged:
		return "damaged"
	}
	return "unknown"
}
