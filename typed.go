package readthrough

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/singleflight"
)

// Typed reads and writes a cache with keys and values of the caller's types. Its methods are safe for concurrent use.
//
// A cached value that no longer decodes, as after a change to V, is deleted and loaded again, once in each read.
type Typed[K comparable, V any] struct {
	cache  ByteCache
	keys   Codec[K]
	values Codec[V]
	drops  singleflight.Group
}

// A ByteCache is what [Typed] needs of a cache. [*Cache] is one, and so is
// [github.com/readthrough/readthrough/fleet.Cache].
//
// If it also has the methods GetMany, Lookup or Refresh, with the signatures that Cache has, Typed uses them.
type ByteCache interface {
	Get(ctx context.Context, key []byte) ([]byte, error)
	Peek(key []byte) (Result, error)
	Set(ctx context.Context, key, value []byte) error
	Delete(ctx context.Context, keys ...[]byte) error
}

// The methods that a ByteCache may also have.
type (
	withGetMany interface {
		GetMany(ctx context.Context, keys ...[]byte) ([]Result, []error)
	}
	withLookup interface {
		Lookup(ctx context.Context, dst, key []byte) (Result, error)
	}
	withRefresh interface {
		Refresh(ctx context.Context, key []byte) (Result, error)
	}
)

// NewTyped wraps cache. Its Store must use the same encodings, as a [TypedStore] or a [TypedBatchStore] with the same codecs does.
func NewTyped[K comparable, V any](cache ByteCache, keys Codec[K], values Codec[V]) *Typed[K, V] {
	return &Typed[K, V]{cache: cache, keys: keys, values: values}
}

// Get returns key's value, from the cache or else from the Store. An absent key is [ErrNotFound].
func (t *Typed[K, V]) Get(ctx context.Context, key K) (V, error) {
	value, _, err := t.read(ctx, key, func(key []byte) (Result, error) { return t.get(ctx, key) })
	return value, err
}

func (t *Typed[K, V]) get(ctx context.Context, key []byte) (Result, error) {
	data, err := t.cache.Get(ctx, key)
	return Result{Entry: Entry{Value: data}}, err
}

// Lookup returns key's value, from the cache or else from the Store. The Result tells what answered, and has the entry's
// age, lifetimes, metadata and encoded value. With [ErrNotFound] it describes the absence.
// If the ByteCache has no Lookup, the error matches [errors.ErrUnsupported].
func (t *Typed[K, V]) Lookup(ctx context.Context, key K) (V, Result, error) {
	return t.read(ctx, key, func(key []byte) (Result, error) {
		cache, ok := t.cache.(withLookup)
		if !ok {
			return Result{}, t.lacks("Lookup")
		}
		return cache.Lookup(ctx, nil, key)
	})
}

// read decodes what readBytes returns for key. If that does not decode, it drops it and tries once more.
func (t *Typed[K, V]) read(ctx context.Context, key K, readBytes func(key []byte) (Result, error)) (V, Result, error) {
	var zero V
	k, err := t.encodeKey(key)
	if err != nil {
		return zero, Result{}, err
	}
	for retried := false; ; retried = true {
		result, err := readBytes(k)
		if err != nil {
			return zero, result, err
		}
		value, err := t.decode(result.Value)
		if err == nil {
			return value, result, nil
		}
		t.drop(ctx, k, result.Value)
		if retried {
			return zero, Result{}, err
		}
	}
}

// drop deletes key if it still has the bad value. Were each of many readers to delete it, each would overtake
// the load of the one before.
func (t *Typed[K, V]) drop(ctx context.Context, key, bad []byte) {
	_, _, _ = t.drops.Do(string(key), func() (any, error) { // the key is hidden even if Delete fails
		if !t.holds(key, bad) {
			return nil, nil
		}
		return nil, t.cache.Delete(ctx, key)
	})
}

func (t *Typed[K, V]) holds(key, value []byte) bool {
	result, err := t.cache.Peek(key)
	return err == nil && bytes.Equal(result.Value, value)
}

// GetMany returns the values of up to [MaxBatchKeys] keys, from the cache or else from the Store. The misses go to
// a [TypedBatchStore] or another [BatchLoader] in one call. A key that is absent is left out of the map, and is no error.
//
// If some keys fail, the map still has the others. The error then says how many failed, and wraps the error of the first.
func (t *Typed[K, V]) GetMany(ctx context.Context, keys ...K) (map[K]V, error) {
	if len(keys) > MaxBatchKeys {
		return nil, errTooManyKeys(len(keys))
	}
	errs := make([]error, len(keys))
	encoded := make([][]byte, len(keys))
	var unanswered []int // positions in keys
	for i, key := range keys {
		encoded[i], errs[i] = t.encodeKey(key)
		if errs[i] == nil {
			unanswered = append(unanswered, i)
		}
	}

	values := make(map[K]V, len(keys))
	for try := 0; try < 2 && len(unanswered) > 0; try++ {
		batch := make([][]byte, len(unanswered))
		for n, i := range unanswered {
			batch[n] = encoded[i]
		}
		results, readErrs := t.getMany(ctx, batch)

		var undecoded []int
		var toDrop [][]byte
		for n, i := range unanswered {
			errs[i] = readErrs[n]
			if errs[i] != nil {
				continue
			}
			value, err := t.decode(results[n].Value)
			if err == nil {
				values[keys[i]] = value
				continue
			}
			errs[i] = err
			undecoded = append(undecoded, i)
			if t.holds(encoded[i], results[n].Value) {
				toDrop = append(toDrop, encoded[i])
			}
		}
		if len(toDrop) > 0 {
			_ = t.cache.Delete(ctx, toDrop...) // the keys are hidden even if it fails
		}
		unanswered = undecoded
	}
	return values, summarize(keys, errs)
}

// getMany reads keys in one call, or one by one if the ByteCache has no GetMany.
func (t *Typed[K, V]) getMany(ctx context.Context, keys [][]byte) ([]Result, []error) {
	if cache, ok := t.cache.(withGetMany); ok {
		return cache.GetMany(ctx, keys...)
	}
	results, errs := make([]Result, len(keys)), make([]error, len(keys))
	for i, key := range keys {
		results[i], errs[i] = t.get(ctx, key)
	}
	return results, errs
}

// summarize returns one error for the keys that have failed, or nil. An absent key has not failed.
func summarize[K comparable](keys []K, errs []error) error {
	var failed []int
	for i, err := range errs {
		if err != nil && !errors.Is(err, ErrNotFound) {
			failed = append(failed, i)
		}
	}
	if len(failed) == 0 {
		return nil
	}
	first := failed[0]
	return fmt.Errorf("readthrough: %d of %d keys failed, the first being %.100q: %w", len(failed), len(keys), fmt.Sprint(keys[first]), errs[first])
}

// Refresh asks the Store for key now, and returns and caches the answer. If the load fails, the old value stays.
// See [Cache.Refresh]. If the ByteCache has no Refresh, the error matches [errors.ErrUnsupported].
func (t *Typed[K, V]) Refresh(ctx context.Context, key K) (V, error) {
	var zero V
	cache, ok := t.cache.(withRefresh)
	if !ok {
		return zero, t.lacks("Refresh")
	}
	k, err := t.encodeKey(key)
	if err != nil {
		return zero, err
	}
	result, err := cache.Refresh(ctx, k)
	if err != nil {
		return zero, err
	}
	return t.decode(result.Value)
}

// Set puts a value in the cache, never in the Store, as [Cache.Set] does.
// If value cannot be encoded, the key's old value is gone all the same.
func (t *Typed[K, V]) Set(ctx context.Context, key K, value V) error {
	k, err := t.encodeKey(key)
	if err != nil {
		return err
	}
	v, err := encode(t.values, value, "value")
	if err != nil {
		return errors.Join(err, t.cache.Delete(ctx, k))
	}
	return t.cache.Set(ctx, k, v)
}

// Delete removes keys from the cache, as [Cache.Delete] does. If any key cannot be encoded, it removes none.
func (t *Typed[K, V]) Delete(ctx context.Context, keys ...K) error {
	encoded := make([][]byte, len(keys))
	for i, key := range keys {
		var err error
		encoded[i], err = t.encodeKey(key)
		if err != nil {
			return err
		}
	}
	return t.cache.Delete(ctx, encoded...)
}

func (t *Typed[K, V]) encodeKey(key K) ([]byte, error) {
	b, err := encode(t.keys, key, "key")
	if err != nil {
		return nil, err
	}
	again, err := t.keys.Decode(b)
	if err != nil || again != key {
		return nil, fmt.Errorf("readthrough: a key of type %T does not come back the same from its encoding, %.100q", key, b)
	}
	return b, nil
}

func (t *Typed[K, V]) decode(data []byte) (V, error) {
	value, err := t.values.Decode(data)
	if err != nil {
		var zero V
		return zero, fmt.Errorf("readthrough: decode the value: %w", err)
	}
	return value, nil
}

func (t *Typed[K, V]) lacks(method string) error {
	return fmt.Errorf("readthrough: %T has no method %s: %w", t.cache, method, errors.ErrUnsupported)
}
