package readthrough

import (
	"bytes"
	"iter"
	"time"

	"github.com/readthrough/readthrough/internal/warm"
)

// KeyInfo describes a cached entry.
type KeyInfo struct {
	Key      []byte
	Size     int64     // of the value
	Expires  time.Time // the end of its freshness; zero if it has none
	NotFound bool      // the entry is a cached absence
}

// Keys yields the cached keys in no order, and reads no values. A key that is cached throughout comes once,
// and one that is added or removed meanwhile may or may not. The loop's body may call any method but Close.
// Entries that are stale are included. Nothing counts as a use.
func (c *Cache) Keys() iter.Seq[KeyInfo] {
	return func(yield func(KeyInfo) bool) {
		emit := func(key []byte, size int, s *stamp) bool {
			info := KeyInfo{Key: bytes.Clone(key), Size: int64(size), NotFound: s.notFound}
			if at := s.after(0); at != warm.Never {
				info.Expires = c.clock.wallTime(at)
			}
			return !c.closed.Load() && yield(info)
		}

		// Keys that a sick disk has left in memory come first, since they may reach the disk during the scan.
		unsaved := map[string]bool{}
		if c.hasUnsaved() {
			for key := range c.hot.Keys() {
				if c.warm.Has(key) || unsaved[string(key)] {
					continue
				}
				var h held
				if c.find(&h, nil, key, nil, withoutValue); h.source != 0 {
					if unsaved[string(key)] = true; !emit(key, h.valueLen, &h.stamp) {
						return
					}
				}
			}
		}
		for item := range c.warm.All() {
			var s stamp
			if s.parse(item.Meta); !unsaved[string(item.Key)] && !emit(item.Key, item.ValueLen, &s) {
				return
			}
		}
	}
}
