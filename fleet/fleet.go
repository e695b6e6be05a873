// Package fleet lets many readthrough caches share loads and invalidations through Redis or Valkey.
//
//	hot ──▶ warm ──▶ Redis, shared ──▶ Store
//
// A local hit never touches the network. A miss looks in Redis; then one node loads while the others wait.
// A write on any node reaches every node, also one that is down at the time. Without Redis, reads go on
// from the local tiers and the Store. docs/fleet.md states exactly what is guaranteed.
package fleet

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/nodelocal"
)

// ErrUnpublished means that a write took effect on this node, but may not have reached the others.
// The node publishes it as soon as it can, even after a restart.
var ErrUnpublished = errors.New("fleet: write is not published")

// A Cache is one node of a fleet. It has the methods of [readthrough.Cache], and is safe for concurrent use.
//
// One Redis Stream, the log, orders all writes of the fleet, and everything else follows from it:
//
//   - A write is one atomic append. Every node, the writer too, applies events in the log's order,
//     so all end in the same state.
//   - A shared record is stamped with the position that its loader had applied before it asked the Store.
//     A reader accepts the record only if no later event covers the key. Writes therefore never have to find
//     records, whatever their slot, and a record that is late, or that a failover brings back, does no harm.
//   - An event enters the history before it reaches the local cache, where it overtakes the loads in flight.
//     So a load is either overtaken, or sees the event.
type Cache struct {
	local *readthrough.Cache
	store readthrough.Store // the user's; may be nil
	opts  readthrough.Options
	cfg   Config
	log   *slog.Logger
	file  stateFile

	client   atomic.Pointer[rueidis.Client] // nil until Config.Connect succeeds
	scripts  scripts
	tripped  atomic.Bool   // a server with records does not answer
	fills    chan struct{} // a slot for each record on its way to Redis
	settling chan struct{} // held while the backlog is being published
	owing    chan struct{} // wakes the goroutine that does so

	ctx   context.Context // ends at Close
	stop  context.CancelFunc
	tasks sync.WaitGroup // goroutines, and writes in progress
	once  sync.Once      // of Close

	mu       sync.Mutex // never held across a call to Redis, to local or to the disk
	closed   bool
	link     linkState
	head     position  // the log's end, when last seen
	applied  position  // local reflects every event up to here
	contact  time.Time // when applied was last known to be the log's end
	trusted  time.Time // local has missed no event from before then: contact, or a later Empty
	history  history
	awaited  map[uint64]*write // this node's events, by tag, until they come back
	backlog  backlog
	counters LinkStats
}

// Open opens the cache in dir as [readthrough.Open] does, and joins the fleet that cfg names.
//
// It returns once it has replayed the writes that the node missed. If Redis does not answer, Open succeeds all
// the same, and the node joins when it can. What dir held before it first joined is dropped.
func Open(dir string, store readthrough.Store, opts *readthrough.Options, cfg Config) (*Cache, error) {
	c := &Cache{
		store:    store,
		scripts:  newScripts(),
		fills:    make(chan struct{}, maxFills),
		settling: make(chan struct{}, 1),
		owing:    make(chan struct{}, 1),
		awaited:  make(map[uint64]*write),
	}
	if err := c.configure(opts, cfg); err != nil {
		return nil, err
	}

	// The follower must not wait for the disk at each event, and an entry's jitter is drawn once for the fleet.
	localOpts := c.opts
	localOpts.AsyncInvalidation, localOpts.TTLJitter = true, 0
	var err error
	if c.local, err = readthrough.Open(dir, c.source(), &localOpts); err != nil {
		return nil, err
	}
	if err := c.restore(dir); err != nil {
		return nil, errors.Join(err, c.local.Close())
	}

	if store, ok := store.(nodelocal.Store); ok {
		store.UseLocal(c.local)
	}

	c.ctx, c.stop = context.WithCancel(context.Background())
	f := &follower{Cache: c, opened: make(chan struct{})}
	c.tasks.Go(f.run)
	<-f.opened
	if c.cfg.MaxOffline > 0 {
		left := c.limitTrust()
		c.tasks.Go(func() {
			for sleep(c.ctx, left) {
				left = c.limitTrust()
			}
		})
	}
	c.tasks.Go(c.keepSettled)
	c.tasks.Go(c.keepSaved)
	return c, nil
}

// Close saves the node's position and closes the local cache. It leaves [Config.Client] open.
func (c *Cache) Close() error {
	var err error
	c.once.Do(func() {
		c.mu.Lock()
		c.closed = true
		c.mu.Unlock()
		c.stop()
		c.tasks.Wait()
		err = errors.Join(c.save(context.Background()), c.local.Close())
		if client := c.client.Load(); client != nil && c.cfg.Connect != nil {
			(*client).Close()
		}
	})
	return err
}

// begin adds a task for Close to wait for, unless it is too late.
func (c *Cache) begin() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.tasks.Add(1)
	}
	return !c.closed
}

// spawn runs fn on a goroutine that Close waits for. It reports false if it is too late for that.
func (c *Cache) spawn(fn func()) bool {
	if !c.begin() {
		return false
	}
	go func() {
		defer c.tasks.Done()
		fn()
	}()
	return true
}

// Get is [readthrough.Cache.Get], with Redis before the Store.
func (c *Cache) Get(ctx context.Context, key []byte) ([]byte, error) { return c.local.Get(ctx, key) }

// GetBuffer is [readthrough.Cache.GetBuffer], with Redis before the Store.
func (c *Cache) GetBuffer(ctx context.Context, key []byte) (b *readthrough.Buffer, err error) {
	// Only in this form is it small enough to be inlined, which lets the Buffer live on the caller's stack.
	b, err = c.local.GetBuffer(ctx, key)
	return
}

// AppendValue is [readthrough.Cache.AppendValue], with Redis before the Store.
func (c *Cache) AppendValue(ctx context.Context, dst, key []byte) ([]byte, error) {
	return c.local.AppendValue(ctx, dst, key)
}

// Lookup is [readthrough.Cache.Lookup], with Redis before the Store. Both count as [readthrough.FromStore].
func (c *Cache) Lookup(ctx context.Context, dst, key []byte) (readthrough.Result, error) {
	return c.local.Lookup(ctx, dst, key)
}

// GetMany is [readthrough.Cache.GetMany], with Redis before the Store.
func (c *Cache) GetMany(ctx context.Context, keys ...[]byte) ([]readthrough.Result, []error) {
	return c.local.GetMany(ctx, keys...)
}

// Peek is [readthrough.Cache.Peek]. It looks at this node only.
func (c *Cache) Peek(key []byte) (readthrough.Result, error) { return c.local.Peek(key) }

// Contains is [readthrough.Cache.Contains]. It looks at this node only.
func (c *Cache) Contains(key []byte) bool { return c.local.Contains(key) }

// Keys is [readthrough.Cache.Keys]. It looks at this node only.
func (c *Cache) Keys() iter.Seq[readthrough.KeyInfo] { return c.local.Keys() }

// MaxValueBytes is [readthrough.Cache.MaxValueBytes].
func (c *Cache) MaxValueBytes() int64 { return c.local.MaxValueBytes() }
