// Package object caches objects of any size, and reads them by range: tables, archives, video, model weights.
//
//	r, err := cache.Open(ctx, "tables/2026/part-17.parquet")
//	archive, err := zip.NewReader(r, r.Info().Size)
//
// Only what is read is fetched from the [Source], in chunks, once however many ask. Reads in sequence are read ahead.
// A [Reader] never mixes two versions of an object, and all Readers together keep to one budget of memory.
// The chunks are the entries of a [readthrough.Cache], so they are there after a restart or a crash.
package object

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
	"github.com/readthrough/readthrough/internal/nodelocal"
)

// Limits on what a call and a Source may give.
const (
	MaxNameBytes    = 32000 // the longest name
	MaxVersionBytes = 4096  // the longest [Info.Version]
)

// ErrChanged means that the version which a Reader began on is gone from the Source, and that a part of it is not cached.
// The next [Cache.Open] gets the new version.
var ErrChanged = chunks.ErrChanged

// A Cache is an open directory with a Source behind it. Its methods are safe for concurrent use.
//
// Each object has one small entry, its head, which carries its lifetime and the random ID under which its chunks are
// kept. To remove the head is to remove the object, however large: no later head has that ID.
type Cache struct {
	source Source
	opts   Options

	local  *readthrough.Cache // has AsyncInvalidation, so that a chunk does not wait for the disk
	node   nodelocal.Node     // for what must reach a whole fleet; without one it is local
	chunks *chunks.Store

	requests atomic.Int64 // the calls of the Source that chunks does not count
	unsteady nameSet      // the objects whose next load is to be one plain download
}

// Open opens the cache in dir, and creates it if need be. opts may be nil. The directory is as for [readthrough.Open].
// To run on a fleet, use OpenObjects in package fleet.
func Open(dir string, source Source, opts *Options) (*Cache, error) {
	if source == nil {
		return nil, errors.New("object: the Source is nil")
	}
	c := &Cache{source: source}
	if opts != nil {
		c.opts = *opts
	}
	chunkConfig, err := c.opts.chunkConfig()
	if err != nil {
		return nil, err
	}
	if err := c.openEntries(dir); err != nil {
		return nil, err
	}
	if c.chunks, err = chunks.New(c.local, chunkConfig); err != nil {
		return nil, errors.Join(fmt.Errorf("object: Options.%w", err), c.node.Close())
	}
	return c, nil
}

// openEntries opens the cache that holds the heads and the chunks.
func (c *Cache) openEntries(dir string) (err error) {
	opts := c.opts.entryOptions()
	if member, ok := c.source.(fleetMember); ok {
		c.source = member.Unwrap()
		c.node, err = member.Join(dir, loader{c}, &opts)
		return err
	}
	opts.AsyncInvalidation = true
	c.local, err = readthrough.Open(dir, loader{c}, &opts)
	c.node = syncingNode{c.local, c.opts.AsyncInvalidation}
	return err
}

// A fleetMember is how package fleet passes a Source to Open. No type outside this module can be one.
type fleetMember interface {
	Unwrap() Source
	Join(dir string, store readthrough.Store, opts *readthrough.Options) (nodelocal.Node, error)
}

// A syncingNode is a cache with AsyncInvalidation, whose Delete waits for the disk unless async is set.
type syncingNode struct {
	*readthrough.Cache
	async bool
}

func (n syncingNode) Delete(ctx context.Context, keys ...[]byte) error {
	if err := n.Cache.Delete(ctx, keys...); err != nil || n.async {
		return err
	}
	return n.Sync(ctx)
}

// Open returns a Reader of the object's present version, which the caller closes. ctx governs the Reader's reads too,
// and its end closes the Reader. An absent object is [readthrough.ErrNotFound].
//
// An object that is cached and fresh costs no request. For any other, Open asks the Source for the first chunk,
// and returns as soon as the answer begins.
func (c *Cache) Open(ctx context.Context, name string) (*Reader, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	const attempts = 3
	var err error
	for range attempts {
		var r *Reader
		r, err = c.open(ctx, name)
		if err == nil {
			return r, nil
		}
		if !errors.Is(err, chunks.ErrIncomplete) && !errors.Is(err, errBadHead) {
			break
		}
	}
	return nil, fmt.Errorf("object: open %.200q: %w", name, err)
}

// open makes one attempt. If the cached head is of no use, it removes it for the next.
func (c *Cache) open(ctx context.Context, name string) (*Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	result, err := c.local.Lookup(ctx, nil, headKey(name))
	if err != nil {
		return nil, err
	}
	h, err := parseHead(result.Value)
	if err != nil {
		_ = c.local.Delete(ctx, headKey(name)) // it is hidden whatever the error
		return nil, err
	}
	body, err := c.chunks.Open(ctx, c.body(name, h))
	if errors.Is(err, chunks.ErrIncomplete) {
		c.forget(name, h)
	}
	if err != nil {
		return nil, err
	}

	info := h.info
	info.setLifetime(&result.Entry)
	if info.Size, err = body.WaitSize(c.opts.capacity() / 2); err != nil {
		c.forget(name, h)
		body.Close()
		return nil, err
	}
	return &Reader{name: name, info: info, body: body}, nil
}

// Delete removes objects from the cache, in one commit and in a time that does not depend on their size.
// If any name is invalid, it removes none.
//
// It is as final as [readthrough.Cache.Delete]: no Open that begins after it returns gets a byte that was cached before,
// even after a crash. A Reader that is open stays on its version, and what was being read ahead for it is dropped.
func (c *Cache) Delete(ctx context.Context, names ...string) error {
	keys := make([][]byte, len(names))
	for i, name := range names {
		if err := checkName(name); err != nil {
			return err
		}
		keys[i] = headKey(name)
	}
	var deleted []head
	for _, name := range names {
		if h, ok := c.cachedHead(name); ok {
			deleted = append(deleted, h)
		}
	}
	err := c.node.Delete(ctx, keys...)
	for _, h := range deleted {
		c.chunks.Drop(h.id, h.info.Size)
	}
	return err
}

// Sync returns when all that is cached so far, and every Delete so far, is on disk.
// It first waits, for up to a second, for the rest of any chunk of which a read has had a part.
func (c *Cache) Sync(ctx context.Context) error {
	c.chunks.Flush(ctx)
	return c.node.Sync(ctx)
}

// Close ends the downloads, saves what is cached, and closes the Source if it has a Close method.
// Open Readers fail from then on with [readthrough.ErrClosed]. A second call returns nil.
func (c *Cache) Close() error {
	c.chunks.Close()
	return c.node.Close()
}

func checkName(name string) error {
	switch {
	case name == "":
		return fmt.Errorf("object: the name is empty: %w", readthrough.ErrNoKey)
	case len(name) > MaxNameBytes:
		return fmt.Errorf("object: the name is too long, at %d bytes, and the limit is %d: %w", len(name), MaxNameBytes, readthrough.ErrKeyTooLarge)
	}
	return nil
}
