package keylist

import "slices"

const (
	// In a large table nearly every step waits for memory. Loads that do not depend on each other wait together,
	// so bulk work is done in batches of this size, each of which begins by touching all that it will need.
	batchLen = 32

	// stride is the distance between the IDs at which an Order cuts the lists into runs.
	stride = 256

	// stepsPerPause is about a quarter of a millisecond's work in a large table.
	stepsPerPause = 4096
)

// An Order goes through some of a table's lists, each from its oldest entry on.
//
// To follow one list link by link would wait for memory at every step. So an Order first cuts the lists into runs,
// at every ID that is a multiple of stride, and follows a batch of runs side by side.
//
// An Order may pause, and the table may change during a pause. The Order then has the entries that have stayed
// in their places since it began. For that, the table tells it of each link that is about to change.
type Order struct {
	table *Table
	cuts  []run // by the ID of their first entry, over stride
	lists []run // for each list, what is left of its current run

	pause    func()
	steps    int
	oldLinks map[ID]link // the first state of the links that have changed; nil once the runs are known
	left     []uint64    // a bit for each entry that has left its place; nil if the Order never pauses
}

// A run is a part of a list, up to just before the next cut.
type run struct {
	ids  []ID
	next ID // the cut that follows, or zero
}

// A link is what an Order needs to know of an entry's place.
type link struct {
	newer ID
	list  uint16
}

// Order begins to go through the first so many lists. The caller must call Close.
//
// If pause is nil, the table must not change until then. Otherwise it is called at short intervals, from here and from
// Advance, and may change the table in any way but Reset. A table has at most one Order that pauses.
func (t *Table) Order(lists int, pause func()) *Order {
	o := &Order{table: t, cuts: make([]run, t.entries.last/stride+1), lists: make([]run, lists), pause: pause}
	if pause != nil {
		o.oldLinks = map[ID]link{}
		o.left = make([]uint64, t.entries.last/64+1)
		t.paused = o
	}
	for list := range o.lists {
		o.lists[list].next = t.Oldest(list)
	}
	o.followRuns()
	o.oldLinks = nil
	return o
}

// Close ends the Order.
func (o *Order) Close() {
	if o.table.paused == o {
		o.table.paused = nil
	}
}

// followRuns fills in the runs that start at the cuts, and those that lead from the start of a list to its first cut.
func (o *Order) followRuns() {
	var unstarted []*run
	for list := range o.lists {
		if r := &o.lists[list]; r.next%stride != 0 {
			unstarted = append(unstarted, r)
		}
	}
	for cut := 1; cut < len(o.cuts); cut++ {
		first := ID(cut * stride)
		if int(o.linkOf(first).list) < len(o.lists) {
			o.cuts[cut].next = first
			unstarted = append(unstarted, &o.cuts[cut])
		}
		o.step()
	}

	var lanes [batchLen]struct {
		run *run
		ids []ID
	}
	for unfinished := len(unstarted); unfinished > 0; {
		for i := range lanes {
			lane := &lanes[i]
			if lane.run == nil && len(unstarted) > 0 {
				lane.run, unstarted = unstarted[0], unstarted[1:]
			}
			r := lane.run
			if r == nil {
				continue
			}
			lane.ids = append(lane.ids, r.next)
			r.next = o.linkOf(r.next).newer
			if r.next%stride == 0 {
				r.ids = slices.Clone(lane.ids)
				lane.run, lane.ids = nil, lane.ids[:0]
				unfinished--
			}
			o.step()
		}
	}
}

// linkOf returns an entry's link as it was when the Order began.
func (o *Order) linkOf(id ID) link {
	if len(o.oldLinks) > 0 {
		if old, changed := o.oldLinks[id]; changed {
			return old
		}
	}
	e := o.table.At(id)
	return link{e.newer, e.list}
}

func (o *Order) step() {
	o.steps++
	if o.steps%stepsPerPause == 0 && o.pause != nil {
		o.pause()
	}
}

// Advance returns the next entry of a list, or zero at its end. It may pause before it chooses that entry.
// Once in a batch, it fetches that many entries from memory, and also returns their IDs.
func (o *Order) Advance(list int) (id ID, fetched []ID) {
	r := &o.lists[list]
	for {
		if len(r.ids) == 0 {
			if r.next == 0 {
				return 0, nil
			}
			*r = o.cuts[r.next/stride]
			fetched = o.fetch(r.ids[:len(r.ids)%batchLen])
		}
		if len(r.ids)%batchLen == 0 {
			fetched = o.fetch(r.ids[:batchLen])
		}
		id, r.ids = r.ids[0], r.ids[1:]
		o.step()
		if o.Has(id) {
			return id, fetched
		}
	}
}

func (o *Order) fetch(ids []ID) []ID {
	t := o.table
	for _, id := range ids {
		t.touched += uint64(t.At(id).size)
	}
	return ids
}

// Has reports whether an entry that Advance has returned is still in its place.
func (o *Order) Has(id ID) bool { return o.left == nil || o.left[id/64]&(1<<(id%64)) == 0 }

// beforeRelink is called before an entry's link changes. id may be zero.
func (o *Order) beforeRelink(id ID) {
	if o.oldLinks != nil && id != 0 {
		o.oldLinks[id] = o.linkOf(id)
	}
}

// beforeLeave is called before an entry leaves its place.
func (o *Order) beforeLeave(id ID) {
	o.beforeRelink(id)
	o.beforeRelink(o.table.At(id).older)
	if int(id/64) < len(o.left) {
		o.left[id/64] |= 1 << (id % 64)
	}
}
