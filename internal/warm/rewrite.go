package warm

import (
	"errors"

	"github.com/readthrough/readthrough/internal/blockfile"
)

// maxV1FreeBytes is how much free room a file of version 1 may have in any case.
const maxV1FreeBytes = 64 << 20

// needsRewrite reports whether a file that has just been loaded should be replaced by a smaller one,
// since bbolt never gives space back.
func (t *Tier) needsRewrite(found loaded) bool {
	size, free := found.file.Bytes, found.file.FreeBytes
	if size > t.cfg.diskBound() {
		return true
	}
	if t.cfg.Capacity < found.state.capacity {
		if t.content.dropped[overCapacity] > 0 || size > int64(t.cfg.blockLimit())*blockSpan {
			return true
		}
	}
	// Version 1 gave every dropped block back to bbolt. Each commit would write the long list of their pages.
	return found.state.isV1 && free > maxV1FreeBytes && free > size/4
}

// rewrite replaces the data file by one with only its live records, and loads that.
// If it cannot, most likely for lack of room for both, the old file stays in use.
func (t *Tier) rewrite() error {
	from := t.log.Load()
	err := t.build(func(f *blockfile.File) error {
		if err := t.copyRecords(from, f); err != nil {
			return err
		}
		return t.closeFile()
	})
	if err != nil {
		t.stats.FailedCommits++
		t.cfg.Logger.Error("readthrough: cannot make the disk tier's file smaller, so it stays as it is", "dir", t.cfg.Dir, "cause", err)
	}
	if t.stored != nil {
		return nil
	}
	_, err = t.load()
	return err
}

// copyRecords commits the live records of from to f. It takes them in the order of eviction,
// so that the records of a block tend to be evicted together.
func (t *Tier) copyRecords(from *log, f *blockfile.File) error {
	c, to := t.content, newLog(&t.mu, &t.cfg)
	var saved Order
	var buf []byte
	for i := range min(readAheadBlocks, len(c.ranks)) {
		from.readAheadRecord(from.lookup(c.ranked(i).hash))
	}
	for i, rank := range c.ranks {
		from.readAheadRecord(from.lookup(c.ranked(i + readAheadBlocks).hash))
		r := from.lookup(c.ranked(i).hash)
		if int64(len(buf)) < r.size() {
			buf = make([]byte, r.size())
		}
		record, err := from.copyRecord(r, buf)
		if errors.Is(err, ErrDamaged) {
			t.countDamage("record", 1, err)
			continue
		}
		if err != nil {
			return err
		}
		to.put(fills, r.hash, &record)
		saved = saved.Append(record.Key, int(rank.uses))
		for len(to.streams[fills].queue) >= maxFillBlocks {
			if err := t.commitAlone(to, f); err != nil {
				return err
			}
		}
	}

	notes := c.notes
	if len(c.dropped) > 0 {
		notes = nil // they fit only the keys that they were saved with
	}
	to.setOrder(packOrder(saved, notes))
	to.summaries.closing = true
	for {
		if err := t.commitAlone(to, f); err != nil || !to.pending() {
			return err
		}
	}
}

// commitAlone commits one batch of a log that nobody else has.
func (t *Tier) commitAlone(l *log, f *blockfile.File) error {
	b := l.snapshot(everything, f.FreeBlocks())
	if len(b.blocks) == 0 && l.streams[fills].pending() {
		return errNoRoom
	}
	stored, err := t.store(b, f)
	if err != nil {
		return err
	}
	l.committed(b, stored)
	return nil
}
