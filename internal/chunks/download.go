package chunks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"time"
)

// unbounded stands for an end that is not known. It leaves room to add a window to it.
const unbounded = math.MaxInt64 / 2

// A download brings a run of chunks from the origin, in order, on a goroutine of its own.
//
// Most are made for the chunks that they are given at the start. An open one has an answer that goes on beyond those.
// It takes on more chunks as Readers claim them, and pauses while it has none.
type download struct {
	store  *Store
	body   *body
	spec   *Body // of the Reader that started it
	ctx    context.Context
	cancel context.CancelCauseFunc

	// These are guarded by Store.mu.
	next, end int64    // the indexes of the chunks that it has yet to begin
	chunks    []*chunk // those that it owes, current among them
	current   *chunk
	open      bool
	stopped   bool
	assigned  signal
	grace     *time.Timer // runs while current is finished for a Reader that has left

	// These belong to the goroutine.
	answer     *answer // nil between requests
	overLimit  bool    // the body has passed MaxBytes
	hasRequest bool    // it holds a slot in Store.requests
}

// newDownload registers a download, which the caller then runs. mu is held, as in all methods up to run.
func (s *Store) newDownload(ctx context.Context, b *body, spec *Body, next, end int64) *download {
	d := &download{store: s, body: b, spec: spec, next: next, end: end}
	d.ctx, d.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	b.downloads = append(b.downloads, d)
	s.stats.Downloads++
	return d
}

// fetch sees to it that a run of neighbouring chunks arrives, or fails.
func (s *Store) fetch(ctx context.Context, spec *Body, run []*chunk) {
	b := run[0].body
	for ; len(run) > 0; run = run[1:] {
		if d := b.openDownloadFor(run[0].index); d != nil {
			d.assign(run[0])
		} else if spec.Fetch == nil {
			s.fail(run[0], errLost)
		} else {
			s.startDownload(ctx, spec, run)
			return
		}
	}
}

func (s *Store) startDownload(ctx context.Context, spec *Body, run []*chunk) {
	b := run[0].body
	d := s.newDownload(ctx, b, spec, run[0].index, run[len(run)-1].index+1)
	if b.wholeOnly {
		d.next, d.end, d.open = 0, s.count(b.size), true
	}
	for _, c := range run {
		d.assign(c)
	}
	s.tasks.Go(d.run)
}

// openDownloadFor returns the open download that is nearest to the chunk at index, if one should bring it.
func (b *body) openDownloadFor(index int64) *download {
	var best *download
	for _, d := range b.downloads {
		if !d.open || d.stopped || index < d.next || index >= d.end {
			continue
		}
		// A request for a range is better than a detour through chunks that nobody wants.
		detour := index > d.next && !d.owes(index-1)
		if detour && d.spec.Fetch != nil && !b.wholeOnly {
			continue
		}
		if best == nil || d.next > best.next {
			best = d
		}
	}
	return best
}

func (d *download) owes(index int64) bool {
	c := d.body.chunks[index]
	return c != nil && c.download == d
}

func (d *download) assign(c *chunk) {
	c.state, c.download, c.fetched, c.uses = downloading, d, true, 1
	d.body.hitsInARow = 0
	d.chunks = append(d.chunks, c)
	d.assigned.notify()
}

func (d *download) isWanted() bool {
	return slices.ContainsFunc(d.chunks, (*chunk).isWanted) || d.open && d.body.isWanted()
}

// review stops the download if nobody wants it any more. A chunk that a read has asked for gets a moment to finish,
// or a Reader that took a few bytes as they arrived and left would have cached nothing.
func (d *download) review() {
	switch {
	case d.stopped || d.isWanted():
	case !d.owesAsked():
		d.stop(errAgain)
	case d.grace == nil:
		d.grace = time.AfterFunc(patience, func() {
			d.store.mu.Lock()
			defer d.store.mu.Unlock()
			d.grace = nil
			if !d.isWanted() {
				d.stop(errAgain)
			}
		})
	}
}

// owesAsked reports whether a read has asked for a chunk that is still to come.
func (d *download) owesAsked() bool {
	return slices.ContainsFunc(d.chunks, func(c *chunk) bool { return c.asked })
}

// stop ends the request, and fails the chunks that are still owed with err.
func (d *download) stop(err error) {
	d.stopped = true
	d.cancel(errAgain)
	if d.grace != nil {
		d.grace.Stop()
	}
	owed := d.chunks
	d.chunks = nil
	for _, c := range owed {
		d.store.fail(c, err)
	}
}

// run is the download's goroutine. However it ends, no chunk is left waiting for it.
func (d *download) run() {
	err := errors.New("the source ended its goroutine without returning")
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the source panicked: %v", cause)
			d.store.cfg.Logger.Error("readthrough: the source of a download panicked", "cause", cause, "stack", string(debug.Stack()))
		}
		d.finish(err)
	}()
	defer d.releaseRequest()
	defer d.closeAnswer()
	err = d.transfer()
}

func (d *download) finish(err error) {
	s, b := d.store, d.body
	wrong := errors.Is(err, errTooLong)
	if (wrong || errors.Is(err, ErrChanged)) && d.spec.OnChanged != nil {
		d.spec.OnChanged()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && !d.stopped {
		s.stats.Failures++
		b.cut = err
	}
	if wrong {
		b.wrong = err
	}
	d.stop(cmp.Or(err, errAgain))
	if c := d.current; c != nil && c.filling {
		<-s.arriving
		c.filling = false
		s.tidy(c)
	}
	b.downloads = slices.DeleteFunc(b.downloads, func(other *download) bool { return other == d })
	s.stats.Downloads--
	s.tidyBody(b)
}
