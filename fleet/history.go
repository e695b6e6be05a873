package fleet

import (
	"hash/maphash"
	"slices"
	"time"
)

// A history remembers the latest unbroken run of events, to judge stamps by. It keeps hashes in place of keys:
// a collision voids a good record, and never passes a bad one.
type history struct {
	limit               int
	keySeed, prefixSeed maphash.Seed

	last    position
	events  []remembered     // the last of them is at last
	fences  map[uint64]fence // by the hash of a key or a prefix
	lengths []int            // of the prefixes, ascending
}

type remembered struct{ tag, hash uint64 }

// A fence is the latest event that covers a key. Stamps from before it are void.
type fence struct {
	seq uint64
	set int64 // for an opSet that arrived as it happened, when that was, in Unix nanoseconds
}

func newHistory(limit int) history {
	return history{limit: limit, keySeed: maphash.MakeSeed(), prefixSeed: maphash.MakeSeed()}
}

func (h *history) reset() { h.last, h.events, h.fences, h.lengths = position{}, nil, nil, nil }

// add remembers e. arrived is zero for an event that is being replayed.
func (h *history) add(e event, arrived time.Time) {
	if len(h.events) == 0 || e.op == opEmpty || !e.follows(h.last) {
		h.reset()
		h.fences = make(map[uint64]fence)
	}
	if len(h.events) == h.limit {
		if hash := h.events[0].hash; h.fences[hash].seq == h.first() {
			delete(h.fences, hash)
		}
		h.events = h.events[1:]
	}

	seed, f := h.keySeed, fence{seq: e.seq}
	if e.op == opSet && !arrived.IsZero() {
		f.set = arrived.UnixNano()
	}
	if e.op == opPrefix {
		seed = h.prefixSeed
		if i, found := slices.BinarySearch(h.lengths, len(e.key)); !found {
			h.lengths = slices.Insert(h.lengths, i, len(e.key))
		}
	}
	hash := maphash.String(seed, e.key)
	h.fences[hash] = f
	h.events = append(h.events, remembered{e.tag, hash})
	h.last = e.position
}

func (h *history) first() uint64 { return h.last.seq + 1 - uint64(len(h.events)) }

// holds reports whether p is one of the events remembered.
func (h *history) holds(p position) bool {
	return p.epoch == h.last.epoch && h.first() <= p.seq && p.seq <= h.last.seq && h.events[p.seq-h.first()].tag == p.tag
}

// fence returns key's fence. Whatever was forgotten may have covered key, so it is never before the first event.
func (h *history) fence(key []byte) fence {
	latest := fence{seq: h.first()}
	consider := func(hash uint64) {
		if f := h.fences[hash]; f.seq >= latest.seq {
			latest = f
		}
	}
	consider(maphash.Bytes(h.keySeed, key))

	var prefix maphash.Hash
	prefix.SetSeed(h.prefixSeed)
	hashed := 0
	for _, n := range h.lengths {
		if n > len(key) {
			break
		}
		_, _ = prefix.Write(key[hashed:n]) // never fails
		hashed = n
		consider(prefix.Sum64())
	}
	return latest
}
