package flight

import (
	"context"
	"hash/maphash"
	"math/rand/v2"
	"time"
)

const (
	maxRefreshes = 4096 // running or waiting for a slot; past that, a later read asks again
	maxBackoffs  = 65536

	shortestBackoff = 100 * time.Millisecond
	longestBackoff  = 30 * time.Second
)

// A backoff spaces the refreshes of a key while they fail.
type backoff struct {
	delay time.Duration
	until time.Time
}

// Refresh starts a load of key that nobody waits for, with the values of ctx. It does nothing if the key has a current
// flight, if its last refresh failed a moment ago, or if too many are under way.
func (g *Group[T]) Refresh(ctx context.Context, key []byte) {
	hash := maphash.Bytes(g.seed, key)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closeErr != nil || g.current[string(key)] != nil || g.refreshes >= maxRefreshes {
		return
	}
	if time.Until(g.backoffs[hash].until) > 0 {
		return
	}
	f := g.newSingleLoad(ctx, nil, key)
	f.load.background = true
	g.refreshes++
	g.addCurrent(f)
	g.calls.join(f)
}

// extendBackoff starts key's back-off, or doubles it. mu is held.
func (g *Group[T]) extendBackoff(key string) {
	hash := maphash.String(g.seed, key)
	delay := min(max(shortestBackoff, 2*g.backoffs[hash].delay), longestBackoff)
	if len(g.backoffs) >= maxBackoffs {
		for other := range g.backoffs {
			delete(g.backoffs, other)
			break
		}
	}
	g.backoffs[hash] = backoff{delay: delay, until: time.Now().Add(delay + rand.N(delay/4))}
}

// clearBackoff ends key's back-off. mu is held.
func (g *Group[T]) clearBackoff(key string) {
	if len(g.backoffs) > 0 {
		delete(g.backoffs, maphash.String(g.seed, key))
	}
}
