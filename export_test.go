package readthrough

import (
	"time"

	"github.com/readthrough/readthrough/internal/testhook"
	"github.com/readthrough/readthrough/internal/warm"
)

// Seams let a test reach where a user cannot.
type Seams struct {
	Wall    func() time.Time
	Promote func()
	Fault   func(op string) error
	Collide uint64
	NoMap   bool
	Tight   bool
}

func OpenWithSeams(dir string, store Store, opts *Options, s Seams) (*Cache, error) {
	return open(dir, store, opts, testhook.Hooks{
		Wall:          s.Wall,
		BeforePromote: s.Promote,
		Warm:          warm.Hooks{Fault: s.Fault, Collide: s.Collide, NoMap: s.NoMap, Tight: s.Tight},
	})
}

// DropHot empties the hot tier, as enough traffic would.
func (c *Cache) DropHot() { c.tiers.DropHot() }

// Moved returns how many records the cleaner has moved since Open or Empty.
func (c *Cache) Moved() int64 { return c.tiers.Stats().Disk.Moved }

func (c *Cache) CountHotHit(bytes int) { c.counters.of(0).countHotHit(bytes) }

// SetTarget sets the size that an eviction goes down to, so that a small cache has the evictions of a large one.
func (s *SizeAware) SetTarget(size int64) { s.target = size }
