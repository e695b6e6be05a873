package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
	"github.com/readthrough/readthrough/internal/redistest"
)

// openNode starts a redis-server, and a fleet of one node on it.
func (w *worker) openNode() (*fleet.Cache, error) {
	if err := os.MkdirAll(w.dir, 0o700); err != nil {
		return nil, err
	}
	redis, err := redistest.Launch(w.dir)
	if err != nil {
		return nil, err
	}
	config := fleet.Config{Namespace: "bench", Connect: redis.Connect}
	node, err := fleet.Open(filepath.Join(w.dir, "node"), readthrough.StoreFunc(w.load), nil, config)
	if err != nil {
		redis.Kill()
		return nil, err
	}
	w.cleanUp = func() (err error) {
		defer redis.Kill()
		if link := node.LinkStats(); link.Errors+link.Gaps > 0 {
			err = fmt.Errorf("the link has failed: %+v", link)
		}
		return errors.Join(err, node.Close())
	}
	return node, nil
}

// fleetHits measures a node's hits a second.
func (w *worker) fleetHits() (round, error) {
	node, err := w.openNode()
	if err != nil {
		return nil, err
	}
	return w.reads(node.AppendValue)
}

// fleetLoads measures a node's loads a second, each with its lease and its record in Redis.
func (w *worker) fleetLoads() (round, error) {
	node, err := w.openNode()
	if err != nil {
		return nil, err
	}
	return w.misses(node.Get), nil
}
