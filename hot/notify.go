package hot

import (
	"strconv"
	"time"
)

// A RemoveReason tells [Config.OnRemove] why an entry is gone.
type RemoveReason uint8

// The reasons for a removal.
const (
	Evicted RemoveReason = iota + 1 // to make room
	Expired                         // its TTL had passed
	Deleted                         // by Delete, or by a Set that was refused
)

// String returns the reason's name in lower case.
func (r RemoveReason) String() string {
	switch r {
	case Evicted:
		return "evicted"
	case Expired:
		return "expired"
	case Deleted:
		return "deleted"
	}
	return "RemoveReason(" + strconv.Itoa(int(r)) + ")"
}

// A Rotation describes one shard's swap of its segments.
type Rotation struct {
	Dropped int           // entries of the secondary that were evicted or had expired
	Kept    int           // entries of the secondary that had been read, and are in the primary now
	Took    time.Duration // for which the shard was held up
}

// notices collects the calls of OnRemove and OnRotate during one hold of a shard's lock. They are made after it.
type notices struct {
	removals  []removal
	keys      []byte // the keys of the removals, one after the other
	rotations []Rotation
}

type removal struct {
	keyLen uint16
	reason RemoveReason
}

func (s *shard) pendingNotices() *notices {
	if s.notices == nil {
		spare, ok := s.cache.spareNotices.Get().(*notices)
		if !ok {
			spare = new(notices)
		}
		s.notices = spare
	}
	return s.notices
}

func (s *shard) noteRemoval(r record, reason RemoveReason) {
	if s.cache.cfg.OnRemove != nil {
		n := s.pendingNotices()
		n.removals = append(n.removals, removal{keyLen: uint16(r.keyLen()), reason: reason})
		n.keys = append(n.keys, r.key()...)
	}
}

func (s *shard) noteRotation(r Rotation) {
	n := s.pendingNotices()
	n.rotations = append(n.rotations, r)
}

// unlock releases the write lock, and then runs the callbacks.
func (s *shard) unlock() {
	n := s.notices
	if n == nil {
		s.mu.Unlock()
		return
	}
	s.notices = nil
	s.mu.Unlock()
	s.cache.deliver(n)
}

func (c *Cache) deliver(n *notices) {
	keys := n.keys
	for _, r := range n.removals {
		c.cfg.OnRemove(keys[:r.keyLen:r.keyLen], r.reason)
		keys = keys[r.keyLen:]
	}
	for _, r := range n.rotations {
		c.cfg.OnRotate(r)
	}
	*n = notices{removals: n.removals[:0], keys: n.keys[:0], rotations: n.rotations[:0]}
	c.spareNotices.Put(n)
}
