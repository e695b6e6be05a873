package keylist

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTableMatchesAModel(t *testing.T) {
	rng, table := rand.New(rand.NewPCG(1, 1)), New(3)
	ids, lists := map[string]ID{}, make([][]ID, 3)
	for step := range 50_000 {
		// Keys of one length differ in one byte, anywhere.
		key := make([]byte, 1+rng.IntN(80))
		key[rng.IntN(len(key))] = 1
		id, hash := table.Find(key)
		if id != ids[string(key)] || id != 0 && !bytes.Equal(table.Key(id), key) {
			t.Fatalf("step %d: Find(%x) = %d, want %d", step, key, id, ids[string(key)])
		}
		to := rng.IntN(len(lists))
		if id == 0 {
			id = table.Add(key, hash, 2, to)
			ids[string(key)], lists[to] = id, append(lists[to], id)
			continue
		}
		from := table.At(id).List()
		i := slices.Index(lists[from], id)
		lists[from] = slices.Delete(lists[from], i, i+1)
		if rng.IntN(2) == 0 {
			table.Delete(id)
			delete(ids, string(key))
		} else {
			table.Move(id, to)
			lists[to] = append(lists[to], id)
		}
	}
	for list, want := range lists {
		got := listOf(table.Order(list+1, nil), list)
		if n := int64(len(want)); !slices.Equal(got, want) || table.Len(list) != n || table.Size(list) != 2*n {
			t.Errorf("list %d has %d entries of %d bytes, want %d, or they are out of order", list, table.Len(list), table.Size(list), n)
		}
	}
}

func listOf(order *Order, list int) (ids []ID) {
	for id, _ := order.Advance(list); id != 0; id, _ = order.Advance(list) {
		ids = append(ids, id)
	}
	return ids
}

func TestOrderThatPausesHasTheEntriesThatStayed(t *testing.T) {
	const keys, lists = 40_000, 3
	rng, table := rand.New(rand.NewPCG(4, 4)), New(lists)
	touched := map[ID]bool{}
	change := func(times int) {
		for range times {
			key := binary.BigEndian.AppendUint32(nil, rng.Uint32N(keys))
			id, hash := table.Find(key)
			switch {
			case id == 0:
				id = table.Add(key, hash, 1, rng.IntN(lists))
			case rng.IntN(3) == 0:
				table.Delete(id)
			default:
				table.Move(id, rng.IntN(lists))
			}
			touched[id] = true
		}
	}
	change(3 * keys)
	before := table.Order(lists-1, nil)
	clear(touched)

	pauses := 0
	order := table.Order(lists-1, func() {
		pauses++
		change(1000)
	})
	for list := range lists - 1 {
		// Up to each entry that it gives, the Order may have left out only those that were touched by then.
		want := listOf(before, list)
		for id, _ := order.Advance(list); ; id, _ = order.Advance(list) {
			for len(want) > 0 && touched[want[0]] {
				want = want[1:]
			}
			if id == 0 && len(want) == 0 {
				break
			}
			if len(want) == 0 || id != want[0] {
				t.Fatalf("list %d: got entry %d, with %d left that start with %v", list, id, len(want), want[:min(1, len(want))])
			}
			want = want[1:]
		}
	}
	order.Close()
	if pauses < 8 || table.paused != nil {
		t.Errorf("%d pauses, and the table still reports to %p", pauses, table.paused)
	}
}

// The index compares keys only when their hashes agree, so no other test sees two that differ.
func TestKeysThatDifferInOneByteAreNotEqual(t *testing.T) {
	var store keyStore
	for n := 1; n < 100; n++ {
		var stored storedKey
		key := make([]byte, n)
		store.store(&stored, key)
		if !store.equal(&stored, key) || store.equal(&stored, key[1:]) {
			t.Fatalf("a key of %d bytes is not itself, or is a shorter one", n)
		}
		for i := range key {
			if key[i] = 1; store.equal(&stored, key) {
				t.Fatalf("byte %d of %d is not compared", i, n)
			}
			key[i] = 0
		}
	}
}

func TestChurnOfAnyKeyLengthsReusesMemory(t *testing.T) {
	const held = 20
	rng, table := rand.New(rand.NewPCG(2, 2)), New(1)
	buf := make([]byte, 32768)
	var live, peak int
	for n := range 5000 {
		binary.BigEndian.PutUint32(buf, uint32(n))
		key := buf[:max(4, len(buf)>>rng.IntN(14)-rng.IntN(30))]
		_, hash := table.Find(key)
		if id := table.Add(key, hash, 1, 0); !bytes.Equal(table.Key(id), key) {
			t.Fatalf("a key of %d bytes came back changed", len(key))
		}
		live += len(key)
		if peak = max(peak, live); table.Len(0) == held {
			live -= len(table.Key(table.Oldest(0)))
			table.Delete(table.Oldest(0))
		}
	}
	if cells := int(table.keys.cells.last); cells > peak/cellLen+held || table.entries.last != held {
		t.Errorf("%d entries and %d cells for at most %d keys of %d bytes", table.entries.last, cells, held, peak)
	}
}

func TestVictimsLetGoOfRoomForOneLargeEviction(t *testing.T) {
	var v Victims
	for _, n := range []int{100_000, 1} {
		for range n {
			v.Add([]byte("key"), 2)
		}
		if keys, size := v.Take(); len(keys) != n || size != int64(2*n) || string(keys[0]) != "key" {
			t.Fatalf("took %d keys of %d bytes, want %d", len(keys), size, n)
		}
	}
	if cap(v.keys) > 1 {
		t.Errorf("room for %d keys is kept", cap(v.keys))
	}
}

func TestRankingFindsTheLowestScore(t *testing.T) {
	var r Ranking
	rng, scores := rand.New(rand.NewPCG(3, 3)), map[int]float32{}
	for step := range 5000 {
		if list := rng.IntN(8) * 73; rng.IntN(2) == 0 {
			r.Clear(list)
			delete(scores, list)
		} else {
			scores[list] = float32(rng.IntN(5)) / 3
			r.Set(list, scores[list])
		}
		lowest, ok := r.Lowest()
		listed := slices.Collect(r.All())
		if ok != (len(scores) > 0) || len(listed) != len(scores) || ok && !slices.Contains(listed, lowest) {
			t.Fatalf("step %d: lowest %d, %v of %v; want one of %v", step, lowest, ok, listed, scores)
		}
		for list, score := range scores {
			if score < scores[lowest] || score == scores[lowest] && list > lowest {
				t.Fatalf("step %d: lowest is %d of %v", step, lowest, scores)
			}
		}
	}
}
