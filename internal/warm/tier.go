// Package warm is the disk tier: a log of packed blocks inside a bbolt file, with an index in memory.
//
// It keeps what it is told to keep, and knows nothing of eviction or lifetimes. A change shows at once, and one writer
// goroutine commits the changes in groups. docs/format.md has the layout, and package blockfile does the file's part.
//
// To follow a record, read in this order: log.go, where it is put; batch.go and writer.go, which commit it; read.go;
// journal.go and cleaner.go, for what happens after it is deleted; and load.go, which finds it again at Open.
package warm

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/readthrough/readthrough/internal/osfile"
)

const queueBytes = 16 << 20

// A Tier is an open directory. Its methods are safe for concurrent use.
//
// The log holds the content, and the Tier adds what outlives one file: the directory, the writer, the disk's health,
// and the counts that tell a caller when its change is durable.
//
// The lock order is a shard's pin, then mu, then a shard's mu. None but a pin is held over I/O,
// and mu is never held for work that grows with the number of records.
type Tier struct {
	cfg   Config
	log   atomic.Pointer[log]
	queue *semaphore.Weighted // room for fills that are not yet committed
	sick  atomic.Bool         // err != nil
	wake  chan struct{}       // tells the writer to look at what it has
	done  chan struct{}       // closed when the writer has ended

	readOnly error // why the directory cannot be written, if so; there is then no writer

	// These belong to Open, and then to the writer.
	dir       string // absolute
	marker    *marker
	access    osfile.Access // the owner and mode for a new data file
	dirSynced bool          // the data file's name is known to be on the disk
	clock     Clock         // as the last commit has it
	stored    *log          // the log whose file may be in the directory
	content   *content      // until Start

	mu sync.Mutex

	// Each of these pairs counts from Open. The first is what callers have done, and the second what is on the disk.
	queuedBytes, syncedBytes     int64 // of records
	queuedDeletes, syncedDeletes int64 // calls that deleted or replaced a record
	requiredDeletes              int64 // the most queuedDeletes that an invalidation relies on

	waiters      int
	rounds       int64 // the writer's tries so far
	failedRound  int64
	err          error         // why the disk is sick
	progress     chan struct{} // closed and replaced when any of the above changes for a waiter
	healthy      context.Context
	endHealthy   context.CancelFunc
	idle         bool // the writer is waiting for a change
	untouched    bool // the tier is Existing, and the caller has asked for no write so far
	closed       bool
	loggedDamage bool
	stats        Stats
}

// Stats are a tier's figures.
type Stats struct {
	Corruptions, FailedCommits, Stalls int64 // since Open
	QueuedBytes, DiskBytes             int64
	IndexBytes                         int64 // the heap that the index and the table of blocks take
	Moved                              int64 // records, since the tier was last empty
}

// Capacity returns the capacity in force.
func (t *Tier) Capacity() int64 { return t.cfg.Capacity }

// Healthy reports whether the disk takes writes.
func (t *Tier) Healthy() bool { return !t.sick.Load() }

// Stats returns the current figures.
func (t *Tier) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.log.Load()
	s := t.stats
	s.QueuedBytes = t.queuedBytes - t.syncedBytes
	s.IndexBytes = l.index.heapBytes() + l.blocks.heapBytes()
	s.Moved = l.cleaner.moved
	return s
}

// Len returns the number of records.
func (t *Tier) Len() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.log.Load().index.len()
}

// Has reports whether a record has key's hash. It reads no file.
func (t *Tier) Has(key []byte) bool { return t.log.Load().find(t.cfg.hash(key)).found() }

// Prefetch readies the index for a call on key that is soon to come.
func (t *Tier) Prefetch(key []byte) { t.log.Load().index.prefetch(t.cfg.hash(key)) }

// weight returns how much of the queue r takes. A larger record takes all of it.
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
	stop := context.AfterFunc(t.healthy, cancel)
	defer stop()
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
	replaced := l.put(l.streamFor(r), hash, r)
	if replaced {
		t.queuedDeletes++
	}
	waiting := t.queuedBytes - t.syncedBytes
	t.queuedBytes += weight(r)
	l.streams[fills].tail.upTo = t.queuedBytes // also for a record among the moves, which no batch of fills leaves out
	t.changed()
	if waiting < commitBytes && waiting+weight(r) >= commitBytes {
		t.nudge()
	}
}

// Delete removes key's record.
func (t *Tier) Delete(key []byte) {
	hash := t.cfg.hash(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.remove(hash)
}

// DeleteAll removes the records of keys. It is quicker than a Delete for each.
func (t *Tier) DeleteAll(keys [][]byte) {
	var hashes [2 * lookAhead]uint64
	for some := range slices.Chunk(keys, len(hashes)) {
		t.mu.Lock()
		index := &t.log.Load().index
		for i, key := range some {
			hashes[i] = t.cfg.hash(key)
			index.shard(hashes[i]).prefetch(hashes[i])
		}
		for _, hash := range hashes[:len(some)] {
			t.remove(hash)
		}
		t.mu.Unlock()
	}
}

// remove deletes the record of hash, if there is one. mu is held, here and in the next two methods.
func (t *Tier) remove(hash uint64) {
	if t.log.Load().remove(hash) {
		t.queuedDeletes++
		t.changed()
	}
}

// replaceLog removes every record. The writer then replaces the file.
func (t *Tier) replaceLog() {
	t.log.Store(newLog(&t.mu, &t.cfg))
	t.markSynced(t.queuedBytes)
	t.queuedDeletes++
	t.changed()
}

// changed tells the writer that there is something to commit.
func (t *Tier) changed() {
	t.log.Load().cleaner.changed = true
	t.untouched = false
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

// Empty removes every record.
func (t *Tier) Empty() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.replaceLog()
}

// SaveOrder queues the eviction order for the next Open, with notes that are opaque here.
func (t *Tier) SaveOrder(o Order, notes []byte) {
	packed := packOrder(o, notes)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.log.Load().setOrder(packed)
	t.changed()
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
	if t.readOnly != nil {
		err = nil // each call that needed a write has said so
	}
	return errors.Join(err, t.release())
}
