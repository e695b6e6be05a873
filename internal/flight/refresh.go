package flight

import (
	"context"
	"time"
)

const (
	// maxRefreshes is the number of keys in background loads at which no more of those begin. A later read asks again.
	maxRefreshes = 4096

	// A batch of single refreshes takes keys for gatherTime, or until it has maxGathered.
	gatherTime  = 2 * time.Millisecond
	maxGathered = 1024
)

// RefreshLater starts a background load of key, which nobody waits for. It does nothing if the key has a current
// flight, if its last load failed a moment ago, or if too many are under way.
//
// With Config.Batches, the keys of the calls within a few milliseconds make one load, with the values of the first ctx.
func (g *Group[T]) RefreshLater(ctx context.Context, key []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.refreshes >= maxRefreshes || !g.needsRefresh(key) {
		return
	}
	if !g.mayBatch(key) {
		g.refreshSingle(ctx, key)
		return
	}
	if g.gathering == nil || len(g.gathering.flights) == maxGathered {
		g.startGathering(ctx)
	}
	g.addRefresh(g.gathering.addToBatch(key))
}

// RefreshAll starts background loads of those keys that RefreshLater would load. With Config.Batches it makes one load of them.
func (g *Group[T]) RefreshAll(ctx context.Context, keys [][]byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	var batch *Load[T]
	for _, key := range keys {
		// A batch that has begun takes all its keys, as it costs one call however many they are.
		if batch == nil && g.refreshes >= maxRefreshes || !g.needsRefresh(key) {
			continue
		}
		if !g.mayBatch(key) {
			g.refreshSingle(ctx, key)
			continue
		}
		if batch == nil {
			batch = g.newBatch(ctx, nil, background)
		}
		g.addRefresh(batch.addToBatch(key))
	}
	if batch != nil {
		go batch.run()
	}
}

// needsRefresh reports whether a background load of key may begin. mu is held, here and below.
func (g *Group[T]) needsRefresh(key []byte) bool {
	return g.closeErr == nil && g.current[string(key)] == nil && !g.backoffs.isWaiting(key)
}

func (g *Group[T]) refreshSingle(ctx context.Context, key []byte) {
	f := g.newSingleLoad(ctx, nil, key, background)
	g.addRefresh(f)
	g.offerSlot(f.load)
	g.workers.start(f)
}

func (g *Group[T]) addRefresh(f *Flight[T]) {
	g.refreshes++
	g.addCurrent(f)
}

// startGathering opens a background batch, which takes keys until it runs.
func (g *Group[T]) startGathering(ctx context.Context) {
	batch := g.newBatch(ctx, nil, background)
	g.gathering = batch
	time.AfterFunc(gatherTime, func() {
		g.mu.Lock()
		g.stopGathering(batch)
		g.mu.Unlock()
		batch.run()
	})
}

// stopGathering makes sure that l gets no more flights, so that they can be read without mu.
func (g *Group[T]) stopGathering(l *Load[T]) {
	if g.gathering == l {
		g.gathering = nil
	}
}
