package fleet

import (
	"hash/maphash"
	"slices"
	"time"
)

// A history remembers the latest unbroken run of events, to tell whether a record is older than a write to its key.
// It keeps hashes in place of keys: a collision makes a good record void, and never passes a bad one. Cache.mu guards it.
type history struct {
	limit               int
	keySeed, prefixSeed maphash.Seed

	last          position
	events        []remembered             // the last of them is at last
	latest        map[uint64]coveringEvent // by the hash of a key or a prefix
	prefixLengths []int                    // ascending
}

type remembered struct{ tag, hash uint64 }

// A coveringEvent is an event that invalidates a key. The key's records from before it are void.
type coveringEvent struct {
	seq        uint64
	setArrived int64 // for an opSet that arrived as it happened, when that was, in Unix nanoseconds
}

func newHistory(limit int) history {
	return history{limit: limit, keySeed: maphash.MakeSeed(), prefixSeed: maphash.MakeSeed()}
}

func (h *history) reset() {
	*h = history{limit: h.limit, keySeed: h.keySeed, prefixSeed: h.prefixSeed}
}

// add remembers e. arrived is zero for an event that is being replayed.
func (h *history) add(e event, arrived time.Time) {
	if len(h.events) == 0 || e.op == opEmpty || !e.follows(h.last) {
		h.reset()
		h.latest = make(map[uint64]coveringEvent)
	}
	if len(h.events) == h.limit {
		h.forgetFirst()
	}

	covering := coveringEvent{seq: e.seq}
	if e.op == opSet && !arrived.IsZero() {
		covering.setArrived = arrived.UnixNano()
	}
	seed := h.keySeed
	if e.op == opPrefix {
		seed = h.prefixSeed
		i, found := slices.BinarySearch(h.prefixLengths, len(e.key))
		if !found {
			h.prefixLengths = slices.Insert(h.prefixLengths, i, len(e.key))
		}
	}
	hash := maphash.String(seed, e.key)
	h.latest[hash] = covering
	h.events = append(h.events, remembered{tag: e.tag, hash: hash})
	h.last = e.position
}

func (h *history) forgetFirst() {
	hash := h.events[0].hash
	if h.latest[hash].seq == h.first() {
		delete(h.latest, hash)
	}
	h.events = h.events[1:]
}

// first returns the seq of the oldest event that is remembered.
func (h *history) first() uint64 { return h.last.seq + 1 - uint64(len(h.events)) }

// holds reports whether p is one of the events remembered.
func (h *history) holds(p position) bool {
	if p.epoch != h.last.epoch || p.seq < h.first() || p.seq > h.last.seq {
		return false
	}
	return h.events[p.seq-h.first()].tag == p.tag
}

// lastCovering returns the latest event that covers key. Any that was forgotten may have, so the result
// is never before the first event.
func (h *history) lastCovering(key []byte) coveringEvent {
	last := coveringEvent{seq: h.first()}
	consider := func(hash uint64) {
		if e := h.latest[hash]; e.seq >= last.seq {
			last = e
		}
	}
	consider(maphash.Bytes(h.keySeed, key))

	var prefix maphash.Hash
	prefix.SetSeed(h.prefixSeed)
	hashed := 0
	for _, n := range h.prefixLengths {
		if n > len(key) {
			break
		}
		_, _ = prefix.Write(key[hashed:n]) // never fails
		hashed = n
		consider(prefix.Sum64())
	}
	return last
}
