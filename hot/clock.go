package hot

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/lifetime"
)

// Deadlines are times on the Cache's lifetime.Clock, which never goes back and goes on while the machine sleeps.
// A mapped file and a snapshot each hold a reading of that clock. If the next process finds the wall clock earlier than
// the reading, it cannot know the age of any entry, and drops those that have a deadline.

// noDeadline is the deadline of an entry that never expires.
const noDeadline = 0

// deadline returns when an entry that is set now will expire. A deadline that would overflow is noDeadline.
func (c *Cache) deadline(ttl time.Duration) int64 {
	if ttl == 0 {
		ttl = c.cfg.TTL
	}
	if ttl <= 0 {
		return noDeadline
	}
	return max(c.nowToWrite()+int64(ttl), noDeadline)
}

// nowToWrite reads the clock for a write of an entry with a deadline. The caller holds no lock.
func (c *Cache) nowToWrite() int64 {
	now := c.clock.Now()
	if c.inFile {
		c.memory.file.saveClockIfDue(c.clock, now)
	}
	return now
}

func (c *Cache) expired(r record) bool {
	return r.is(flagExpires) && r.deadline() <= c.clock.Now()
}

// wallDeadline converts a deadline to wall-clock time, for another Cache. lead is that of a lifetime.Reading.
func wallDeadline(deadline, lead int64) int64 {
	if deadline == noDeadline {
		return noDeadline
	}
	return max(deadline-lead, 1)
}

const (
	clockOffset = 64 // in a mapped file's header
	clockBytes  = 24 // the time, the lead and a checksum

	// clockSaveInterval is how much older a mapped file's reading can be than its newest deadline's Set.
	clockSaveInterval = int64(time.Second)
)

// A clockSaver spaces the writes of the clock's reading to a mapped file.
type clockSaver struct {
	mu  sync.Mutex
	due atomic.Int64 // the time from which the next write is needed
}

// saveClockIfDue keeps the file's reading close to now, in case the process is killed.
// Writers that find it due all wait, so that no deadline reaches the file before the reading does.
func (f *file) saveClockIfDue(clock *lifetime.Clock, now int64) {
	saver := &f.clockSaver
	if now < saver.due.Load() {
		return
	}
	saver.mu.Lock()
	defer saver.mu.Unlock()
	if now < saver.due.Load() {
		return
	}
	// If this fails, the older reading stays until the next try. Close reports its own failure.
	_ = f.saveClock(clock)
	saver.due.Store(now + clockSaveInterval)
}

func (f *file) saveClock(clock *lifetime.Clock) error {
	reading := clock.Save()
	b := make([]byte, 0, clockBytes)
	b = le.AppendUint64(b, uint64(reading.Now))
	b = le.AppendUint64(b, uint64(reading.Lead))
	b = le.AppendUint64(b, xxhash.Sum64(b))
	_, err := f.WriteAt(b, clockOffset)
	return err
}

// resumeClock sets clock from the file's reading, and reports whether the deadlines in the file can be trusted.
func (f *file) resumeClock(clock *lifetime.Clock) (trusted bool, err error) {
	var b [clockBytes]byte
	_, err = f.ReadAt(b[:], clockOffset)
	if err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	if b == [clockBytes]byte{} {
		return true, nil // the file has no reading, and its deadlines are wall-clock times
	}
	if le.Uint64(b[16:]) != xxhash.Sum64(b[:16]) {
		return false, nil
	}
	reading := lifetime.Reading{Now: int64(le.Uint64(b[0:])), Lead: int64(le.Uint64(b[8:]))}
	return clock.Resume(reading), nil
}

// dropDeadlines removes every entry that has a deadline. It runs before the Cache is shared, and calls no callback.
func (s *shard) dropDeadlines() {
	for i := range s.segments {
		g := &s.segments[i]
		for r := range g.live(g.end, g.generation) {
			if r.is(flagExpires) {
				g.markDead(r)
				s.expirations++
			}
		}
	}
	s.rebuildIndex()
}
