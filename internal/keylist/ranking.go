package keylist

import (
	"iter"
	"math"
	"math/bits"
)

// RankedLists is the number of lists in a Ranking.
const RankedLists = 512

// A Ranking knows which of some lists has the lowest score. The zero value has no list in it.
type Ranking struct {
	// A tournament: node i holds the greater of nodes 2i and 2i+1, and the lists are the leaves. A leaf is the list's
	// number under the complement of its score's bits, which order as the scores do. Zero is a list with no score.
	nodes  [2 * RankedLists]uint64
	scored [RankedLists / 64]uint64 // a bit for each list
}

// Set gives a list a score, which must not be negative.
func (r *Ranking) Set(list int, score float32) {
	r.scored[list/64] |= 1 << (list % 64)
	r.update(list, uint64(^math.Float32bits(score))<<32|uint64(list))
}

// Clear takes a list out.
func (r *Ranking) Clear(list int) {
	r.scored[list/64] &^= 1 << (list % 64)
	r.update(list, 0)
}

// Len returns the number of lists that have a score.
func (r *Ranking) Len() (n int) {
	for _, word := range r.scored {
		n += bits.OnesCount64(word)
	}
	return n
}

// All lists the lists that have a score. The caller may Set or Clear the one that it is given.
func (r *Ranking) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range r.scored {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// Lowest returns the list with the lowest score, if there is any. Of equals it takes the highest number.
func (r *Ranking) Lowest() (list int, ok bool) {
	return int(uint32(r.nodes[1])), r.nodes[1] != 0
}

func (r *Ranking) update(list int, v uint64) {
	for i := RankedLists + list; i > 0 && r.nodes[i] != v; i /= 2 {
		r.nodes[i] = v
		v = max(v, r.nodes[i^1])
	}
}
