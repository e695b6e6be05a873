package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/readthrough/readthrough"
)

// A tieredCache is a whole readthrough.Cache, whose hot tier holds all the data.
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
