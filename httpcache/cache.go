package httpcache

import (
	"context"
	"errors"
	"slices"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// A Cache holds a Transport's entries. [*readthrough.Cache] is one, and so is *fleet.Cache.
// Its methods are theirs. See [Transport.Cache] and [Options.OpenCache].
type Cache interface {
	Lookup(ctx context.Context, dst, key []byte) (readthrough.Result, error)
	Refresh(ctx context.Context, key []byte) (readthrough.Result, error)
	Peek(key []byte) (readthrough.Result, error)
	MaxValueBytes() int64

	SetEntry(ctx context.Context, key []byte, e readthrough.Entry) error
	Delete(ctx context.Context, keys ...[]byte) error
	DeletePrefix(ctx context.Context, prefix []byte) error
	Empty(ctx context.Context) error
	Sync(ctx context.Context) error

	Stats() readthrough.Stats
	TotalStats() readthrough.Stats
	Close() error
}

// Cache returns the cache under t: to purge many URLs with DeletePrefix or Empty, to Sync, or for package promstats.
// Its Close is t's. Only RoundTrip can load a response, so leave Lookup and Refresh to t.
//
// The keys of a URL start with the URL, such as "https://example.com/a?b", with its host in lower case and without
// a default port. In a Gateway they start with "a?b".
func (t *Transport) Cache() Cache { return purgeable{t.cache, t} }

// purgeable is the Cache that users get. Its invalidations wait for the disk, and free what depended on their keys.
type purgeable struct {
	Cache
	t *Transport
}

func (c purgeable) MaxValueBytes() int64 { return min(c.Cache.MaxValueBytes(), c.t.bodyLimit) }

func (c purgeable) SetEntry(ctx context.Context, key []byte, e readthrough.Entry) error {
	defer c.t.dependentsOf(key)()
	return c.confirm(ctx, c.Cache.SetEntry(ctx, key, e))
}

func (c purgeable) Delete(ctx context.Context, keys ...[]byte) error {
	free := c.t.dependentsOf(keys...)
	err := c.Cache.Delete(ctx, keys...)
	free()
	return c.confirm(ctx, err)
}

func (c purgeable) DeletePrefix(ctx context.Context, prefix []byte) error {
	return c.confirm(ctx, c.Cache.DeletePrefix(ctx, prefix))
}

func (c purgeable) Empty(ctx context.Context) error { return c.confirm(ctx, c.Cache.Empty(ctx)) }

func (c purgeable) Sync(ctx context.Context) error {
	c.t.chunks.Flush(ctx)
	return c.Cache.Sync(ctx)
}

func (c purgeable) Close() error { return c.t.Close() }

// confirm waits until a write that ended with err is on disk. A fleet's node has done so itself.
func (c purgeable) confirm(ctx context.Context, err error) error {
	if c.t.opts.AsyncInvalidation || c.t.opts.OpenCache != nil || errors.Is(err, readthrough.ErrClosed) {
		return err
	}
	return errors.Join(err, c.Cache.Sync(ctx))
}

// dependentsOf returns a function that frees the variants and chunks which can be reached only through keys.
// It is called once the keys are gone. That only makes room sooner than eviction would.
func (t *Transport) dependentsOf(keys ...[]byte) (free func()) {
	var variants [][]byte
	var bodies []stored.Chunks
	for _, key := range keys {
		moreVariants, moreBodies := stored.Dependents(t.local, string(key))
		variants, bodies = slices.Concat(variants, moreVariants), slices.Concat(bodies, moreBodies)
	}
	return func() {
		if len(variants) > 0 {
			_ = t.local.Delete(context.Background(), variants...) // what stays cannot be reached
		}
		for _, body := range bodies {
			t.chunks.Drop(body.ID, body.Size)
		}
	}
}

// evict removes an entry from this node, with what depends on it. It is no purge: a crash may undo it.
func (t *Transport) evict(key string) {
	free := t.dependentsOf([]byte(key))
	_ = t.local.Delete(context.Background(), []byte(key)) // it fails only once the cache is closed
	free()
}
