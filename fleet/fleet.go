// Package fleet lets many readthrough caches share loads and invalidations through Redis or Valkey.
//
//	hot ──▶ warm ──▶ Redis, shared ──▶ Store
//
// A local hit never touches the network. A miss looks in Redis; then one node loads while the others wait.
// A write on any node reaches every node, also one that is down at the time. Without Redis, reads go on
// from the local tiers and the Store. docs/fleet.md states exactly what is guaranteed.
//
// A node is one [Cache]. An event is one invalidation, and the log is the Redis stream of all events.
// A record is an entry as Redis holds it. A lease is one node's claim on the load of a key.
// A node's backlog is the invalidations that it has applied, but could not publish yet.
package fleet

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/nodelocal"
	"github.com/readthrough/readthrough/internal/testhook"
)

// ErrUnpublished means that a write took effect on this node, but may not have reached the others.
// The node publishes it as soon as it can, even after a restart.
var ErrUnpublished = errors.New("fleet: write is not published")

// A Cache is one node of a fleet. It has the methods of [readthrough.Cache], and is safe for concurrent use.
type Cache struct {
	// Design: one Redis stream, the log, orders all writes of the fleet, and everything else follows from it.
	//
	//   - A write is one atomic append. Every node, the writer too, applies events in the log's order,
	//     so all end in the same state.
	//   - A record carries the position in the log that its loader had applied before it asked the Store.
	//     A reader accepts the record only if no later event covers the key. Writes therefore never have to find
	//     records, whatever their slot, and a record that is late, or that a failover brings back, does no harm.
	//   - An event enters the history before it reaches the local cache, where it overtakes the loads in flight.
	//     So a load is either overtaken, or sees the event.
	//
	// The price is that one server sends every event to every node, and that each node remembers StreamLength events.
	//
	// Locks: backlogTurn and stateFile.turn are never held together. mu comes after either, and is never held
	// during a call to Redis, to local or to the disk.

	local  *readthrough.Cache
	store  readthrough.Store // the user's; may be nil
	opts   readthrough.Options
	cfg    Config
	policy lifetime.Policy
	hooks  testhook.Hooks
	log    *slog.Logger
	file   stateFile

	conn     atomic.Pointer[connection] // nil until Config.Connect succeeds
	scripts  scripts
	warnings warnings

	sharingPaused atomic.Bool   // a server with records does not answer
	redisFull     atomic.Bool   // Redis had no room for the last record
	recordSlots   chan struct{} // holds a token for each record on its way to Redis
	backlogTurn   chan struct{} // holds a token while the backlog is being published
	backlogAdded  chan struct{} // wakes the goroutine that publishes it

	ctx       context.Context // ends at Close
	stop      context.CancelFunc
	tasks     sync.WaitGroup // goroutines, and writes in progress
	closeOnce sync.Once

	mu          sync.Mutex // guards the rest
	closed      bool
	link        linkState
	head        position  // the log's end, when last seen
	applied     position  // local reflects every event up to here
	lastContact time.Time // when applied was last known to be the log's end
	trustedAt   time.Time // local has missed no event from before then: lastContact, or a later drop of all entries
	unlimitedAt time.Time // when Redis last said that records cannot take the log's room
	history     history
	awaited     map[uint64]*pendingWrite // this node's events, by tag, until they come back
	refreshing  map[string]int           // how many calls of Refresh are under way, by key; its loads accept no record
	backlog     backlog
	counters    LinkStats
}

// Open opens the cache in dir, which it creates if need be, and joins the fleet that cfg names.
// store and opts are as for [readthrough.Open], and either may be nil.
//
// It returns once it has replayed the writes that the node missed. If Redis does not answer, Open succeeds all
// the same, and the node joins when it can. What dir held before it first joined is dropped.
func Open(dir string, store readthrough.Store, opts *readthrough.Options, cfg Config) (*Cache, error) {
	return open(dir, store, opts, cfg, testhook.From(store))
}

func open(dir string, store readthrough.Store, opts *readthrough.Options, cfg Config, hooks testhook.Hooks) (*Cache, error) {
	c := &Cache{
		store:        store,
		hooks:        hooks,
		scripts:      newScripts(),
		recordSlots:  make(chan struct{}, maxRecordsInFlight),
		backlogTurn:  make(chan struct{}, 1),
		backlogAdded: make(chan struct{}, 1),
		awaited:      make(map[uint64]*pendingWrite),
		refreshing:   make(map[string]int),
	}
	if err := c.configure(opts, cfg); err != nil {
		return nil, err
	}
	c.ctx, c.stop = context.WithCancel(context.Background())

	localOpts := c.opts
	localOpts.AsyncInvalidation = true // the follower must not wait for the disk at each event
	localOpts.TTLJitter = 0            // an entry's jitter is drawn once for the fleet
	local, err := readthrough.Open(dir, c.source(), &localOpts)
	if err != nil {
		return nil, err
	}
	c.local = local
	if err := c.restore(dir); err != nil {
		return nil, errors.Join(err, c.local.Close())
	}
	if store, ok := store.(nodelocal.Store); ok {
		store.UseLocal(c.local)
	}

	f := &follower{Cache: c, opening: true, opened: make(chan struct{})}
	c.tasks.Go(f.run)
	<-f.opened
	if c.cfg.MaxOffline > 0 {
		next := c.enforceMaxOffline() // before the first read
		c.tasks.Go(func() {
			for sleep(c.ctx, next) {
				next = c.enforceMaxOffline()
			}
		})
	}
	c.tasks.Go(c.keepPublishingBacklog)
	c.tasks.Go(c.keepSaving)
	return c, nil
}

// Close saves the node's position and closes the local cache. It closes a client that [Config.Connect] made,
// and leaves [Config.Client] open. A second Close does nothing.
func (c *Cache) Close() error {
	var err error
	c.closeOnce.Do(func() {
		c.mu.Lock()
		c.closed = true
		c.mu.Unlock()
		c.stop()
		c.tasks.Wait()
		saveErr := c.save(context.Background())
		err = errors.Join(saveErr, c.local.Close())
		conn := c.conn.Load()
		if conn != nil && c.cfg.Connect != nil {
			conn.client.Close()
		}
	})
	return err
}

// beginTask adds a task for Close to wait for. It reports false if Close has begun.
func (c *Cache) beginTask() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return false
	}
	c.tasks.Add(1)
	return true
}

// spawn runs fn on a goroutine that Close waits for. If Close has begun, it reports false and does not run fn.
func (c *Cache) spawn(fn func()) bool {
	if !c.beginTask() {
		return false
	}
	go func() {
		defer c.tasks.Done()
		fn()
	}()
	return true
}

// sleep waits for d, and reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
