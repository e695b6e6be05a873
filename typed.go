package readthrough

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/singleflight"
)

// A Codec turns values of a type into bytes and back. A codec for keys must give equal keys equal bytes,
// and is refused for a key that does not come back the same, which may share its bytes with another.
type Codec[T any] interface {
	Encode(T) ([]byte, error)
	Decode([]byte) (T, error)
}

// JSON is a [Codec] on encoding/json. A field that T does not have is an error, so that a value which was cached
// before a field was renamed or removed is loaded again. A field that is new to T cannot be told from one left empty.
type JSON[T any] struct{}

// Encode returns v as JSON.
func (JSON[T]) Encode(v T) ([]byte, error) { return json.Marshal(v) }

// Decode returns the one JSON value in data.
func (JSON[T]) Decode(data []byte) (T, error) {
	var v T
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	if err := d.Decode(&v); err != nil {
		return v, err
	}
	if _, err := d.Token(); !errors.Is(err, io.EOF) {
		return v, errors.New("json: data after the value")
	}
	return v, nil
}

// Typed reads and writes a cache with keys and values of the caller's types.
type Typed[K comparable, V any] struct {
	cache  ByteCache
	keys   Codec[K]
	values Codec[V]
	drops  singleflight.Group
}

// A ByteCache is what [Typed] needs of a cache. [*Cache] is one, and so is
// [github.com/readthrough/readthrough/fleet.Cache].
type ByteCache interface {
	Get(ctx context.Context, key []byte) ([]byte, error)
	Peek(key []byte) (Result, error)
	Set(ctx context.Context, key, value []byte) error
	Delete(ctx context.Context, keys ...[]byte) error
}

// NewTyped wraps cache, whose Store should be a [TypedStore] with the same codecs.
func NewTyped[K comparable, V any](cache ByteCache, keys Codec[K], values Codec[V]) *Typed[K, V] {
	return &Typed[K, V]{cache: cache, keys: keys, values: values}
}

// TypedStore makes a Store of a function from keys to values, which returns [ErrNotFound] for an absent key.
func TypedStore[K comparable, V any](keys Codec[K], values Codec[V], load func(context.Context, K) (V, error)) Store {
	return StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		k, err := keys.Decode(key)
		if err != nil {
			return nil, fmt.Errorf("decode the key: %w", err)
		}
		v, err := load(ctx, k)
		if err != nil {
			return nil, err
		}
		return encode(values, v, "value")
	})
}

func encode[T any](codec Codec[T], v T, what string) ([]byte, error) {
	b, err := codec.Encode(v)
	if err != nil {
		return nil, fmt.Errorf("readthrough: encode the %s: %w", what, err)
	}
	return nonNil(b), nil
}

// Get is [Cache.Get]. A cached value that no longer decodes, as after a change to V, is deleted and loaded again, once.
func (t *Typed[K, V]) Get(ctx context.Context, key K) (V, error) {
	var zero V
	k, err := t.encodeKey(key)
	if err != nil {
		return zero, err
	}
	for retried := false; ; retried = true {
		data, err := t.cache.Get(ctx, k)
		if err != nil {
			return zero, err
		}
		v, err := t.values.Decode(data)
		if err == nil {
			return v, nil
		}
		if t.drop(ctx, k, data); retried {
			return zero, fmt.Errorf("readthrough: decode the value: %w", err)
		}
	}
}

// drop deletes key if it still has the bad value. Were each of many readers to delete it, each would overtake
// the load of the one before.
func (t *Typed[K, V]) drop(ctx context.Context, key, bad []byte) {
	_, _, _ = t.drops.Do(string(key), func() (any, error) { // the key is hidden even if Delete fails
		if r, err := t.cache.Peek(key); err == nil && bytes.Equal(r.Value, bad) {
			return nil, t.cache.Delete(ctx, key)
		}
		return nil, nil
	})
}

func (t *Typed[K, V]) encodeKey(key K) ([]byte, error) {
	b, err := encode(t.keys, key, "key")
	if err != nil {
		return nil, err
	}
	if again, err := t.keys.Decode(b); err != nil || again != key {
		return nil, fmt.Errorf("readthrough: a key of type %T does not come back the same from its encoding, %.100q", key, b)
	}
	return b, nil
}

// Set is [Cache.Set]. If value cannot be encoded, the key's old value is gone all the same.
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

// Delete is [Cache.Delete].
func (t *Typed[K, V]) Delete(ctx context.Context, keys ...K) error {
	encoded := make([][]byte, len(keys))
	for i, key := range keys {
		var err error
		if encoded[i], err = t.encodeKey(key); err != nil {
			return err
		}
	}
	return t.cache.Delete(ctx, encoded...)
}
