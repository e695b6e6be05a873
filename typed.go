package readthrough

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// A Codec turns values of a type into bytes and back. A codec for keys must give equal keys equal bytes.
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
type Typed[K, V any] struct {
	cache  ByteCache
	keys   Codec[K]
	values Codec[V]
}

// A ByteCache is what [Typed] needs of a cache. [*Cache] is one, and so is a fleet's.
type ByteCache interface {
	Lookup(ctx context.Context, dst, key []byte) (Result, error)
	Set(ctx context.Context, key, value []byte) error
	Delete(ctx context.Context, keys ...[]byte) error
}

// NewTyped wraps cache, whose Store should be a [TypedStore] with the same codecs.
func NewTyped[K, V any](cache ByteCache, keys Codec[K], values Codec[V]) *Typed[K, V] {
	return &Typed[K, V]{cache, keys, values}
}

// TypedStore makes a Store of a function from keys to values, which returns [ErrNotFound] for an absent key.
func TypedStore[K, V any](keys Codec[K], values Codec[V], load func(context.Context, K) (V, error)) Store {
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
	k, err := encode(t.keys, key, "key")
	if err != nil {
		return zero, err
	}
	for retried := false; ; retried = true {
		r, err := t.cache.Lookup(ctx, nil, k)
		if err != nil {
			return zero, err
		}
		v, err := t.values.Decode(r.Value)
		if err == nil {
			return v, nil
		}
		// The key is hidden even if this fails. A value from the Store is retried too: in a fleet it may be another node's.
		_ = t.cache.Delete(ctx, k)
		if retried {
			return zero, fmt.Errorf("readthrough: decode the value: %w", err)
		}
	}
}

// Set is [Cache.Set]. If value cannot be encoded, the key's old value is gone all the same.
func (t *Typed[K, V]) Set(ctx context.Context, key K, value V) error {
	k, err := encode(t.keys, key, "key")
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
		if encoded[i], err = encode(t.keys, key, "key"); err != nil {
			return err
		}
	}
	return t.cache.Delete(ctx, encoded...)
}
