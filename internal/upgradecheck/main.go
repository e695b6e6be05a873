// Upgradecheck is a user's program, written against the first release. `.ci/run upgrade` builds it against that release
// and against the present code, to show that it still works and that what the release stored opens whole.
//
//	upgradecheck write DIR   stores entries of every kind in DIR
//	upgradecheck check DIR   fails unless DIR has exactly those
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/hot"
)

const (
	capacity = 64 << 20
	lifetime = 24 * time.Hour
)

func main() {
	log.SetFlags(0)
	modes := map[string]func(dir string) error{"write": write, "check": check}
	if len(os.Args) != 3 || modes[os.Args[1]] == nil {
		log.Fatal("usage: upgradecheck write|check DIR")
	}
	if err := modes[os.Args[1]](os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

// A cacheKind is one directory below DIR.
type cacheKind struct {
	name      string
	algorithm readthrough.Algorithm
	leftOpen  bool // the process ends without Close, as in a crash
}

func cacheKinds() []cacheKind {
	return []cacheKind{
		{name: "twoq", algorithm: readthrough.DefaultTwoQ(capacity)},
		{name: "lru", algorithm: readthrough.DefaultBasicLRU(capacity)},
		{name: "sizeaware", algorithm: readthrough.NewSizeAware(capacity)},
		{name: "crashed", algorithm: readthrough.DefaultTwoQ(capacity), leftOpen: true},
	}
}

func (k cacheKind) open(dir string, store readthrough.StoreFunc) (*readthrough.Cache, error) {
	opts := &readthrough.Options{Algorithm: k.algorithm, HotBytes: 1 << 20, TTL: lifetime, NotFoundTTL: lifetime}
	return readthrough.Open(filepath.Join(dir, k.name), store, opts)
}

// values returns what every cache holds in the end: values from no bytes to several blocks, each unlike the others.
func values() map[string][]byte {
	all := map[string][]byte{"empty": {}, "\x00\xff": []byte("any bytes make a key")}
	for i := range 2000 {
		key := fmt.Sprint("small/", i)
		all[key] = bytes.Repeat([]byte(key), 1+i%100)
	}
	for _, count := range []int{5_000, 50_000, 300_000} {
		var value []byte
		for i := range count {
			value = fmt.Append(value, i, ",")
		}
		all[fmt.Sprint("large/", count)] = value
	}
	return all
}

func write(dir string) error {
	for _, kind := range cacheKinds() {
		if err := writeCache(dir, kind); err != nil {
			return fmt.Errorf("%s: %w", kind.name, err)
		}
	}
	return writeHot(dir)
}

func check(dir string) error {
	for _, kind := range cacheKinds() {
		if err := checkCache(dir, kind); err != nil {
			return fmt.Errorf("%s: %w", kind.name, err)
		}
	}
	mapped, err := hot.New(hotConfig(dir))
	if err != nil {
		return err
	}
	restored, err := hot.LoadFromFile(filepath.Join(dir, "hot.snapshot"), hot.Config{MaxBytes: capacity})
	if err != nil {
		return err
	}
	return errors.Join(checkHot("mapped file", mapped), checkHot("snapshot", restored), mapped.Close(), restored.Close())
}

func writeCache(dir string, kind cacheKind) error {
	ctx, all := context.Background(), values()
	cache, err := kind.open(dir, func(_ context.Context, key []byte) ([]byte, error) {
		if value, ok := all[string(key)]; ok {
			return value, nil
		}
		return nil, readthrough.ErrNotFound
	})
	if err != nil {
		return err
	}
	for key := range all {
		if _, err := cache.Get(ctx, []byte(key)); err != nil {
			return err
		}
	}
	if _, err := cache.Get(ctx, []byte("absent")); !errors.Is(err, readthrough.ErrNotFound) {
		return fmt.Errorf("an absent key gave %w", err)
	}

	old := []byte("this must never come back")
	described := readthrough.Entry{Value: all["small/1"], Metadata: []byte("etag"), TTL: 2 * lifetime}
	err = errors.Join(
		cache.Set(ctx, []byte("small/1"), old),
		cache.SetEntry(ctx, []byte("small/1"), described),
		cache.Set(ctx, []byte("deleted"), old),
		cache.Delete(ctx, []byte("deleted")),
		cache.Set(ctx, []byte("prefix/deleted"), old),
		cache.DeletePrefix(ctx, []byte("prefix/")),
		cache.Sync(ctx),
	)
	if kind.leftOpen {
		return err
	}
	return errors.Join(err, cache.Close())
}

func checkCache(dir string, kind cacheKind) (err error) {
	ctx := context.Background()
	errLoaded := errors.New("the cache does not hold it")
	cache, err := kind.open(dir, func(context.Context, []byte) ([]byte, error) { return nil, errLoaded })
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()

	for key, want := range values() {
		got, err := cache.Get(ctx, []byte(key))
		if err != nil {
			return fmt.Errorf("%q: %w", key, err)
		}
		if !bytes.Equal(got, want) {
			return fmt.Errorf("%q has the wrong value, %.40q", key, got)
		}
	}
	for key, want := range map[string]error{"absent": readthrough.ErrNotFound, "deleted": errLoaded, "prefix/deleted": errLoaded} {
		if _, err := cache.Get(ctx, []byte(key)); !errors.Is(err, want) {
			return fmt.Errorf("%q did not give the error %q", key, want.Error())
		}
	}
	described, err := cache.Peek([]byte("small/1"))
	if err != nil {
		return err
	}
	if string(described.Metadata) != "etag" || described.TTL != 2*lifetime {
		return fmt.Errorf("an entry has the metadata %q and the TTL %v", described.Metadata, described.TTL)
	}
	return nil
}

func hotConfig(dir string) hot.Config {
	return hot.Config{MaxBytes: capacity, Path: filepath.Join(dir, "hot.mapped"), TTL: lifetime}
}

func writeHot(dir string) error {
	cache, err := hot.New(hotConfig(dir))
	if err != nil {
		return err
	}
	for key, value := range values() {
		err = errors.Join(err, cache.Set([]byte(key), value))
	}
	err = errors.Join(err, cache.Set([]byte("deleted"), []byte("this must never come back")))
	cache.Delete([]byte("deleted"))
	return errors.Join(err, cache.SaveToFile(filepath.Join(dir, "hot.snapshot")), cache.Close())
}

func checkHot(name string, cache *hot.Cache) error {
	held := map[string][]byte{}
	for key, value := range cache.All() {
		held[string(key)] = slices.Clone(value)
	}
	if want := values(); !maps.EqualFunc(held, want, bytes.Equal) {
		return fmt.Errorf("the %d entries of hot's %s are not the %d that were stored", len(held), name, len(want))
	}
	return nil
}
