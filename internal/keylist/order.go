package keylist

import "slices"

// In a large table nearly every step waits for memory. Loads that do not depend on each other wait together,
// so bulk work is done in batches of this size, each of which begins by touching all that it will need.
const batchLen = 32

// stride is the distance between the IDs at which Order cuts the lists into runs.
const stride = 256

// A run is a part of a list, from one cut to just before the next.
type run struct {
	ids  []ID
	next ID
}

// Order returns the entries of the first so many lists, each with the oldest first.
func (t *Table) Order(lists int) [][]ID {
	runs, order := t.runs(lists), make([][]ID, lists)
	for list := range order {
		ids := make([]ID, 0, t.Len(list))
		for id := t.Oldest(list); id != 0; {
			if id%stride == 0 {
				ids, id = append(ids, runs[id/stride].ids...), runs[id/stride].next
			} else {
				ids, id = append(ids, id), t.At(id).newer
			}
		}
		order[list] = ids
	}
	return order
}

// runs follows the lists from every cut, a batch of them side by side.
func (t *Table) runs(lists int) []run {
	runs := make([]run, t.entries.last/stride+1)
	var lanes [batchLen]struct {
		run *run
		ids []ID
	}
	for cut, busy := 1, true; busy; {
		busy = false
		for i := range lanes {
			lane := &lanes[i]
			for ; lane.run == nil && cut < len(runs); cut++ {
				if id := ID(cut * stride); t.At(id).List() < lists {
					lane.run, runs[cut].next = &runs[cut], id
				}
			}
			r := lane.run
			if r == nil {
				continue
			}
			busy, lane.ids = true, append(lane.ids, r.next)
			if r.next = t.At(r.next).newer; r.next%stride == 0 {
				r.ids, lane.run, lane.ids = slices.Clone(lane.ids), nil, lane.ids[:0]
			}
		}
	}
	return runs
}

// Ahead is to be called before each step through a result of Order, with the IDs that are left.
// Once in a batch, it fetches the entries of that batch from memory, and returns their IDs.
func (t *Table) Ahead(left []ID) []ID {
	if len(left)%batchLen != 0 {
		return nil
	}
	batch := left[:min(len(left), batchLen)]
	for _, id := range batch {
		t.touched += uint64(t.At(id).size)
	}
	return batch
}
