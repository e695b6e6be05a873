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

// notices are the callbacks that are owed for one hold of a shard's lock.
type notices struct {
	removals  []byte // for each: the reason, the key's length in 2 bytes, the key
	rotations []Rotation
}

func (s *shard) owed() *notices {
	if s.notices == nil {
		if s.notices, _ = s.cache.spareNotices.Get().(*notices); s.notices == nil {
			s.notices = new(notices)
		}
	}
	return s.notices
}

func (s *shard) noteRemoval(r record, reason RemoveReason) {
	if s.cache.cfg.OnRemove != nil {
		n := s.owed()
		n.removals = le.AppendUint16(append(n.removals, byte(reason)), uint16(r.keyLen()))
		n.removals = append(n.removals, r.key()...)
	}
}

func (s *shard) noteRotation(r Rotation) {
	n := s.owed()
	n.rotations = append(n.rotations, r)
}

// unlock releases the write lock, and then runs the callbacks.
func (s *shard) unlock() {
	n := s.notices
	s.notices = nil
	s.mu.Unlock()
	if n != nil {
		s.cache.deliver(n)
	}
}

func (c *Cache) deliver(n *notices) {
	for b := n.removals; len(b) > 0; {
		end := 3 + int(le.Uint16(b[1:]))
		c.cfg.OnRemove(b[3:end:end], RemoveReason(b[0]))
		b = b[end:]
	}
	for _, r := range n.rotations {
		c.cfg.OnRotate(r)
	}
	n.removals, n.rotations = n.removals[:0], n.rotations[:0]
	c.spareNotices.Put(n)
}
