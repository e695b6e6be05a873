package readthrough

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// A Codec turns values of a type into bytes and back. A codec for keys must give equal keys equal bytes,
// and is refused for a key that does not come back the same, which may share its bytes with another.
type Codec[T any] interface {
	Encode(T) ([]byte, error)
	Decode([]byte) (T, error)
}

// JSON is a [Codec] on encoding/json. A field that T does not have is an error, so that a value which was cached
// before a field was renamed or removed is loaded again. A field that is new to T cannot be told from one left empty.
// For JSON that somebody else writes, and may add fields to, use [LenientJSON].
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

// LenientJSON is a [Codec] on encoding/json that ignores the fields which T does not have. It suits values that come
// from somebody else's API. A value that was cached before a field of T was renamed decodes with that field empty.
type LenientJSON[T any] struct{}

// Encode returns v as JSON.
func (LenientJSON[T]) Encode(v T) ([]byte, error) { return json.Marshal(v) }

// Decode returns the one JSON value in data.
func (LenientJSON[T]) Decode(data []byte) (T, error) {
	var v T
	err := json.Unmarshal(data, &v)
	return v, err
}

// String is a [Codec] that keeps a string's bytes as they are, with no quotes. With it, a typed key is the same path
// or name that a Store of bytes expects. The empty string is a valid value, but as a key it is [ErrNoKey].
type String struct{}

// Encode returns the bytes of s.
func (String) Encode(s string) ([]byte, error) { return []byte(s), nil }

// Decode returns data as a string.
func (String) Decode(data []byte) (string, error) { return string(data), nil }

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

// TypedBatchStore makes a [BatchLoader] of a function that loads many keys at once. It is given each key once,
// and a key that is missing from its map is absent. If it returns an error, the values in the map are still used,
// and the other keys fail with that error. A read of one key calls it with that key alone.
func TypedBatchStore[K comparable, V any](keys Codec[K], values Codec[V], load func(context.Context, []K) (map[K]V, error)) BatchLoader {
	return &typedBatchStore[K, V]{keys: keys, values: values, load: load}
}

type typedBatchStore[K comparable, V any] struct {
	keys   Codec[K]
	values Codec[V]
	load   func(context.Context, []K) (map[K]V, error)
}

func (s *typedBatchStore[K, V]) Get(ctx context.Context, key []byte) ([]byte, error) {
	k, err := s.keys.Decode(key)
	if err != nil {
		return nil, fmt.Errorf("decode the key: %w", err)
	}
	found, err := s.load(ctx, []K{k})
	return s.valueOf(k, found, err)
}

func (s *typedBatchStore[K, V]) LoadMany(ctx context.Context, reqs []Request, answer func(int, Response, error)) error {
	var keys []K
	positions := make(map[K][]int, len(reqs)) // in reqs; different bytes may decode to one key
	for i, req := range reqs {
		k, err := s.keys.Decode(req.Key)
		if err != nil {
			answer(i, Response{}, fmt.Errorf("decode the key: %w", err))
			continue
		}
		if positions[k] == nil {
			keys = append(keys, k)
		}
		positions[k] = append(positions[k], i)
	}
	if len(keys) == 0 {
		return nil
	}

	found, loadErr := s.load(ctx, keys)
	for k, at := range positions {
		value, err := s.valueOf(k, found, loadErr)
		for _, i := range at {
			answer(i, Response{Entry: Entry{Value: value}}, err)
		}
	}
	return nil
}

// valueOf returns the answer for one key, given what load has returned.
func (s *typedBatchStore[K, V]) valueOf(key K, found map[K]V, loadErr error) ([]byte, error) {
	v, ok := found[key]
	switch {
	case ok:
		return encode(s.values, v, "value")
	case loadErr != nil:
		return nil, loadErr
	}
	return nil, ErrNotFound
}

func encode[T any](codec Codec[T], v T, what string) ([]byte, error) {
	b, err := codec.Encode(v)
	if err != nil {
		return nil, fmt.Errorf("readthrough: encode the %s: %w", what, err)
	}
	return nonNil(b), nil
}
