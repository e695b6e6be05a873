package chunks

import (
	"maps"
	"slices"
	"time"
)

const (
	// maxCursors is how many runs of reads one Reader follows: the columns of a table, say.
	maxCursors = 16

	// A cursor claims at most this much. The window of read-ahead is as long as the run so far, up to that.
	maxWindowBytes  = 32 << 20
	maxWindowChunks = 1024

	// A window is fetched in about this many requests, side by side.
	requestsPerWindow = 12

	// maxRequestBytes is the most that one request asks for, so that a very large read is fetched side by side too.
	maxRequestBytes = 8 << 20

	// firstWindowBytes is where read-ahead starts when it is known that the reads will be in sequence.
	firstWindowBytes = 2 << 20

	// streamWindowChunks is the window for a body that comes in a single answer.
	streamWindowChunks = 4

	// preloadBytes is how much of a window is copied from the cache ahead of time, so that the disk is kept busy.
	preloadBytes     = 8 << 20
	maxPreloadChunks = 32

	// hitsToExpectMore is how many chunks in a row must have been cached for the next ones to be taken for cached too.
	hitsToExpectMore = 16

	// chunksPerUse is how many chunks a Reader goes through between two calls of Body.OnUse.
	chunksPerUse = 16
)

// A cursor follows one run of reads, each of which starts where the last ended or a little after. Store.mu guards it.
type cursor struct {
	next    int64   // the offset at which the last read ended
	run     int64   // the bytes that the reads so far have had
	claims  []claim // of neighbouring chunks, starting with the one that is being read
	reading *chunk  // the first of them at the last read
	busy    bool    // a read is using it
}

type claim struct {
	*chunk
	again bool // another cursor had read the chunk already, so for this one it counts as cached
}

// A span is what a read wants: the bytes from offset to end, and then perhaps more up to limit.
type span struct {
	offset, end int64
	limit       int64
	inSequence  bool // the caller has said that it will read on to limit
}

// hasFailed reports whether cur has claimed the chunk at index, and that has failed.
func (cur *cursor) hasFailed(index int64) bool {
	return slices.ContainsFunc(cur.claims, func(c claim) bool { return c.index == index && c.state == failed })
}

// takeCursor returns the cursor that a read at offset continues, or else a new one. mu is held, in all of this file.
func (r *Reader) takeCursor(offset int64) *cursor {
	r.reads++
	for _, cur := range slices.Backward(r.cursors) {
		if !cur.busy && offset >= cur.next && offset-cur.next < r.store.cfg.ChunkBytes {
			cur.busy = true
			return cur
		}
	}
	cur := &cursor{busy: true}
	r.cursors = append(r.cursors, cur)
	return cur
}

// putCursor ends a read that had n bytes and stopped at next. The cursors are kept in the order of their last use.
func (r *Reader) putCursor(cur *cursor, next int64, n int) {
	s := r.store
	cur.busy, cur.next = false, next
	cur.run += int64(n)
	if next == r.body.size {
		s.releaseCursor(cur)
	} else {
		s.releaseBefore(cur, next/s.cfg.ChunkBytes)
	}

	i := slices.Index(r.cursors, cur)
	r.cursors = append(slices.Delete(r.cursors, i, i+1), cur)
	if len(r.cursors) > maxCursors {
		i = slices.IndexFunc(r.cursors, func(cur *cursor) bool { return !cur.busy })
		s.releaseCursor(r.cursors[i])
		r.cursors = slices.Delete(r.cursors, i, i+1)
	}
	r.reads--
	if r.closed {
		r.release()
	}
}

func (s *Store) releaseBefore(cur *cursor, index int64) {
	for len(cur.claims) > 0 && cur.claims[0].index < index {
		c := cur.claims[0].chunk
		cur.claims = cur.claims[1:]
		s.unclaim(c)
	}
}

func (s *Store) releaseCursor(cur *cursor) {
	s.releaseBefore(cur, unbounded)
	delete(s.sequences.lastMoved, cur)
}

// advance moves cur to the chunk at want.offset, and claims what it should have from there on.
// If that chunk is new, it returns it with the others of its request, for the caller to plan.
// The requests further ahead are planned in the background.
func (r *Reader) advance(cur *cursor, want span) (now []*chunk) {
	s := r.store
	index := want.offset / s.cfg.ChunkBytes
	s.releaseBefore(cur, index)
	var old []claim
	if len(cur.claims) > 0 && cur.claims[0].state == failed {
		// The old claims go only after the new are made, so that the downloads which are well go on.
		old, cur.claims = cur.claims, nil
	}

	w := r.window(cur, want)
	for {
		from := index + int64(len(cur.claims))
		to := min(from+w.step, w.final)
		if from >= to || to > w.end && from > index {
			break
		}
		batch := r.claim(cur, from, to)
		if from == index {
			now = batch
		} else if len(batch) > 0 {
			s.tasks.Go(func() { r.plan(batch) })
		}
	}
	for _, c := range old {
		s.unclaim(c.chunk)
	}
	return now
}

// A window says which chunks a cursor should claim, by their indexes.
type window struct {
	end   int64 // no claim reaches past this for now
	final int64 // nor past this at all
	step  int64 // how many are claimed at a time, and so fetched in one request
}

func (r *Reader) window(cur *cursor, want span) window {
	s := r.store
	chunkBytes := s.cfg.ChunkBytes
	size := r.body.size
	if size < 0 {
		size = unbounded
	}
	index := want.offset / chunkBytes
	end := min(want.end, size)
	limit := min(want.limit, size)
	if want.inSequence {
		end = max(end, min(limit, want.offset+min(firstWindowBytes, size-want.offset)))
	}
	needed := s.count(end) - index

	w := window{final: index + needed}
	length := needed
	if ahead := cur.run / chunkBytes; ahead > 0 || want.inSequence {
		w.final = max(w.final, s.count(limit))
		length += ahead
	}
	if r.spec.Fetch == nil || r.body.wholeOnly {
		// There is one answer, which its connection reads ahead.
		length = min(length, streamWindowChunks)
		needed = 1
	}
	w.step = max(needed, length/requestsPerWindow)
	if length > 1 {
		if share := s.share(cur); length > share {
			length = share
			w.step = max(share/requestsPerWindow, min(needed, share/4))
		}
	}
	w.step = max(1, min(w.step, maxRequestBytes/chunkBytes))
	w.end = index + length
	return w
}

// claim adds the chunks from one index up to another to cur's, and returns those that have to be planned.
func (r *Reader) claim(cur *cursor, from, to int64) (batch []*chunk) {
	s, b := r.store, r.body
	for index := from; index < to; index++ {
		c := b.chunks[index]
		isNew := c == nil
		if isNew {
			c = &chunk{body: b, index: index}
			b.chunks[index] = c
		}
		if isNew || c.state == stored { // one that was stored may have been evicted since
			if r.expectsHits() {
				c.state = stored
			} else {
				c.state = planning
				batch = append(batch, c)
			}
		}
		c.claims++
		again := c.state == ready && c.asked
		cur.claims = append(cur.claims, claim{c, again})
		if again {
			s.noteSecondUse(c)
		}
		if c == b.first {
			s.releaseFirst(b)
		}
	}
	return batch
}

// expectsHits reports whether chunks are to be taken for stored without a look, which would cost a read of the disk.
// One that turns out to be missing ends that, and the window is planned afresh. It is not for a body that comes in
// a single answer, whose download would pass such a chunk by.
func (r *Reader) expectsHits() bool {
	b := r.body
	return b.hitsInARow >= hitsToExpectMore && len(b.downloads) == 0 && r.spec.Fetch != nil && !b.wholeOnly
}

// preload starts to copy the next few chunks of a sequence from the cache.
func (r *Reader) preload(cur *cursor) {
	s := r.store
	depth := min(len(cur.claims)-1, int(max(1, preloadBytes/s.cfg.ChunkBytes)), maxPreloadChunks)
	for _, c := range cur.claims[1 : 1+depth] {
		if c.state == stored && c.uses == 0 {
			s.preload(r.ctx, c.chunk)
		}
	}
}

// awaitPreloads waits for those of cur's chunks that are being copied from the cache. If they are missing too,
// they can then be fetched together. It lets go of mu meanwhile.
func (r *Reader) awaitPreloads(cur *cursor) error {
	for _, c := range cur.claims {
		for c.state == loading {
			if err := r.store.wait(r.ctx, &c.changed); err != nil {
				return err
			}
		}
	}
	r.body.hitsInARow = 0 // those that were found say nothing of the ones that were not
	return r.check()
}

// plan finds out which of the chunks the cache has, and fetches each run of the others. It is called without mu.
func (r *Reader) plan(batch []*chunk) {
	s := r.store
	cached := make([]bool, len(batch))
	for i, c := range batch {
		cached[i] = s.cache.Contains(s.key(c.body.id, c.index))
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	var runs [][]*chunk
	for i, c := range batch {
		last := len(runs) - 1
		switch {
		case c.state != planning: // nobody wants it now, or an open download has come to it
		case s.closed || r.body.size >= 0 && c.index >= s.count(r.body.size):
			s.fail(c, errAgain)
		case cached[i]:
			c.state = stored
			c.changed.notify()
		case last >= 0 && runs[last][len(runs[last])-1].index == c.index-1:
			runs[last] = append(runs[last], c)
		default:
			runs = append(runs, []*chunk{c})
		}
	}
	for _, run := range runs {
		s.fetch(r.ctx, &r.spec, run)
	}
}

// sequences are the cursors that have claimed more than one chunk of late. They share the buffers evenly.
type sequences struct {
	lastMoved map[*cursor]time.Time
	pruned    time.Time
}

// share returns how many chunks cur may claim. A cursor that has stopped soon ceases to count against the others.
func (s *Store) share(cur *cursor) int64 {
	const idle = time.Second
	q, now := &s.sequences, time.Now()
	if q.lastMoved == nil {
		q.lastMoved = map[*cursor]time.Time{}
	}
	q.lastMoved[cur] = now
	if now.Sub(q.pruned) > idle {
		q.pruned = now
		maps.DeleteFunc(q.lastMoved, func(_ *cursor, moved time.Time) bool { return now.Sub(moved) > idle })
	}
	even := int64(s.buffers.maxArriving() / len(q.lastMoved))
	return max(1, min(even, maxWindowBytes/s.cfg.ChunkBytes, maxWindowChunks))
}
