package main

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/VictoriaMetrics/fastcache"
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
	tieredWithTTL = memContender{"Cache, with a TTL", func(s memSpec) (memCache, error) { return openTiered(s, time.Hour) }}

	memRivals = []memContender{
		{"fastcache", func(s memSpec) (memCache, error) { return fastCache{fastcache.New(s.bytes)}, nil }},
		{"freecache", openFreecache},
		{"otter", func(s memSpec) (memCache, error) { return openOtter(s, nil) }},
	}
	otterWithTTL = memContender{"otter, with a TTL", func(s memSpec) (memCache, error) {
		return openOtter(s, otter.ExpiryWriting[[hotKeyBytes]byte, []byte](time.Hour))
	}}

	hotAndRivals = append([]memContender{hotAnonymous}, memRivals...)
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

func openOtter(s memSpec, expiry otter.ExpiryCalculator[[hotKeyBytes]byte, []byte]) (memCache, error) {
	c, err := otter.New(&otter.Options[[hotKeyBytes]byte, []byte]{
		MaximumSize: s.entries(), InitialCapacity: s.entries(), ExpiryCalculator: expiry,
	})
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
