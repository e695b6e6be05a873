package warm

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"os"
	"runtime/debug"
	"syscall"

	"golang.org/x/sync/semaphore"
)

// Open locks and reads a directory. If it is in use, the error is osfile.ErrLocked. The caller must call Start next.
func Open(cfg Config) (*Tier, error) {
	t := &Tier{
		cfg:      cfg,
		queue:    semaphore.NewWeighted(queueBytes),
		wake:     make(chan struct{}, 1),
		done:     make(chan struct{}),
		progress: make(chan struct{}),
	}
	t.cfg.seed = maphash.MakeSeed()
	t.healthy, t.endHealthy = context.WithCancel(context.Background())

	if cfg.Existing {
		if _, err := os.Stat(cfg.path(dataName)); err != nil {
			return nil, err
		}
	}
	var err error
	if t.marker, err = openMarker(&t.cfg); err != nil {
		return nil, err
	}
	if err := t.openData(); err != nil {
		return nil, errors.Join(err, t.release())
	}
	return t, nil
}

// openData loads the data file, or starts a new one if there is none that can be trusted.
func (t *Tier) openData() error {
	err := t.load()
	if t.cfg.Existing {
		return err
	}
	if err == nil && t.content.oversized {
		if err = t.shrink(); err == nil {
			err = t.load()
		} else {
			// Most likely there is no room for two files, and the smaller bound is what was asked for.
			t.stats.FailedCommits++
			t.cfg.Logger.Error("readthrough: cannot shrink the disk tier, so it starts empty", "dir", t.cfg.Dir, "cause", err)
			return t.startEmpty(t.removeFile)
		}
	}
	switch {
	case err == nil:
		return t.cfg.remove(newName)
	case errors.Is(err, fs.ErrNotExist):
		return t.startEmpty(t.closeFile)
	case errors.Is(err, ErrDamaged):
		if err := t.startEmpty(t.setAside); err != nil {
			return err
		}
		t.stats.Corruptions++
		t.cfg.Logger.Error("readthrough: the disk tier is damaged, and starts empty", "dir", t.cfg.Dir, "cause", err)
		return nil
	}
	return err
}

// startEmpty calls makeWay and then starts a new file. If the disk is full, that is left to the writer.
func (t *Tier) startEmpty(makeWay func() error) error {
	if err := makeWay(); err != nil {
		return err
	}
	l := newLog(&t.mu, &t.cfg)
	t.log.Store(l)
	t.content = &content{}
	if err := t.createFile(l); !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
		return err
	}
	return nil
}

// load checks the data file and makes it the tier's. After an error it is closed again.
func (t *Tier) load() (err error) {
	path := t.cfg.path(dataName)
	f := &file{cfg: &t.cfg}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("%s: %w", dataName, err), f.close())
		}
	}()
	defer catchFault(debug.SetPanicOnFault(true), &err)

	if err := f.open(path, &t.cfg); err != nil {
		return err
	}
	found, err := checkPages(&f.reader)
	switch {
	case err != nil:
		return err
	case found.state.seq < t.marker.seq:
		return fmt.Errorf("%w: it has gone back from commit %d to %d", ErrDamaged, t.marker.seq, found.state.seq)
	case t.marker.stale:
		return fmt.Errorf("%w: an invalidation could not be written to it", ErrDamaged)
	}
	f.state, t.marker.seq = found.state, found.state.seq
	if t.cfg.Existing {
		t.cfg.Capacity = f.state.capacity
	}
	t.cfg.Resume(f.state.clock)
	l := newLog(&t.mu, &t.cfg)
	if t.content, err = l.load(found); err != nil {
		return err
	}
	if err := f.openBolt(path); err != nil {
		return err
	}
	t.log.Store(l)
	t.useFile(l, f)
	return nil
}

// Notes returns those saved with the order. It is called before Start.
func (t *Tier) Notes() []byte { return t.content.notes }

// Start offers admit each record, the least useful first, kills those that it refuses, and starts the writer.
// admit must not keep the key. After an error the tier is closed.
func (t *Tier) Start(admit func(key []byte, charge int64, uses int) bool) (err error) {
	started := false
	defer func() {
		if !started {
			err = errors.Join(err, t.release())
		}
	}()
	defer catchFault(debug.SetPanicOnFault(true), &err)

	l := t.log.Load()
	var key []byte
	for r, uses := range t.content.all {
		key = append(key[:0], t.content.entry(r).key()...) // mapped memory stays here
		if !admit(key, r.charge(), uses) {
			l.remove(r.hash)
		}
	}
	t.changed(l.pending())
	t.content, started = nil, true
	go t.write()
	return nil
}

// shrink rewrites the data file with only its live records, as bbolt never gives space back.
func (t *Tier) shrink() error {
	from, c := t.log.Load(), t.content
	_, err := t.build(func(f *file) (err error) {
		defer catchFault(debug.SetPanicOnFault(true), &err)
		to := newLog(&t.mu, &t.cfg)
		flush := func() error {
			b := to.snapshot(everything)
			offsets, err := f.commit(b)
			if err == nil {
				to.committed(b, offsets)
			}
			return err
		}

		// In the order of eviction, so that the records of a block tend to die together.
		var saved Order
		var buf []byte
		for r, uses := range c.all {
			if int64(len(buf)) < r.size() {
				buf = make([]byte, r.size())
			}
			record, err := from.readRecord(from.lookup(r.hash), buf)
			if err != nil {
				return err
			}
			to.put(fills, r.hash, &record)
			saved = saved.Append(record.Key, uses)
			for len(to.streams[fills].queue) >= maxFillBlocks {
				if err := flush(); err != nil {
					return err
				}
			}
		}
		to.setOrder(saved, nil)
		for more := true; more; more = to.pending() {
			if err := flush(); err != nil {
				return err
			}
		}
		return t.closeFile()
	})
	return err
}
