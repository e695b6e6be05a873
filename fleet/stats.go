package fleet

import (
	"time"

	"github.com/readthrough/readthrough"
)

// LinkStats describes a node's part in the fleet. Its counts run from Open, whatever ResetStats does.
type LinkStats struct {
	Connected    bool          `json:"connected"`     // the node follows the log, and Redis answers
	SinceContact time.Duration `json:"since_contact"` // older writes have all been applied; up to 2 × Timeout is normal
	Lag          int64         `json:"lag"`           // events known to be in the log, and not yet applied
	Unpublished  int64         `json:"unpublished"`   // invalidations that wait for a retry
	LastError    string        `json:"last_error"`    // of the latest call to Redis that failed

	SharedHits int64 `json:"shared_hits"` // local misses that Redis answered
	StoreLoads int64 `json:"store_loads"` // local misses that went to the Store
	LeaseWaits int64 `json:"lease_waits"` // local misses that waited for another node's load

	Published    int64 `json:"published"`     // events from this node
	Applied      int64 `json:"applied"`       // events from any node
	Errors       int64 `json:"errors"`        // calls to Redis that failed
	Disconnects  int64 `json:"disconnects"`   // times that the log went out of reach
	Gaps         int64 `json:"gaps"`          // times that the local entries were dropped in place of a replay
	OfflineDrops int64 `json:"offline_drops"` // times that they were dropped at MaxOffline
}

// LinkStats returns the state of the link to Redis, and what has gone over it.
func (c *Cache) LinkStats() LinkStats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.counters
	s.Connected = c.connected() && !c.closed
	s.SinceContact = max(time.Since(c.contact), 0)
	s.Unpublished = int64(len(c.backlog.changes))
	if c.head.epoch == c.applied.epoch && c.applied.before(c.head) {
		s.Lag = int64(c.head.seq - c.applied.seq)
	}
	return s
}

// connected reports whether misses may use Redis. The caller holds mu.
func (c *Cache) connected() bool {
	return c.link == linkUp && time.Since(c.contact) < c.cfg.silence() && !c.tripped.Load()
}

// count adds one to a field of c.counters.
func (c *Cache) count(n *int64) {
	c.mu.Lock()
	*n++
	c.mu.Unlock()
}

// Stats is [readthrough.Cache.Stats], for this node. Its loads include those that Redis answered.
func (c *Cache) Stats() readthrough.Stats { return c.local.Stats() }

// TotalStats is [readthrough.Cache.TotalStats], for this node.
func (c *Cache) TotalStats() readthrough.Stats { return c.local.TotalStats() }

// ResetStats is [readthrough.Cache.ResetStats], for this node.
func (c *Cache) ResetStats() readthrough.Stats { return c.local.ResetStats() }
