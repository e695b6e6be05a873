package hot

import (
	"time"

	"github.com/readthrough/readthrough/internal/lifetime"
)

// SetWallClock replaces time.Now as the wall clock. The cache must be empty.
func (c *Cache) SetWallClock(wall func() time.Time) { c.clock = lifetime.NewClock(wall) }

// KeepHashBits makes keys collide, by clearing all other bits of their hashes. The cache must be empty.
func (c *Cache) KeepHashBits(mask uint64) { c.hashMask = hash(mask) }

// HasBootID reports whether a file can be warm after a kill on this system.
func HasBootID() bool { return bootID() != 0 }

var ExtendWithZeros = extendWithZeros
