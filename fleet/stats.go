package fleet

import (
	"fmt"
	"time"

	"github.com/readthrough/readthrough"
)

// LinkStats describes a node's part in the fleet. Its counts run from Open, whatever ResetStats does.
type LinkStats struct {
	Connected    bool          `json:"connected"`     // the node follows the log, on the primary, and Redis answers
	SinceContact time.Duration `json:"since_contact"` // older writes have all been applied; up to 2 × Timeout is normal
	Lag          int64         `json:"lag"`           // events known to be in the log, and not yet applied
	Unpublished  int64         `json:"unpublished"`   // invalidations that wait for a retry
	LastError    string        `json:"last_error"`    // of the latest call to Redis that failed

	SharedHits int64 `json:"shared_hits"` // local misses that Redis answered
	StoreLoads int64 `json:"store_loads"` // local misses that went to the Store
	LeaseWaits int64 `json:"lease_waits"` // local misses that waited for another node's load

	RefusedRecords int64 `json:"refused_records"` // values that were not shared because Redis was nearly full

	Published    int64 `json:"published"`     // events from this node
	Applied      int64 `json:"applied"`       // events from any node
	Errors       int64 `json:"errors"`        // calls to Redis that failed
	Disconnects  int64 `json:"disconnects"`   // times that the log went out of reach
	Reconnects   int64 `json:"reconnects"`    // times that Config.Connect replaced a client that had reached a replica
	Gaps         int64 `json:"gaps"`          // times that the local entries were dropped in place of a replay
	OfflineDrops int64 `json:"offline_drops"` // times that they were dropped at MaxOffline
}

// LinkStats returns the state of the link to Redis, and what has gone over it.
func (c *Cache) LinkStats() LinkStats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.counters
	s.Connected = c.connected() && !c.closed
	s.SinceContact = max(time.Since(c.lastContact), 0)
	s.Unpublished = int64(len(c.backlog.changes))
	if c.head.epoch == c.applied.epoch && c.applied.before(c.head) {
		s.Lag = int64(c.head.seq - c.applied.seq)
	}
	return s
}

// connected reports whether misses may use Redis. The caller holds mu.
func (c *Cache) connected() bool {
	return c.link == linkUp && time.Since(c.lastContact) < c.cfg.maxSilence() && !c.sharingPaused.Load()
}

// linkError returns an error, with its cause, if the log is out of reach. The caller holds mu.
func (c *Cache) linkError() error {
	if c.link != linkDown {
		return nil
	}
	return fmt.Errorf("%w: %s", errLinkDown, c.counters.LastError)
}

// count adds one to a field of c.counters.
func (c *Cache) count(n *int64) {
	c.mu.Lock()
	*n++
	c.mu.Unlock()
}

// Stats returns the figures of this node's cache since Open or the last ResetStats. Its loads include those that Redis answered.
func (c *Cache) Stats() readthrough.Stats { return c.local.Stats() }

// TotalStats returns the figures of this node's cache since Open, whatever ResetStats has done.
func (c *Cache) TotalStats() readthrough.Stats { return c.local.TotalStats() }

// ResetStats returns the figures of this node's cache, and starts the counts in Stats again from zero.
func (c *Cache) ResetStats() readthrough.Stats { return c.local.ResetStats() }
