package chunks

import (
	"context"
	"errors"
	"time"

	"github.com/readthrough/readthrough"
)

// Deleting a dropped body's chunks only makes room sooner than eviction would, so it is skipped past these limits.
const (
	maxDroppedBodies = 1 << 16
	maxDroppedChunks = 1 << 20
)

// A droppedBody is one whose chunks are to be deleted. That waits a moment: somebody may have read the entry that holds
// its ID just before it was replaced, and be about to open it.
type droppedBody struct {
	id   ID
	size int64
	due  time.Time
}

// deleteLater queues a body's chunks for deletion. mu is held.
func (s *Store) deleteLater(b *body) {
	if s.closed || len(s.dropped) >= maxDroppedBodies || s.count(b.size) > maxDroppedChunks {
		return
	}
	s.dropped = append(s.dropped, droppedBody{b.id, b.size, time.Now().Add(patience)})
	if len(s.dropped) == 1 {
		s.tasks.Go(s.deleteDropped)
	}
}

// deleteDropped works through the queue. Close hurries it up.
func (s *Store) deleteDropped() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ; len(s.dropped) > 0; s.dropped = s.dropped[1:] {
		next := s.dropped[0]
		untilDue, cancel := context.WithDeadline(context.Background(), next.due)
		_ = s.wait(untilDue, new(signal)) // it always ends with an error
		cancel()
		if b := s.bodies[next.id]; b != nil && !s.closed {
			b.dropped = true // it is queued again when its Readers have gone
			continue
		}
		s.mu.Unlock()
		s.deleteChunks(next)
		s.mu.Lock()
	}
}

func (s *Store) deleteChunks(b droppedBody) {
	const batch = 256 // so that the cache's lock is never held for long
	count := s.count(b.size)
	if b.size < 0 {
		// Its chunks came in order, so they end at the first that is missing, unless some have been evicted.
		for s.cache.Contains(s.key(b.id, count)) {
			count++
		}
	}
	keys := make([][]byte, 0, batch)
	for index := int64(sizeIndex); index < count; index++ {
		keys = append(keys, s.key(b.id, index))
		if len(keys) < batch && index < count-1 {
			continue
		}
		if err := s.cache.Delete(context.Background(), keys...); errors.Is(err, readthrough.ErrClosed) {
			return
		}
		keys = keys[:0]
	}
}
