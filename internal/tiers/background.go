package tiers

import (
	"context"
	"sync"
	"time"

	"github.com/readthrough/readthrough/internal/lifetime"
)

const (
	// After each run, a task pauses this many times as long as it took, so that it uses about 1% of a core at most.
	pauseFactor = 100

	minDrainPause = 10 * time.Millisecond
	maxDrainPause = time.Second
	minTaskPause  = time.Second
)

// background controls the goroutine that drains the use buffers and runs the tasks. It sleeps while the cache is idle.
type background struct {
	woken   chan struct{}
	ctx     context.Context // ends at stop
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func (b *background) init() {
	b.woken = make(chan struct{}, 1)
	b.ctx, b.cancel = context.WithCancel(context.Background())
}

// wake says that there may be work. It never blocks.
func (b *background) wake() {
	select {
	case b.woken <- struct{}{}:
	default:
	}
}

func (b *background) stop() {
	b.cancel()
	b.running.Wait()
}

// sleep returns after d, at stop, or at a signal on wakeUp, which may be nil.
func (b *background) sleep(d time.Duration, wakeUp <-chan struct{}) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-b.ctx.Done():
	case <-timer.C:
	case <-wakeUp:
	}
}

// A task is one kind of background work. Its times are on the cache's clock.
type task struct {
	due      func(lastRun int64) int64 // when there is work, or lifetime.Never
	run      func()
	maxPause time.Duration

	lastRun, pausedUntil int64
}

func (t *Tiers) tasks() []task {
	if t.cfg.Existing {
		return nil
	}
	catchUp := func() { _ = t.catchUp(t.background.ctx) } // it stays due until it succeeds
	tasks := []task{
		{due: func(int64) int64 { return t.warm.NextExpiry() }, run: t.sweep, maxPause: time.Minute},
		{due: t.orderDue, run: t.saveOrder, maxPause: time.Hour},
		{due: t.catchUpDue, run: catchUp, maxPause: 10 * time.Second},
	}
	now := t.cfg.Clock.Now()
	for i := range tasks {
		tasks[i].lastRun = now
		tasks[i].pausedUntil = now + int64(minTaskPause)
	}
	return tasks
}

func (t *Tiers) runBackground() {
	b, clock := &t.background, t.cfg.Clock
	tasks := t.tasks()
	for b.ctx.Err() == nil {
		drainTime := t.drainUsesInBackground()
		t.promotions.review(t.cfg.Reads(), t.cfg.HotBytes)
		next := lifetime.Never
		for i := range tasks {
			tasks[i].runIfDue(clock)
			next = min(next, tasks[i].nextRun())
		}
		b.sleep(min(max(minDrainPause, pauseFactor*drainTime), maxDrainPause), nil)
		b.sleep(time.Duration(next-clock.Now()), b.woken)
	}
}

func (k *task) nextRun() int64 { return max(k.due(k.lastRun), k.pausedUntil) }

func (k *task) runIfDue(clock *lifetime.Clock) {
	now := clock.Now()
	if now < k.nextRun() {
		return
	}
	start := time.Now()
	k.run()
	pause := min(max(minTaskPause, pauseFactor*time.Since(start)), k.maxPause)
	k.lastRun = now
	k.pausedUntil = now + int64(pause)
}

// sweepTime returns when the entry with the given meta is to be swept, or lifetime.Never.
func (t *Tiers) sweepTime(meta []byte) int64 {
	var stamp lifetime.Stamp
	metadata := stamp.Parse(meta)
	if t.cfg.KeepRevalidatable && len(metadata) > 0 && !stamp.NotFound {
		return lifetime.Never
	}
	return stamp.ExpiresAt()
}

// sweep removes the entries whose sweepTime has come. It takes the lock for one at a time.
func (t *Tiers) sweep() {
	for item := range t.warm.Expired(t.cfg.Clock.Now()) {
		if t.background.ctx.Err() != nil {
			return
		}
		_ = t.withLock(func() { // Close waits for this goroutine, so the cache is open
			if t.warm.Holds(item) {
				t.remove(item.Key, Expired)
				t.counts.Expired++
			}
		})
	}
}
