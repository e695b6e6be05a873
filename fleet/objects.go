package fleet

import (
	"errors"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/nodelocal"
	"github.com/readthrough/readthrough/object"
)

// OpenObjects opens a cache of large objects as [object.Open] does, and joins the fleet that cfg names.
//
// Its Delete then reaches every node, with the guarantees of [Cache.Delete]. Nothing else passes through Redis:
// each node fetches from the Source what it reads. Give such a fleet a Namespace of its own.
//
// node is the fleet's side of the cache, for [Cache.LinkStats] and [Cache.Empty]. Closing objects closes it.
func OpenObjects(dir string, source object.Source, opts *object.Options, cfg Config) (objects *object.Cache, node *Cache, err error) {
	if source == nil {
		return nil, nil, errors.New("fleet: the Source is nil")
	}
	m := &member{Source: source, cfg: cfg}
	if objects, err = object.Open(dir, m, opts); err != nil {
		return nil, nil, err
	}
	return objects, m.node, nil
}

// A member is a Source with the methods by which object.Open knows to join a fleet.
type member struct {
	object.Source
	cfg  Config
	node *Cache
}

func (m *member) Unwrap() object.Source { return m.Source }

func (m *member) Join(dir string, store readthrough.Store, opts *readthrough.Options) (nodelocal.Node, error) {
	var err error
	m.node, err = Open(dir, store, opts, m.cfg)
	return m.node, err
}

func (c *Cache) isLocalKey(key []byte) bool {
	store, ok := c.store.(nodelocal.Store)
	return ok && store.IsLocalKey(key)
}

func (c *Cache) isLocalAnswer(resp readthrough.Response) bool {
	store, ok := c.store.(nodelocal.Store)
	return ok && store.IsLocalAnswer(resp)
}
