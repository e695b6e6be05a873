package reuse

import (
	"encoding/binary"
	"math"
)

// ModelSize is the length of a saved Model: its clock, and for each class its evidence.
const ModelSize = 8 + Classes*(1+ageSteps)*8

// AppendTo appends what m has learnt to b.
func (m *Model) AppendTo(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, m.now)
	for _, e := range m.classes {
		for _, n := range append([]float64{e.waits}, e.ended[:]...) {
			b = binary.LittleEndian.AppendUint64(b, math.Float64bits(n))
		}
	}
	return b
}

// ParseModel returns the Model that AppendTo saved, for a cache that holds the given number of entries.
func ParseModel(b *[ModelSize]byte, entries int64) (m Model, ok bool) {
	m.now, ok = binary.LittleEndian.Uint64(b[:]), true
	rest := b[8:]
	next := func() float64 {
		n := math.Float64frombits(binary.LittleEndian.Uint64(rest))
		rest = rest[8:]
		ok = ok && n >= 0 && n < 1<<62
		return n
	}
	for c := range m.classes {
		e := &m.classes[c]
		e.waits = next()
		for step := range e.ended {
			e.ended[step] = next()
		}
	}
	ok = ok && m.now > 0 && m.now < 1<<62
	if ok {
		m.learnt = m.now
		m.learn(float64(max(entries, 1)))
	}
	return m, ok
}

// GhostSize is the length of a saved ghost, with the number of its shard.
const GhostSize = 1 + 8

// AppendTo appends at most limit ghosts to b, the later arrivals first.
func (h *History) AppendTo(b []byte, limit int64) []byte {
	h.addArrivals()
	for way := range len(ghostSet{}) {
		for i := range h.shards {
			for j := range h.shards[i].sets {
				if g := h.shards[i].sets[j][way]; g != 0 && limit > 0 {
					b = binary.LittleEndian.AppendUint64(append(b, byte(i)), uint64(g))
					limit--
				}
			}
		}
	}
	return b
}

// Restore makes h the History that AppendTo saved, for a cache that holds the given number of entries.
func (h *History) Restore(b []byte, entries int64) {
	*h = History{}
	for at := len(b) - GhostSize; at >= 0; at -= GhostSize {
		s := &h.shards[b[at]%historyShards]
		if s.sets == nil {
			s.resize(setsFor(entries))
		}
		if g := ghost(binary.LittleEndian.Uint64(b[at+1:])); g.tag() != 0 {
			s.add(g)
		}
	}
}
