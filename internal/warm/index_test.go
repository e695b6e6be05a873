package warm

import (
	"math/rand/v2"
	"testing"
)

func TestShardMatchesAMap(t *testing.T) {
	var s shard
	want, rng := map[uint64]place{}, rand.New(rand.NewPCG(1, 1))
	for step := range 200000 {
		// Homes cluster at both ends of the table, and the table grows and shrinks in turn.
		hash := rng.Uint64N(300)<<32 | uint64(uint32(int32(rng.IntN(8)-4)<<26))
		var got place
		old := want[hash]
		if rng.IntN(100) < []int{90, 3}[step/20000%2] {
			want[hash] = place{hash: hash, entryLen: 1, slot: uint32(step)}
			got = s.set(want[hash])
		} else {
			got = s.remove(hash)
			delete(want, hash)
		}
		var held place
		s.get(hash, &held)
		if got != old || held != want[hash] || int(s.count) != len(want) || len(s.places) > 4*len(want)+40 {
			t.Fatalf("step %d: got %+v, want %+v; %d of %d places used", step, got, old, s.count, len(s.places))
		}
	}
}
