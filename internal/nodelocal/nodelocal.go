// Package nodelocal lets a Store of this module keep entries that mean something on one node of a fleet only:
// the chunks of large bodies, and the entries that point at them. Invalidations reach every node all the same.
package nodelocal

import (
	"context"

	"github.com/readthrough/readthrough"
)

// A Store is one with such entries. fleet.Open looks for these methods.
type Store interface {
	// UseLocal hands over the node's own cache, which has AsyncInvalidation, before fleet.Open returns.
	// What is written to it stays on the node. It is the fleet's to close.
	UseLocal(cache *readthrough.Cache)

	// IsLocalKey reports whether key is to be loaded without a look in Redis.
	IsLocalKey(key []byte) bool

	// IsLocalAnswer reports whether resp is to be cached on this node, but not shared with the others.
	IsLocalAnswer(resp readthrough.Response) bool
}

// A Node has the calls that go through the fleet, when there is one.
type Node interface {
	Delete(ctx context.Context, keys ...[]byte) error
	Sync(ctx context.Context) error
	Close() error
}
