package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"github.com/VictoriaMetrics/fastcache"
	"github.com/allegro/bigcache/v3"
	"github.com/cespare/xxhash/v2"
	"github.com/coocood/freecache"
	"github.com/maypok86/otter/v2"

	"github.com/readthrough/readthrough/hot"
)

// A memCache is an in-memory cache behind its fastest calls that copy in and out.
type memCache interface {
	get(buf, key []byte) ([]byte, bool) // buf is empty, and has room for the value
	set(key, value []byte) error
	close() error
}

// A memSpec sizes a memCache. Its index is extra, as each of them has it.
type memSpec struct {
	bytes, valueBytes int
	dir               string
}

// entries is how many would fit if they had no overhead.
func (s memSpec) entries() int { return s.bytes / (hotKeyBytes + s.valueBytes) }

type memContender struct {
	name string
	open func(memSpec) (memCache, error)
}

var (
	hotAnonymous = memContender{"hot", func(s memSpec) (memCache, error) { return openHot(s, "") }}
	hotMapped    = memContender{"hot, mapped file", func(s memSpec) (memCache, error) {
		return openHot(s, filepath.Join(s.dir, "hot.cache"))
	}}
	fastcacheRival = memContender{"fastcache", func(s memSpec) (memCache, error) {
		return fastCache{fastcache.New(s.bytes)}, nil
	}}

	// hotAndRivals has hot first, then the rivals that store bytes, and last the one that stores pointers.
	hotAndRivals = []memContender{
		hotAnonymous, fastcacheRival, {"bigcache", openBigcache}, {"freecache", openFreecache}, {"otter", openOtter},
	}
)

type hotCache struct {
	c    *hot.Cache
	path string
}

func openHot(s memSpec, path string) (memCache, error) {
	c, err := hot.New(hot.Config{MaxBytes: int64(s.bytes), Path: path})
	return &hotCache{c, path}, err
}

func (h *hotCache) get(buf, key []byte) ([]byte, bool) { return h.c.Get(buf, key) }
func (h *hotCache) set(key, value []byte) error        { return h.c.Set(key, value) }

func (h *hotCache) close() error {
	if h.path == "" {
		return h.c.Close()
	}
	return errors.Join(h.c.Close(), os.Remove(h.path))
}

type fastCache struct{ c *fastcache.Cache }

func (f fastCache) get(buf, key []byte) ([]byte, bool) { return f.c.HasGet(buf, key) }
func (f fastCache) set(key, value []byte) error        { f.c.Set(key, value); return nil }
func (f fastCache) close() error                       { f.c.Reset(); return nil }

// bigcache is preallocated, and is given xxhash for its slower default. It has no read into a buffer.
type bigCache struct{ c *bigcache.BigCache }

type xxHasher struct{}

func (xxHasher) Sum64(key string) uint64 { return xxhash.Sum64String(key) }

func openBigcache(s memSpec) (memCache, error) {
	c, err := bigcache.New(context.Background(), bigcache.Config{
		Shards: 256, LifeWindow: 24 * time.Hour, Hasher: xxHasher{}, HardMaxCacheSize: s.bytes >> 20,
		MaxEntriesInWindow: s.entries(), MaxEntrySize: hotKeyBytes + s.valueBytes,
	})
	return bigCache{c}, err
}

// view spares bigcache a copy of the key. That is safe because it keeps none, and the keys never change.
func view(key []byte) string { return unsafe.String(unsafe.SliceData(key), len(key)) }

func (b bigCache) get(_, key []byte) ([]byte, bool) {
	value, err := b.c.Get(view(key))
	return value, err == nil
}
func (b bigCache) set(key, value []byte) error { return b.c.Set(view(key), value) }
func (b bigCache) close() error                { return b.c.Close() }

// freecache is given its cached clock, which saves it a clock read on each call.
type freeCache struct {
	c     *freecache.Cache
	clock freecache.StoppableTimer
}

func openFreecache(s memSpec) (memCache, error) {
	clock := freecache.NewCachedTimer()
	return &freeCache{freecache.NewCacheCustomTimer(s.bytes, clock), clock}, nil
}

func (f *freeCache) get(buf, key []byte) ([]byte, bool) {
	value, err := f.c.GetWithBuf(key, buf)
	return value, err == nil
}
func (f *freeCache) set(key, value []byte) error { return f.c.Set(key, value, 0) }
func (f *freeCache) close() error                { f.clock.Stop(); return nil }

// otter is given arrays as keys, which it holds inline, and a bound by count, which needs no weigher.
type otterCache struct {
	c *otter.Cache[[hotKeyBytes]byte, []byte]
}

func openOtter(s memSpec) (memCache, error) {
	c, err := otter.New(&otter.Options[[hotKeyBytes]byte, []byte]{MaximumSize: s.entries(), InitialCapacity: s.entries()})
	return otterCache{c}, err
}

func (o otterCache) get(buf, key []byte) ([]byte, bool) {
	value, ok := o.c.GetIfPresent([hotKeyBytes]byte(key))
	return append(buf, value...), ok
}

func (o otterCache) set(key, value []byte) error {
	o.c.Set([hotKeyBytes]byte(key), append([]byte(nil), value...))
	return nil
}

func (o otterCache) close() error { o.c.StopAllGoroutines(); return nil }
