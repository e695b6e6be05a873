package readthrough

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough/internal/flight"
	"github.com/readthrough/readthrough/internal/keycheck"
	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/processor"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Errors may come wrapped with more detail: test for them with [errors.Is].
var (
	// ErrNoKey means that a key was empty.
	ErrNoKey = keycheck.ErrEmpty

	// ErrKeyTooLarge means that a key was longer than [MaxKeyBytes].
	ErrKeyTooLarge = keycheck.ErrTooLarge

	// ErrValueTooLarge means that a write was over [Options.MaxValueBytes] or [MaxMetadataBytes].
	// The key's old value is gone all the same.
	ErrValueTooLarge = errors.New("readthrough: value too large")

	// ErrNoValue means that a Store returned neither a value nor an error, or that a write had a nil value.
	// An empty value that is not nil is a value.
	ErrNoValue = errors.New("readthrough: no value")

	// ErrNotFound means that the key is absent. A Store returns it to say so.
	ErrNotFound = errors.New("readthrough: not found")

	// ErrLocked means that another Cache, in this process or another, has the directory open.
	ErrLocked = tiers.ErrLocked

	// ErrClosed means that the Cache has been closed.
	ErrClosed = tiers.ErrClosed
)

// A Cache is an open directory with a Store behind it. Its methods are safe for concurrent use.
type Cache struct {
	// The Cache chooses between a hit, a stale answer and a load, and has no lock for that. tiers holds the entries,
	// and flights decides who waits for which load. Each has a lock of its own, and neither knows the other.
	// They meet in storeAnswer.
	tiers   *tiers.Tiers
	flights *flight.Group[answer]
	clock   *lifetime.Clock

	store       Store       // may be nil
	loader      Loader      // the Store, if it is one
	batchLoader BatchLoader // likewise

	lifetimes     lifetime.Policy
	capacity      int64
	maxValueBytes int64
	maxLoads      int

	closed    atomic.Bool
	closeOnce sync.Once

	buffers  bufferPools
	counters counters
}

// Get returns key's value, from the cache or else from the Store. The slice is the caller's own.
//
// If ctx ends, Get returns at once. A load that has reached the Store runs on, for the other callers and for a retry.
// One that is still waiting for its turn under [Options.MaxLoads] is dropped when its last caller leaves.
func (c *Cache) Get(ctx context.Context, key []byte) ([]byte, error) {
	value, err := c.read(ctx, []byte{}, key, readOptions{})
	if err != nil {
		return nil, err
	}
	return value, nil
}

// AppendValue appends key's value to dst, from the cache or else from the Store. With an error it returns dst.
// If ctx ends, it returns at once, as [Cache.Get] does.
//
// A hit allocates nothing if dst has room. All of that room may be written to, so key must not lie in it.
func (c *Cache) AppendValue(ctx context.Context, dst, key []byte) ([]byte, error) {
	// A fresh hot hit is answered here, in so few instructions that the CPU can start on the next read's cache misses
	// while it waits for this one's. All else, a bad key and a closed cache too, is left to read.
	var stamp [lifetime.MaxStampBytes]byte
	room := dst[len(dst):cap(dst)]
	n, found := c.tiers.ReadHot(key, room, &stamp)
	if !found || n > len(room) || !lifetime.IsFreshValue(&stamp, c.clock) {
		return c.read(ctx, dst, key, readOptions{skipHot: !found})
	}
	id := processor.ID()
	c.counters.of(id).countHotHit(n)
	c.tiers.RecordUse(id, key)
	return dst[:len(dst)+n], nil
}

// Lookup reads key, from the cache or else from the Store, and also tells what answered and the entry's age, lifetime
// and metadata. The Result's Value is dst with the value appended; key must not lie in dst's spare room.
// With [ErrNotFound] the Result describes the absence. If ctx ends, Lookup returns at once, as [Cache.Get] does.
func (c *Cache) Lookup(ctx context.Context, dst, key []byte) (Result, error) {
	var result Result
	value, err := c.read(ctx, nonNil(dst), key, readOptions{details: &result})
	if err == nil {
		result.Value = value
	}
	return result, err
}

// readOptions are what the ways to read differ in.
type readOptions struct {
	grow    tiers.GrowFunc // if not nil, it supplies the memory for a value that dst has no room for
	details *Result        // if not nil, it gets all but the Value
	skipHot bool           // the caller has just missed in the hot tier
}

// read is every read of one key. It returns dst with the value appended.
func (c *Cache) read(ctx context.Context, dst, key []byte, opts readOptions) ([]byte, error) {
	if err := c.check(key); err != nil {
		return dst, err
	}

	var entry tiers.Info
	value, verdict := c.findUsable(&entry, dst, key, opts)
	switch verdict {
	case freshHit, fallbackHit:
		return c.answerHit(&entry, verdict, value, opts)
	case staleHit:
		if c.store != nil {
			c.flights.RefreshLater(ctx, key)
		}
		return c.answerHit(&entry, verdict, value, opts)
	}

	if c.store == nil {
		return dst, c.absent()
	}
	loaded := c.flights.Wait(ctx, c.flights.Join(ctx, key))
	return c.answerMiss(ctx, &loaded, dst, key, opts)
}

// A verdict says how a read is answered.
type verdict uint8

const (
	miss        verdict = iota // by a load, which the read waits for
	freshHit                   // by the entry
	staleHit                   // by the entry, within StaleWhileRevalidate, and a refresh runs behind it
	fallbackHit                // by the entry, within StaleIfError, as its last load has failed and no retry is due
)

// judge returns how a read of key is answered, given what the tiers have.
func (c *Cache) judge(entry *tiers.Info, key []byte) verdict {
	switch c.stateOf(entry) {
	case lifetime.Fresh:
		return freshHit
	case lifetime.Stale:
		return staleHit
	case lifetime.Fallback:
		if c.flights.IsBackingOff(key) {
			return fallbackHit
		}
	}
	return miss
}

// findUsable looks for key in the tiers, and counts the read as a hit or a miss. It sets entry.
// For a hit it returns dst with the value appended.
func (c *Cache) findUsable(entry *tiers.Info, dst, key []byte, opts readOptions) ([]byte, verdict) {
	value := c.tiers.Find(entry, dst, key, tiers.FindOptions{
		Grow:     opts.grow,
		Metadata: opts.details != nil,
		Promote:  true,
		SkipHot:  opts.skipHot,
	})
	verdict := c.judge(entry, key)
	id := processor.ID()
	counts := c.counters.of(id)
	if verdict == miss {
		counts.misses.Add(1)
		return dst, miss
	}
	counts.countHit(entry.Tier, entry.ValueLen)
	if verdict != freshHit {
		counts.stale.Add(1)
	}
	c.tiers.RecordUse(id, key)
	return value, verdict
}

// answerHit returns the result of a read that the tiers answer: value, or ErrNotFound for a cached absence.
func (c *Cache) answerHit(entry *tiers.Info, verdict verdict, value []byte, opts readOptions) ([]byte, error) {
	if opts.details != nil {
		*opts.details = c.describe(answerOf(entry))
		opts.details.Stale = verdict != freshHit
	}
	if entry.Stamp.NotFound {
		return value, ErrNotFound
	}
	return value, nil
}

// answerMiss returns the result of a read that has waited for a load.
func (c *Cache) answerMiss(ctx context.Context, loaded *flight.Result[answer], dst, key []byte, opts readOptions) ([]byte, error) {
	if loaded.Err != nil && !errors.Is(loaded.Err, ErrNotFound) {
		return c.answerFailure(ctx, loaded, dst, key, opts)
	}
	a := &loaded.Answer
	if opts.details != nil {
		c.describeLoad(opts.details, loaded)
	}
	if loaded.Err != nil {
		return dst, loaded.Err
	}
	c.counters.of(processor.ID()).bytes.Add(int64(len(a.value)))
	if !loaded.Shared && cap(dst) == 0 {
		return a.value, nil // nobody else has this copy
	}
	return append(tiers.MakeRoom(dst, len(a.value), opts.grow), a.value...), nil
}

// answerFailure returns the result of a read whose load has failed, or has outlasted the read's deadline:
// a value that is within StaleIfError, or else the error.
func (c *Cache) answerFailure(ctx context.Context, loaded *flight.Result[answer], dst, key []byte, opts readOptions) ([]byte, error) {
	if errors.Is(ctx.Err(), context.Canceled) {
		return dst, loaded.Err
	}
	// The tiers are asked again, as the entry may have been invalidated or have expired while the load ran.
	var entry tiers.Info
	value := c.tiers.Find(&entry, dst, key, tiers.FindOptions{Grow: opts.grow, Metadata: opts.details != nil})
	state := c.stateOf(&entry)
	if !entry.HasValue() || state == lifetime.Expired {
		return dst, loaded.Err
	}

	id := processor.ID()
	c.counters.of(id).bytes.Add(int64(entry.ValueLen))
	if state != lifetime.Fresh {
		c.counters.of(id).stale.Add(1)
	}
	c.tiers.RecordUse(id, key)
	if opts.details != nil {
		*opts.details = c.describe(answerOf(&entry))
		opts.details.Stale = state != lifetime.Fresh
		opts.details.Collapsed = loaded.Collapsed
	}
	return value, nil
}

// GetMany reads up to [MaxBatchKeys] keys, from the cache or else from the Store. Each key gets its own result and its
// own error, which is [ErrNotFound] for an absence, so both slices are as long as keys.
//
// The misses go to the Store in one call if it is a [BatchLoader], and otherwise to single loads side by side.
// The keys that are served stale are refreshed likewise, in the background. A key that is being loaded already is
// not loaded again.
func (c *Cache) GetMany(ctx context.Context, keys ...[]byte) ([]Result, []error) {
	results, errs := make([]Result, len(keys)), make([]error, len(keys))
	if len(keys) > MaxBatchKeys {
		err := errTooManyKeys(len(keys))
		for i := range errs {
			errs[i] = err
		}
		return results, errs
	}
	finish := func(i int, value []byte, err error) {
		errs[i] = err
		if err == nil {
			results[i].Value = value
		}
	}

	var stale, missed [][]byte
	var positions []int // of the missed keys
	for i, key := range keys {
		errs[i] = c.check(key)
		if errs[i] != nil {
			continue
		}
		var entry tiers.Info
		opts := readOptions{details: &results[i]}
		value, verdict := c.findUsable(&entry, []byte{}, key, opts)
		if verdict == staleHit {
			stale = append(stale, key)
		}
		switch {
		case verdict != miss:
			value, err := c.answerHit(&entry, verdict, value, opts)
			finish(i, value, err)
		case c.store == nil:
			errs[i] = c.absent()
		default:
			missed = append(missed, key)
			positions = append(positions, i)
		}
	}

	if len(stale) > 0 && c.store != nil {
		c.flights.RefreshAll(ctx, stale)
	}
	c.loadAll(ctx, missed, func(n int, loaded *flight.Result[answer]) {
		i := positions[n]
		value, err := c.answerMiss(ctx, loaded, []byte{}, keys[i], readOptions{details: &results[i]})
		finish(i, value, err)
	})
	return results, errs
}

func errTooManyKeys(keys int) error {
	return fmt.Errorf("readthrough: GetMany of %d keys, and the limit is %d", keys, MaxBatchKeys)
}

// loadAll loads keys, and calls done with the index and the result of each, from several goroutines at once.
func (c *Cache) loadAll(ctx context.Context, keys [][]byte, done func(int, *flight.Result[answer])) {
	// Single loads start as slots come free, so that none spends its timeout waiting behind the others.
	ticket := func(i int) flight.Ticket[answer] { return c.flights.Join(ctx, keys[i]) }
	if c.batchLoader != nil && len(keys) > 0 {
		tickets := c.flights.JoinBatch(ctx, keys)
		ticket = func(i int) flight.Ticket[answer] { return tickets[i] }
	}
	var group errgroup.Group
	group.SetLimit(c.maxLoads)
	for i := range keys {
		group.Go(func() error {
			loaded := c.flights.Wait(ctx, ticket(i))
			done(i, &loaded)
			return nil
		})
	}
	_ = group.Wait() // each key has its own error
}

// stateOf returns what an entry is good for now. One that was not found is Expired.
func (c *Cache) stateOf(entry *tiers.Info) lifetime.State {
	if !entry.Found() {
		return lifetime.Expired
	}
	return entry.Stamp.State(c.clock)
}

// describe returns all of a Result but its Value.
func (c *Cache) describe(a answer) Result {
	lifetimes := a.stamp.Durations()
	return Result{
		Entry: Entry{
			Metadata:             a.metadata,
			Age:                  a.stamp.Age(c.clock.Now()),
			TTL:                  lifetimes.TTL,
			StaleWhileRevalidate: lifetimes.StaleWhileRevalidate,
			StaleIfError:         lifetimes.StaleIfError,
		},
		Source: a.source,
		Stale:  a.stale,
	}
}

// describeLoad sets all of result but its Value, if the load has given a value or an absence.
func (c *Cache) describeLoad(result *Result, loaded *flight.Result[answer]) {
	if loaded.Answer.source == 0 {
		return
	}
	*result = c.describe(loaded.Answer)
	result.Metadata = bytes.Clone(result.Metadata)
	result.Collapsed = loaded.Collapsed
}

// check returns why a call on key cannot go ahead, if it cannot.
func (c *Cache) check(key []byte) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return keycheck.Check(key)
}

// absent returns the error for a key that the tiers do not have. Once Close has begun, that says nothing of the key.
func (c *Cache) absent() error {
	if c.closed.Load() {
		return ErrClosed
	}
	return ErrNotFound
}

// nonNil keeps an empty value apart from no value.
func nonNil(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}
