package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/readthrough/readthrough"
)

// hotHitSpeed measures what the whole cache adds to a hit in its hot tier.
func hotHitSpeed(e *env) error {
	cs := []memContender{
		hotAnonymous,
		{"AppendValue", func(s memSpec) (memCache, error) { return openTiered(s, 0) }},
		{"AppendValue, with a TTL", func(s memSpec) (memCache, error) { return openTiered(s, time.Hour) }},
		fastcacheRival,
	}
	return e.hotTimes("Hot hits of readthrough.Cache, in nanoseconds.", "readthrough: ", e.hotMillionCases(), cs,
		[]string{"AppendValue / hot", "lead over fastcache", "with a TTL"}, func(_ hotCase, _ int, ns []float64) []string {
			return []string{ratio(ns[1], ns[0]), ratio(ns[3], ns[1]), ratio(ns[3], ns[2])}
		})
}

type tieredCache struct {
	c   *readthrough.Cache
	dir string
}

func openTiered(s memSpec, ttl time.Duration) (memCache, error) {
	dir, err := os.MkdirTemp(s.dir, "")
	if err != nil {
		return nil, err
	}
	c, err := readthrough.Open(dir, nil, &readthrough.Options{HotBytes: int64(s.bytes), TTL: ttl, AsyncInvalidation: true})
	return &tieredCache{c, dir}, err
}

func (t *tieredCache) get(buf, key []byte) ([]byte, bool) {
	value, err := t.c.AppendValue(context.Background(), buf, key)
	return value, err == nil
}

func (t *tieredCache) set(key, value []byte) error { return t.c.Set(context.Background(), key, value) }

func (t *tieredCache) close() (err error) {
	if n := t.c.Stats().WarmHits; n > 0 {
		err = fmt.Errorf("%d reads that were meant to be hot hits came from the warm tier", n)
	}
	return errors.Join(err, t.c.Close(), os.RemoveAll(t.dir))
}

func (t *tieredCache) sync() error { return t.c.Sync(context.Background()) }
