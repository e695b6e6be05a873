package fleet

import (
	"errors"
	"fmt"
	"time"
)

// openTries is how often Open tries at once, before it serves without a replay. A client that has outlived
// its server fails once on each of its connections.
const openTries = 8

// maxEmptyReads is how often a read of the log may bring nothing, although the primary has more.
// It can happen once if the log is lost between the two calls.
const maxEmptyReads = 2

var errReaderBehind = fmt.Errorf("%w: the connection that reads the log does not get the primary's events", errReplica)

type linkState uint8

const (
	linkNew       linkState = iota // nothing was tried yet
	linkDown                       // the last call on the log failed
	linkReplaying                  // the log answers, and the node has not reached its end yet
	linkUp
)

// A follower is the goroutine that reads the log, and applies it to the local cache. After Open has restored them, it alone
// changes the Cache's link, head, applied, lastContact and history. So it reads those without mu.
//
// Contact means knowing that the node has applied all that the primary had at some moment. It is what MaxOffline
// counts from, so an answer from a replica never counts as contact: the replica may be cut off itself.
type follower struct {
	*Cache
	cursor position // the last event read; it is behind applied while the history is being rebuilt

	opening  bool          // Open is still waiting
	opened   chan struct{} // closed to let it return
	scanTime time.Duration // spent on prefixes while opening

	// Whether each of these warnings has been logged since the link last worked.
	outageLogged bool
	adviceLogged bool
}

func (f *follower) run() {
	start := time.Now()
	for tries := 1; ; tries++ {
		err := f.follow()
		if f.ctx.Err() != nil {
			return
		}
		if f.opening && tries < openTries && time.Since(start) < f.cfg.Timeout {
			continue
		}
		f.noteLinkDown(err)
		f.releaseOpen()
		if !sleep(f.ctx, retryEvery) {
			return
		}
	}
}

func (f *follower) releaseOpen() {
	if f.opening {
		f.opening = false
		close(f.opened)
	}
}

func (f *follower) noteLinkDown(err error) {
	if !f.outageLogged {
		f.outageLogged = true
		if isRefusal(err) { // its cause is in the log already
			f.log.Warn("fleet: the link to Redis is down")
		} else {
			f.log.Warn("fleet: the link to Redis is down", "error", err)
		}
	}
	if errors.Is(err, errReplica) && f.cfg.Connect == nil && !f.adviceLogged {
		f.adviceLogged = true
		f.log.Warn("fleet: Config.Client is connected to a replica, and the node cannot replace it. " +
			"Unless the client finds the primary by itself, set Config.Connect in its place")
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.link != linkDown {
		f.counters.Disconnects++
	}
	f.link = linkDown
	f.counters.LastError = err.Error()
}

// follow reads the log until a call fails.
//
// While events flow, each shows by its chain of tags that none was missed. Silence shows nothing, for the log may be gone,
// so then the follower asks. It also asks once in every poll interval, as events can come from a replica.
func (f *follower) follow() error {
	if err := f.connect(); err != nil {
		return err
	}
	conn := f.conn.Load()
	var verifiedAt time.Time
	chainBroken, flowing := false, false
	emptyReads := 0
	for !f.needsReplacing(conn) {
		if !flowing || time.Since(verifiedAt) > f.cfg.pollInterval() {
			verifiedAt = time.Now()
			if err := f.verify(chainBroken); err != nil {
				return err
			}
		}

		askedAt := time.Now()
		events, err := f.readLog(f.cursor)
		if err != nil {
			return err
		}
		if len(events) == 0 && f.cursor.before(f.head) {
			emptyReads++
		} else {
			emptyReads = 0
		}
		if emptyReads == maxEmptyReads {
			conn.onReplica.Store(true)
			return errReaderBehind
		}

		chainBroken = !f.apply(events)
		// After a full batch the follower asks too: for the log's end, to know its lag.
		reachedEnd := 0 < len(events) && len(events) < readBatch
		flowing = reachedEnd && !chainBroken && f.cursor == f.applied && !f.applied.before(f.head)
		if flowing {
			f.noteContact(askedAt)
		}
		if f.outageLogged && f.link == linkUp {
			f.outageLogged, f.adviceLogged = false, false
			f.log.Info("fleet: the link to Redis is up")
		}
	}
	return errReplica
}

// verify checks with the primary that the log goes on from applied. If it does not, or if the last events that were read
// did not, the node drops its entries and starts afresh at the log's end.
func (f *follower) verify(chainBroken bool) error {
	askedAt := time.Now()
	head, continuous, err := f.verifyLog(f.applied)
	if err != nil {
		return err
	}
	f.mu.Lock()
	f.head = head
	if f.link != linkUp {
		f.link = linkReplaying
	}
	f.mu.Unlock()

	if chainBroken || !continuous {
		f.restartAt(head)
	}
	if f.cursor == head {
		f.noteContact(askedAt)
	}
	return nil
}

// restartAt drops the local entries, which makes them right as of head. The history is then read again from the log's start.
func (f *follower) restartAt(head position) {
	isGap := f.applied != position{} // and not the node's first contact
	f.mu.Lock()
	f.history.reset()
	f.mu.Unlock()
	if isGap {
		f.log.Warn("fleet: invalidations may have been missed; dropping the local entries")
	}
	f.dropEntries()

	f.cursor = position{}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.applied = head
	if isGap {
		f.counters.Gaps++
	}
}

// noteContact notes that the node has applied every event from before askedAt.
func (f *follower) noteContact(askedAt time.Time) {
	wasUp := f.link == linkUp
	f.mu.Lock()
	f.link = linkUp
	f.lastContact = askedAt
	f.trust(askedAt)
	f.mu.Unlock()
	if !wasUp {
		f.wakeBacklogPublisher()
		f.releaseOpen()
	}
}

// trust notes that the local cache has missed no event from before t. The caller holds mu.
func (c *Cache) trust(t time.Time) {
	if t.After(c.trustedAt) {
		c.trustedAt = t
	}
}

// enforceMaxOffline drops the local entries if MaxOffline has passed, and returns the time until it next can.
func (c *Cache) enforceMaxOffline() time.Duration {
	c.mu.Lock()
	left := c.cfg.MaxOffline - time.Since(c.trustedAt)
	c.mu.Unlock()
	if left > 0 {
		return left
	}
	c.log.Warn("fleet: out of contact for too long; dropping the local entries", "max_offline", c.cfg.MaxOffline)
	start := time.Now()
	c.dropEntries()
	c.count(&c.counters.OfflineDrops)
	return c.cfg.MaxOffline - time.Since(start)
}
