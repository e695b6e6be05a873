// Package tiers joins the hot tier, the warm tier and the eviction algorithm into one store of entries.
// It finds, promotes, fills, evicts and sweeps, and it catches up after the disk has failed.
//
// It knows nothing of Stores or loads. Its user has checked every key.
package tiers

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/warm"
)

// The limits of the warm tier.
const (
	MaxCapacity   = warm.MaxCapacity
	MaxValueBytes = warm.MaxValueBytes
)

var (
	// ErrClosed is the error of a change or a Sync after Close.
	ErrClosed = errors.New("readthrough: cache is closed")

	// ErrLocked means that the directory is in use.
	ErrLocked = errors.New("readthrough: directory is in use")

	errSickDisk = errors.New("readthrough: the disk takes no writes")
)

// An Algorithm is a readthrough.Algorithm, which has the contract.
type Algorithm interface {
	Cap() int64
	Len() int64
	Size() int64
	Get(key []byte) int64
	PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64)
	PutOnStartup(key []byte, size int64) bool
	Remove(key []byte) bool
	Empty()
	All() iter.Seq2[[]byte, int]
}

// Extras are what a Tiers needs of an Algorithm beyond the published interface. They are called under the same lock.
type Extras struct {
	// LimitEntries evicts keys if more than maxEntries are held, and returns them as PutAndEvict does.
	LimitEntries func(maxEntries int64) (evicted [][]byte, evictedBytes int64)

	// List yields the keys as All does. Now and then it may call pause, during which any method but Empty may be called.
	// It then leaves out the keys that are put, used or removed meanwhile. Only one List runs at a time.
	List func(pause func()) iter.Seq2[[]byte, int]

	// MemoryBytes returns the memory that the Algorithm takes, or 0 if that is not known.
	MemoryBytes func() int64

	// ExpectsLongLife reports whether the key of the last PutAndEvict is likely to stay longer than a new one.
	ExpectsLongLife func() bool

	// Prefetch is a hint that the Algorithm will soon be given key.
	Prefetch func(key []byte)
}

// Config describes a Tiers. A field with the name of one in readthrough.Options means the same, and has no default here.
type Config struct {
	Dir           string // an absolute path
	HotBytes      int64
	WarmBytes     int64
	MaxEntries    int64
	MaxValueBytes int64
	LockTimeout   time.Duration
	Logger        *slog.Logger
	Clock         *lifetime.Clock

	// Existing opens the directory as it is, with its own capacity. Nothing is then dropped, swept or reordered.
	Existing bool

	// NewAlgorithm returns the Algorithm, for the capacity in force.
	NewAlgorithm func(capacity int64) (Algorithm, Extras)

	// KeepRevalidatable keeps an expired value that has metadata from being swept.
	KeepRevalidatable bool

	// AsyncInvalidation lets Set, Delete, DeletePrefix and Empty return before the disk confirms.
	AsyncInvalidation bool

	// OnInvalidate and OnInvalidatePrefix are told of the keys that Set, Delete, DeletePrefix and Empty have made out of date.
	// They run under the lock that Fill takes, after the tiers have changed, and must not keep their argument.
	OnInvalidate       func(key []byte)
	OnInvalidatePrefix func(prefix []byte)

	// OnRemove, which may be nil, is told of each entry that leaves. It runs on a goroutine of its own, under no lock.
	OnRemove func(key []byte, reason Reason)

	// Reads returns the counts of reads so far, which say whether promotions are worth their cost.
	Reads func() ReadCounts
}

// A Tiers is an open directory with a hot tier in front of it. Its methods are safe for concurrent use.
//
// These hold whenever mu is free:
//   - The Algorithm has every key that either tier has, so what it evicts is gone.
//   - If both tiers have a key, they have the same entry.
//   - The warm tier has every key that the Algorithm has, unless a gap is open: see [Tiers.noteGap].
//
// Every change to what is cached is made under mu. A promotion is not: it copies an entry that is cached already to the
// hot tier, and holds only the key's guard. Nor are the hot tier's own evictions, or the warm tier's drop of a damaged record.
//
// The lock order is scanMu, listMu, mu, a guard, and then the locks inside a tier. Only scanMu is held during a wait
// for the disk. A hit waits for none of the first four, unless it meets damage.
type Tiers struct {
	cfg        Config
	hot        *hot.Cache
	warm       *warm.Tier
	guards     guards
	promotions promotions
	uses       useBuffers
	removals   removalQueue
	background background

	gaps, closedGaps atomic.Int64 // see noteGap
	droppedWrites    atomic.Int64

	// scanMu is shared by DeletePrefix and held by catchUp, which would otherwise move a key from the tier that
	// DeletePrefix has yet to scan to the one that it has scanned.
	scanMu sync.RWMutex

	// listMu is held while the Algorithm's keys are listed, which lets go of mu now and then. It keeps Empty and Close out.
	listMu sync.Mutex

	mu        sync.Mutex
	closed    atomic.Bool // set under mu
	algorithm Algorithm   // nil after Close
	extras    Extras
	listing   bool // see listKeys
	order     orderChanges
	counts    Counts
	keyCopy   []byte // see copyKey
}

// Counts are the figures that change under the lock. They mean the same as in readthrough.Stats.
type Counts struct {
	Puts, PutBytes, Evicted, EvictedBytes, Expired int64
	Size, NumItems                                 int64
}

// Stats are the figures since Open.
type Stats struct {
	Counts
	DroppedWrites, DroppedRemovals int64
	HotBytes, AlgorithmBytes       int64 // memory in use
	Disk                           warm.Stats
}

// Stats returns the current figures. It works after Close too.
func (t *Tiers) Stats() Stats {
	s := Stats{DroppedWrites: t.droppedWrites.Load(), DroppedRemovals: t.removals.dropped.Load(), Disk: t.warm.Stats()}
	hotStats := t.hot.Stats()
	s.HotBytes = hotStats.SegmentBytes + hotStats.IndexBytes
	t.mu.Lock()
	defer t.mu.Unlock()
	t.countHeld()
	s.Counts = t.counts
	if t.algorithm != nil {
		s.AlgorithmBytes = t.extras.MemoryBytes()
	}
	return s
}

// countHeld brings the counts of what is held up to date. After Close they stay as they were. mu is held.
func (t *Tiers) countHeld() {
	if t.algorithm != nil {
		t.counts.Size, t.counts.NumItems = t.algorithm.Size(), t.algorithm.Len()
	}
}

// Capacity returns the capacity in force.
func (t *Tiers) Capacity() int64 { return t.warm.Capacity() }

// DropHot empties the hot tier, as enough traffic would. It is for tests.
func (t *Tiers) DropHot() { t.hot.Reset() }

// Close saves what is queued and the eviction order, releases the directory, and waits for OnRemove.
// Afterwards nothing is found, and changes return ErrClosed. It may be called only once.
func (t *Tiers) Close() error {
	t.background.stop()
	var err error
	if t.hasGap() {
		err = t.Sync(context.Background())
	}

	t.listMu.Lock()
	t.mu.Lock()
	t.closed.Store(true)
	t.saveFinalOrder()
	t.countHeld()
	t.algorithm, t.extras = nil, Extras{} // the user may now give it to another cache
	t.mu.Unlock()
	t.listMu.Unlock()

	closeErr := errors.Join(t.warm.Close(), t.hot.Close())
	if closeErr != nil {
		err = fmt.Errorf("readthrough: close: %w", closeErr)
	}
	t.removals.close()
	return err
}

// withLock runs f under mu, or returns ErrClosed.
func (t *Tiers) withLock(f func()) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed.Load() {
		return ErrClosed
	}
	f()
	return nil
}

// copyKey returns a copy of key that is valid until the next call. What is passed to an interface or a function value
// escapes to the heap, and with this copy a caller's key does not. mu is held.
func (t *Tiers) copyKey(key []byte) []byte {
	t.keyCopy = append(t.keyCopy[:0], key...)
	return t.keyCopy
}
