// Package readthrough is a persistent read-through cache.
//
// Wrap something slow as a [Store], [Open] a directory, and read with [Cache.Get], [Cache.GetBuffer] or
// [Cache.AppendValue]:
//
//	cache, err := readthrough.Open(dir, readthrough.StoreFunc(fetch), nil)
//	if err != nil {
//		return err
//	}
//	defer cache.Close()
//	value, err := cache.Get(ctx, []byte("key"))
//
// A read tries memory, then the disk, and then the Store, once per key however many ask. The cache still has its entries
// after a restart or a crash, and never serves what [Cache.Set] or [Cache.Delete] has invalidated.
// [Typed] wraps a cache for keys and values of your own types.
//
// # Terms
//
//   - The hot tier is in memory, outside the Go heap. It has copies of the entries that were used last.
//   - The warm tier is on disk. It has every entry, and its size is the cache's capacity.
//     An [Algorithm] chooses what to evict from it.
//   - A load asks the Store for a key. The reads that miss the key meanwhile wait for the same load.
//   - An entry is fresh until its TTL ends, and stale after that. [Options] can allow a stale value to be served
//     for a while. A refresh is a load of a key that still has a value in the cache.
//   - An absence is the Store's answer that a key does not exist: [ErrNotFound]. It can be cached like a value.
//   - An invalidation is a call of Set, SetEntry, Delete, DeletePrefix or Empty. Once it has returned nil, no read gets
//     the older value. It changes only the cache, never the Store.
//   - A commit writes the changes that have queued up to the disk, and syncs it. The disk is sick while commits fail
//     or take over 2 s. The cache then keeps new entries in memory only.
//
// # Keys and values
//
// A key is any 1 to [MaxKeyBytes] bytes. A value may be empty, but not nil. No call keeps its arguments,
// and what a call returns belongs to the caller.
package readthrough
