package readthrough

import (
	"context"
	"hash/maphash"
	"math/rand/v2"
	"time"
)

const (
	maxRefreshes = 4096 // running or waiting for a slot; past that, a later read asks again
	maxBackoffs  = 65536
	firstBackoff = 100 * time.Millisecond
	lastBackoff  = 30 * time.Second
)

// A backoff spaces the refreshes of a key that fail.
type backoff struct {
	delay time.Duration
	until int64
}

// refresh loads key in the background, unless a load is under way or the last one failed a moment ago.
func (c *Cache) refresh(ctx context.Context, key []byte) {
	if c.store == nil {
		return
	}
	hash, now := maphash.Bytes(c.guards.seed, key), c.clock.now()
	fs := &c.flights
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.current[string(key)] != nil || now < fs.backoff[hash].until || fs.refreshes >= maxRefreshes || fs.drained != nil {
		return
	}
	l := c.newLoad(context.WithoutCancel(ctx), nil)
	l.background = true
	fs.refreshes++
	f := l.add(key)
	fs.current[f.key] = f
	fs.group.DoChan(f.key, func() (any, error) { return c.fly(f), nil })
	go c.run(l)
}

// noteRefresh ends key's backoff, or doubles it.
func (c *Cache) noteRefresh(key []byte, ok bool) {
	hash, now := maphash.Bytes(c.guards.seed, key), c.clock.now()
	fs := &c.flights
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if ok {
		delete(fs.backoff, hash)
		return
	}
	delay := min(max(firstBackoff, 2*fs.backoff[hash].delay), lastBackoff)
	if len(fs.backoff) >= maxBackoffs {
		for other := range fs.backoff {
			delete(fs.backoff, other)
			break
		}
	}
	fs.backoff[hash] = backoff{delay, now + int64(delay+rand.N(delay/4))}
}
