package tiers

import (
	"errors"
	"slices"

	"github.com/readthrough/readthrough/internal/lifetime"
	"github.com/readthrough/readthrough/internal/warm"
)

// A Tier says where an entry was found.
type Tier uint8

// The tiers, in the order in which Find tries them.
const (
	Nowhere Tier = iota
	Hot
	Warm
)

// Info describes an entry. In both tiers, the Stamp and then the Metadata are stored as the entry's "meta".
type Info struct {
	Tier     Tier // if this is Nowhere, the other fields are zero
	Stamp    lifetime.Stamp
	ValueLen int
	Metadata []byte // the caller's own; nil unless it was asked for
}

// Found reports whether there is an entry.
func (i *Info) Found() bool { return i.Tier != Nowhere }

// HasValue reports whether there is an entry, and it is not a cached absence.
func (i *Info) HasValue() bool { return i.Tier != Nowhere && !i.Stamp.NotFound }

// A GrowFunc returns an empty slice with room for n bytes.
type GrowFunc func(n int) []byte

// MakeRoom returns dst with room for n more bytes. If grow is not nil, dst is empty and grow supplies any larger slice.
func MakeRoom(dst []byte, n int, grow GrowFunc) []byte {
	if grow != nil && n > cap(dst) {
		return grow(n)
	}
	return slices.Grow(dst, n)
}

// FindOptions say what Find does beyond copying the value.
type FindOptions struct {
	Grow     GrowFunc // see MakeRoom
	Metadata bool     // return the metadata too
	Promote  bool     // copy an entry of the warm tier to the hot one
	SkipHot  bool     // the caller has just looked there

	skipValue bool // for Stat
}

// Find looks for key in the hot tier and then in the warm one, whatever the entry's age. It sets info, and returns dst
// with the value appended. It counts as no use.
func (t *Tiers) Find(info *Info, dst, key []byte, opts FindOptions) []byte {
	if opts.SkipHot {
		return t.findWarm(info, dst, key, opts)
	}
	// A tier copies only into the room that it is given, so it is asked again if that was too small.
	var buf [lifetime.MaxStampBytes]byte
	meta := buf[:]
	for {
		room := dst[len(dst):cap(dst)]
		valueLen, metaLen, ok := t.hot.Read(key, room, meta)
		if !ok {
			return t.findWarm(info, dst, key, opts)
		}
		metaFits := metaLen <= len(meta)
		if opts.skipValue || valueLen <= len(room) && (metaFits || !opts.Metadata) {
			info.set(Hot, valueLen, meta[:min(metaLen, len(meta))], opts)
			return dst[:len(dst)+min(valueLen, len(room))]
		}
		if opts.Metadata && !metaFits {
			meta = make([]byte, metaLen)
		}
		dst = MakeRoom(dst, valueLen, opts.Grow)
	}
}

func (t *Tiers) findWarm(info *Info, dst, key []byte, opts FindOptions) []byte {
	guard := t.guards.of(key)
	version := guard.version.Load()
	var buf [256]byte
	meta := buf[:]
	for {
		room := dst[len(dst):cap(dst)]
		var valueLen, metaLen int
		var err error
		if opts.skipValue {
			valueLen, metaLen, err = t.warm.ReadMeta(key, meta)
		} else {
			valueLen, metaLen, err = t.warm.Read(key, room, meta)
		}
		if err != nil {
			if !errors.Is(err, warm.ErrMiss) {
				t.forgetDamaged(key)
			}
			*info = Info{}
			return dst
		}
		// The warm tier verifies a record only if it has room for all of it, so the metadata is read whether wanted or not.
		metaFits := metaLen <= len(meta)
		if opts.skipValue || valueLen <= len(room) && metaFits {
			if opts.Promote && t.promotions.wanted() {
				t.promote(guard, version, key, room[:valueLen], meta[:metaLen])
			}
			info.set(Warm, valueLen, meta[:min(metaLen, len(meta))], opts)
			return dst[:len(dst)+min(valueLen, len(room))]
		}
		if !metaFits {
			meta = make([]byte, metaLen)
		}
		dst = MakeRoom(dst, valueLen, opts.Grow)
	}
}

func (i *Info) set(tier Tier, valueLen int, meta []byte, opts FindOptions) {
	i.Tier, i.ValueLen, i.Metadata = tier, valueLen, nil
	metadata := i.Stamp.Parse(meta)
	if opts.Metadata && len(metadata) > 0 {
		i.Metadata = make([]byte, len(metadata)) // bytes.Clone would make meta escape to the heap
		copy(i.Metadata, metadata)
	}
}

// Stat describes key's entry, without its metadata. It reads no value, and counts as no use.
func (t *Tiers) Stat(key []byte) Info {
	var info Info
	t.Find(&info, nil, key, FindOptions{skipValue: true})
	return info
}

// ReadHot is the cheapest part of Find: one look in the hot tier. It copies the value if it fits in value, and the stored Stamp.
func (t *Tiers) ReadHot(key, value []byte, stamp *[lifetime.MaxStampBytes]byte) (valueLen int, ok bool) {
	valueLen, _, ok = t.hot.Read(key, value, stamp[:])
	return
}

// forgetDamaged removes what is left of an entry whose record the warm tier has dropped.
func (t *Tiers) forgetDamaged(key []byte) {
	_ = t.withLock(func() { // a closed cache has nothing to forget
		if !t.warm.Has(key) {
			t.remove(key, Damaged)
		}
	})
}

// All yields the keys with their Info, less the metadata, in no order. A key that is cached throughout comes once.
// A key is valid until the next is yielded. No lock is held during the loop's body.
func (t *Tiers) All(yield func(key []byte, info Info) bool) {
	// The keys that a sick disk has left in memory come first, since they may reach the disk during the scan.
	hotOnly := map[string]bool{}
	if t.hasGap() {
		for key := range t.hot.Keys() {
			if t.warm.Has(key) || hotOnly[string(key)] {
				continue
			}
			info := t.Stat(key)
			if !info.Found() {
				continue
			}
			hotOnly[string(key)] = true
			if !yield(key, info) {
				return
			}
		}
	}
	for item := range t.warm.All() {
		info := Info{Tier: Warm, ValueLen: item.ValueLen}
		info.Stamp.Parse(item.Meta)
		if !hotOnly[string(item.Key)] && !yield(item.Key, info) {
			return
		}
	}
}
