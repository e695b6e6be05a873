package readthrough

import (
	"errors"

	"github.com/readthrough/readthrough/hot"
	"github.com/readthrough/readthrough/internal/warm"
)

// held is an entry in a tier, less its value.
type held struct {
	stamp
	source   Source // 0 if there is none
	valueLen int
	metadata []byte
}

// A findMode says what find does beyond copying the value.
type findMode uint8

const (
	promote findMode = 1 << iota // copy an entry of the warm tier to the hot one
	withMetadata
	withoutValue
	notHot // the caller has just looked there
)

// find looks for key in the hot tier and then in the warm one. It sets h, and returns dst with the value appended.
// A tier copies only into room that it is given, so it is asked again if the room was too small.
func (c *Cache) find(h *held, dst, key []byte, grow growFunc, mode findMode) []byte {
	if mode&notHot != 0 {
		return c.findWarm(h, dst, key, grow, mode)
	}
	var buf [maxStampSize]byte
	for meta := buf[:]; ; {
		room := dst[len(dst):cap(dst)]
		valueLen, metaLen, ok := c.hot.Read(key, room, meta)
		switch {
		case !ok:
			return c.findWarm(h, dst, key, grow, mode)
		case mode&withMetadata != 0 && metaLen > len(meta):
			meta = make([]byte, metaLen)
			fallthrough
		case mode&withoutValue == 0 && valueLen > len(room):
			dst = makeRoom(dst, valueLen, grow)
		default:
			h.set(FromHot, valueLen, meta[:min(metaLen, len(meta))], mode)
			return dst[:len(dst)+min(valueLen, len(room))]
		}
	}
}

func (c *Cache) findWarm(h *held, dst, key []byte, grow growFunc, mode findMode) []byte {
	g := c.guards.of(key)
	version := g.version.Load()
	var buf [256]byte
	for meta := buf[:]; ; {
		room := dst[len(dst):cap(dst)]
		valueLen, metaLen, err := c.warm.Read(key, room, meta)
		switch {
		case err != nil:
			if !errors.Is(err, warm.ErrMiss) {
				c.forgetDamaged(key)
			}
			*h = held{}
			return dst
		case mode&withoutValue == 0 && metaLen > len(meta):
			meta = make([]byte, metaLen)
			fallthrough
		case mode&withoutValue == 0 && valueLen > len(room):
			dst = makeRoom(dst, valueLen, grow)
		default:
			if mode&promote != 0 && c.promotions.wanted() {
				c.promote(g, version, key, room[:valueLen], meta[:metaLen])
			}
			h.set(FromWarm, valueLen, meta[:min(metaLen, len(meta))], mode)
			return dst[:len(dst)+min(valueLen, len(room))]
		}
	}
}

func (h *held) set(source Source, valueLen int, meta []byte, mode findMode) {
	h.source, h.valueLen, h.metadata = source, valueLen, nil
	if metadata := h.parse(meta); mode&withMetadata != 0 && len(metadata) > 0 {
		h.metadata = make([]byte, len(metadata))
		copy(h.metadata, metadata)
	}
}

// setHot puts an entry in the hot tier, which has none for key or the same. One that is too large is served from the warm tier.
func (c *Cache) setHot(key, value, meta []byte) {
	if int64(len(value)) <= c.hot.MaxValueBytes() {
		_ = c.hot.SetEntry(key, hot.Entry{Value: value, Metadata: meta}) // it fails only after Close
	}
}

// forgetDamaged removes what is left of an entry whose record the warm tier has dropped.
func (c *Cache) forgetDamaged(key []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed.Load() && !c.warm.Has(key) {
		c.remove(key, Damaged)
	}
}
