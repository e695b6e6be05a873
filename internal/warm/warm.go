// Package warm is the disk tier: a log of packed blocks inside a bbolt file, with an index in memory.
//
// It keeps what it is told to keep, and knows nothing of eviction or lifetimes. A change shows at once,
// and one writer goroutine commits the changes in groups. Reads go straight to the file's pages, outside any
// bbolt transaction. docs/format.md has the layout.
package warm

import (
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sync/semaphore"
)

const (
	// Never is the time of a record that is not to be swept.
	Never = math.MaxInt64

	// MaxCapacity is the largest capacity: 16 TiB, or 640 MiB on 32 bits, so that bbolt needs to map only 1 GiB.
	MaxCapacity = min(16<<40, (math.MaxInt/16+1)*5)

	queueBytes = 16 << 20
)

var (
	// ErrDamaged means that a file of ours is not as it was written.
	ErrDamaged = errors.New("damaged")

	// ErrStalled means that a commit has been running for too long.
	ErrStalled = errors.New("the disk has stalled")

	// ErrClosed means that the tier was closed before a change was committed.
	ErrClosed = errors.New("closed")
)

// Config describes a tier. The functions are called under locks.
type Config struct {
	Dir      string
	Capacity int64 // the most that the caller will keep, as Charge counts it
	Logger   *slog.Logger

	// Existing opens a directory as it is: with its own capacity, and with an error if it has no sound file.
	Existing bool

	// Clock reads the caller's clock, for each commit to save. Resume is given the last reading at Open.
	Clock  func() Clock
	Resume func(Clock)

	// Expires returns when a record with the given meta is to be swept, or Never.
	Expires func(meta []byte) int64

	// Keep says at Open, after Resume, whether a record stays.
	Keep func(meta []byte, valueLen int) bool

	// OnLoss is called when the tier has had to drop records whose keys it cannot name.
	OnLoss func()

	Seams Seams
	seed  maphash.Seed
}

// A Clock is a reading of the caller's clock, and how far that is ahead of the wall clock.
type Clock struct{ Now, Lead int64 }

// Seams are for tests. The zero value changes nothing.
type Seams struct {
	// Fault is called before each file operation, which fails with its error. It may block.
	// The operation "committed" comes after a commit that has reached the file.
	Fault func(op string) error

	// Collide is the set of bits to clear in every hash.
	Collide uint64

	// Tight leaves a file little room beyond its share of the capacity, so that the cleaner runs in a small one too.
	Tight bool

	// NoMap reads the file with system calls, as on the systems where it is not mapped.
	NoMap bool

	// StallTime is how long a commit may take before the disk counts as stalled. The default is 2 s.
	StallTime time.Duration
}

func (c *Config) hash(key []byte) uint64 { return maphash.Bytes(c.seed, key) &^ c.Seams.Collide }

// do runs a file operation through the seam.
func (c *Config) do(op string, f func() error) error {
	if c.Seams.Fault != nil {
		if err := c.Seams.Fault(op); err != nil {
			return err
		}
	}
	return f()
}

// Stats are a tier's figures.
type Stats struct {
	Corruptions, FailedCommits, Stalls int64 // since Open
	QueuedBytes, DiskBytes             int64
	IndexBytes                         int64 // the heap that the index and the table of blocks take
	Moved                              int64 // records, since the tier was last empty
}

// A Tier is an open directory. Its methods are safe for concurrent use.
//
// The lock order is a shard's pin, then mu, then a shard's mu. None but a pin is held over I/O.
type Tier struct {
	cfg   Config
	log   atomic.Pointer[log]
	queue *semaphore.Weighted // room for fills that are not yet committed
	sick  atomic.Bool         // err != nil
	wake  chan struct{}       // tells the writer to look at what it has
	done  chan struct{}       // closed when the writer has ended

	// These belong to Open, and then to the writer.
	marker  *marker
	stored  *log     // the log whose file may be in the directory
	content *content // until Start

	mu           sync.Mutex
	put, saved   int64 // the bytes put so far, and those of them that are committed
	kills        int64 // the same for the calls that killed a record
	buried       int64
	promised     int64 // the most kills that an invalidation relies on
	waiters      int
	rounds       int64 // the writer's tries so far
	failedRound  int64
	err          error         // why the disk is sick
	progress     chan struct{} // closed and replaced when any of the above changes for a waiter
	healthy      context.Context
	endHealthy   context.CancelFunc
	idle         bool // the writer is waiting for a change
	closed       bool
	sawBadRecord bool
	stats        Stats
}

// Capacity returns the capacity in force.
func (t *Tier) Capacity() int64 { return t.cfg.Capacity }

// Healthy reports whether the disk takes writes.
func (t *Tier) Healthy() bool { return !t.sick.Load() }

// Stats returns the current figures.
func (t *Tier) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.stats
	s.QueuedBytes, s.Moved = t.put-t.saved, t.log.Load().moved
	l := t.log.Load()
	for i := range l.index {
		s.IndexBytes += int64(cap(l.index[i].places)) * int64(unsafe.Sizeof(place{}))
	}
	s.IndexBytes += int64(l.blocks.len) * int64(unsafe.Sizeof(block{}))
	return s
}

// Len returns the number of records.
func (t *Tier) Len() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.log.Load()
	var n int64
	for i := range l.index {
		n += int64(l.index[i].count)
	}
	return n
}

// Has reports whether a record has key's hash. It reads no file.
func (t *Tier) Has(key []byte) bool { return t.log.Load().find(t.cfg.hash(key)).found() }

// Prefetch readies the index for a call on key that is soon to come.
func (t *Tier) Prefetch(key []byte) { t.log.Load().index.prefetch(t.cfg.hash(key)) }

func weight(r *Record) int64 { return min(r.Charge(), queueBytes) }

// Reserve waits for room in the queue for r. It reports false if ctx ends first or the disk is sick.
// After true, the caller must call Put or Unreserve.
func (t *Tier) Reserve(ctx context.Context, r *Record) bool {
	if t.sick.Load() {
		return false
	}
	if t.queue.TryAcquire(weight(r)) {
		return true
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	t.mu.Lock()
	defer context.AfterFunc(t.healthy, cancel)()
	t.waiters++
	t.mu.Unlock()
	t.nudge()
	err := t.queue.Acquire(ctx, weight(r))
	t.mu.Lock()
	t.waiters--
	t.mu.Unlock()
	return err == nil
}

// Unreserve gives back the room for a record that will not be put.
func (t *Tier) Unreserve(r *Record) { t.queue.Release(weight(r)) }

// Put copies r into the room reserved for it, in place of the key's old record.
func (t *Tier) Put(r *Record) {
	hash := t.cfg.hash(r.Key)
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.log.Load()
	killed := l.put(fills, hash, r)
	before := t.put - t.saved
	t.put += weight(r)
	l.streams[fills].tail.upTo = t.put
	t.changed(killed)
	if before < commitBytes && t.put-t.saved >= commitBytes {
		t.nudge()
	}
}

// Delete kills key's record.
func (t *Tier) Delete(key []byte) {
	hash := t.cfg.hash(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.log.Load().remove(hash) {
		t.changed(true)
	}
}

// Empty kills every record. The writer then replaces the file.
func (t *Tier) Empty() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.replaceLog()
}

func (t *Tier) replaceLog() {
	t.log.Store(newLog(&t.mu, &t.cfg))
	t.markSaved(t.put)
	t.changed(true)
}

// SaveOrder queues the eviction order for the next Open, with notes that are opaque here.
func (t *Tier) SaveOrder(o Order, notes []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.log.Load().setOrder(o, notes)
	t.changed(false)
}

// changed tells an idle writer that there is something to commit.
func (t *Tier) changed(killed bool) {
	if killed {
		t.kills++
	}
	if t.idle {
		t.idle = false
		t.nudge()
	}
}

func (t *Tier) nudge() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// A Ticket stands for the changes up to some moment.
type Ticket struct {
	put, kills int64
	records    bool // so the disk has to be healthy
}

// Ticket returns a ticket for every change so far.
func (t *Tier) Ticket() Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Ticket{t.put, t.kills, true}
}

// Promise returns the ticket of an invalidation: for every death so far, and if asked for every record too. It covers
// all deaths since a key that is not in the index may have been evicted a moment ago, and still be in the file.
// If they cannot be committed, the next Open will not use the file.
func (t *Tier) Promise(records bool) Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.promised = t.kills; records {
		return Ticket{t.put, t.kills, true}
	}
	return Ticket{kills: t.kills}
}

// Wait returns nil when the ticket's changes are durable, and an error if a try that began after the call
// fails or the disk stalls. The writer keeps trying either way.
func (t *Tier) Wait(ctx context.Context, ticket Ticket) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waiters++
	defer func() { t.waiters-- }()
	for began := t.rounds; t.saved < ticket.put || t.buried < ticket.kills || ticket.records && t.err != nil; {
		if t.err != nil && (t.failedRound > began || errors.Is(t.err, ErrStalled) || errors.Is(t.err, ErrClosed)) {
			return t.err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		progress := t.progress
		t.nudge()
		t.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		t.mu.Lock()
	}
	return nil
}

// Close commits what is queued and releases the directory. The caller makes no change during or after it.
func (t *Tier) Close() error {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.nudge()
	<-t.done

	t.mu.Lock()
	err := t.err
	t.log.Store(newLog(&t.mu, &t.cfg))
	t.setErr(errors.Join(ErrClosed, err))
	t.mu.Unlock()
	return errors.Join(err, t.release())
}
