package fleet

import (
	"context"
	"errors"
	"iter"

	"github.com/readthrough/readthrough"
)

// Get returns a copy of key's value: from this node, or else from Redis, or else from the Store, which one node
// asks for all. An absent key is [readthrough.ErrNotFound].
func (c *Cache) Get(ctx context.Context, key []byte) ([]byte, error) { return c.local.Get(ctx, key) }

// GetBuffer returns key's value in a pooled buffer, which the caller closes.
// It looks in this node, then in Redis, and then asks the Store.
func (c *Cache) GetBuffer(ctx context.Context, key []byte) (b *readthrough.Buffer, err error) {
	// Only in this form is it small enough to be inlined, which lets the Buffer live on the caller's stack.
	b, err = c.local.GetBuffer(ctx, key)
	return
}

// AppendValue appends key's value to dst, or returns dst with an error. It looks in this node, then in Redis, and then
// asks the Store. A local hit allocates nothing if dst has room. All of that room may be written to, so key must not lie in it.
func (c *Cache) AppendValue(ctx context.Context, dst, key []byte) ([]byte, error) {
	return c.local.AppendValue(ctx, dst, key)
}

// Lookup appends key's value to dst, and returns it with the entry's age, lifetimes and metadata. It looks in this node,
// then in Redis, and then asks the Store. The Result's source is [readthrough.FromStore] for both of the last two.
func (c *Cache) Lookup(ctx context.Context, dst, key []byte) (readthrough.Result, error) {
	return c.local.Lookup(ctx, dst, key)
}

// GetMany reads several keys, and returns their results and errors in the order of the keys, as
// [readthrough.Cache.GetMany] describes. A [readthrough.BatchLoader] gets those that neither this node nor Redis has,
// and that no other node is loading.
func (c *Cache) GetMany(ctx context.Context, keys ...[]byte) ([]readthrough.Result, []error) {
	return c.local.GetMany(ctx, keys...)
}

// Refresh asks the Store for key now, whatever this node or Redis holds, and returns and caches the answer.
// If the load fails, Refresh returns the error and this node keeps the old value.
//
// The answer takes the place of the record in Redis, but a Refresh is no invalidation: the other nodes keep what they hold.
// To change a key on every node, use [Cache.Delete] or [Cache.Set].
func (c *Cache) Refresh(ctx context.Context, key []byte) (readthrough.Result, error) {
	if c.store == nil {
		return readthrough.Result{}, errors.New("fleet: Refresh needs a Store, and the node has none")
	}
	// The mark is on the key and not on ctx, because the local cache may answer with a load that another read has started.
	name := string(key)
	c.mu.Lock()
	c.refreshing[name]++
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.refreshing[name]--
		if c.refreshing[name] == 0 {
			delete(c.refreshing, name)
		}
	}()
	return c.local.Refresh(ctx, key)
}

// Peek returns the entry that this node holds for key, or [readthrough.ErrNotFound].
// It asks neither Redis nor the Store, and does not count as a use.
func (c *Cache) Peek(key []byte) (readthrough.Result, error) { return c.local.Peek(key) }

// Contains reports whether this node holds a value for key. It asks neither Redis nor the Store.
func (c *Cache) Contains(key []byte) bool { return c.local.Contains(key) }

// Keys yields the keys that this node holds. It does not list those in Redis.
func (c *Cache) Keys() iter.Seq[readthrough.KeyInfo] { return c.local.Keys() }

// MaxValueBytes returns the length of the longest value that this node caches.
func (c *Cache) MaxValueBytes() int64 { return c.local.MaxValueBytes() }
