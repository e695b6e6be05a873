package fleet

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/testhook"
)

// A source is the local cache's Store: Redis, and then the user's.
type source struct{ c *Cache }

// A batchSource is the source for a user's BatchLoader.
type batchSource struct {
	source
	batch readthrough.BatchLoader
}

func (c *Cache) source() readthrough.Store {
	if batch, ok := c.store.(readthrough.BatchLoader); ok {
		return batchSource{source{c}, batch}
	}
	return source{c}
}

func (s source) Open() error {
	if store, ok := s.c.store.(interface{ Open() error }); ok {
		return store.Open()
	}
	return nil
}

func (s source) Close() error {
	if store, ok := s.c.store.(interface{ Close() error }); ok {
		return store.Close()
	}
	return nil
}

func (s source) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := s.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

// TestHooks makes a source a testhook.Provider.
func (s source) TestHooks() testhook.Hooks { return s.c.hooks }

func (s source) Load(ctx context.Context, req readthrough.Request) (resp readthrough.Response, err error) {
	m := s.c.newMiss(req)
	start := time.Now()
	next := m.next(ctx)
	for next == actionWait {
		if !pause(ctx, start) {
			return resp, ctx.Err()
		}
		next = m.next(ctx)
	}
	switch {
	case next == actionAnswer:
		return m.answer()
	case s.c.store == nil:
		return readthrough.Response{NoCache: true}, readthrough.ErrNotFound
	}

	defer m.end(ctx, nil) // if the Store panics
	if err := ctx.Err(); err != nil {
		return resp, err
	}
	s.c.count(&s.c.counters.StoreLoads)
	if loader, ok := s.c.store.(readthrough.Loader); ok {
		resp, err = loader.Load(ctx, req)
	} else {
		resp.Value, err = s.c.store.Get(ctx, req.Key)
	}
	return m.loaded(ctx, resp, err)
}

// pause spaces the polls of a miss that has waited since start, which delays it by a quarter at most.
func pause(ctx context.Context, start time.Time) bool {
	return sleep(ctx, min(max(time.Since(start)/4, time.Millisecond), 100*time.Millisecond))
}

// LoadMany works in rounds. Each answers what Redis has, and loads in one batch the keys that no other node is loading.
// It never waits while it holds a lease, so two nodes that each got half of the keys do not wait for each other.
func (s batchSource) LoadMany(ctx context.Context, reqs []readthrough.Request, answer func(int, readthrough.Response, error)) error {
	const inFlight = 128 // rueidis joins them into pipelines
	waiting := make([]*batchMiss, len(reqs))
	for i, req := range reqs {
		waiting[i] = &batchMiss{miss: s.c.newMiss(req), index: i}
	}
	start := time.Now()
	for {
		var round errgroup.Group
		round.SetLimit(inFlight)
		for _, m := range waiting {
			round.Go(func() error {
				m.action = m.next(ctx)
				return nil
			})
		}
		_ = round.Wait() // none fails

		var mine, rest []*batchMiss
		for _, m := range waiting {
			switch m.action {
			case actionAnswer:
				resp, err := m.answer()
				answer(m.index, resp, err)
			case actionLoad:
				mine = append(mine, m)
			case actionWait:
				rest = append(rest, m)
			}
		}
		if len(mine) > 0 {
			s.load(ctx, mine, answer)
		} else if len(rest) > 0 {
			pause(ctx, start)
		}
		waiting = rest
		if len(waiting) == 0 || ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

type batchMiss struct {
	*miss
	index    int // in the local cache's batch
	action   action
	answered atomic.Bool
}

// load asks the user's Store for misses, and answers every one of them.
func (s batchSource) load(ctx context.Context, misses []*batchMiss, answer func(int, readthrough.Response, error)) {
	defer func() { // if the Store panics
		for _, m := range misses {
			m.end(ctx, nil)
		}
	}()
	reqs := make([]readthrough.Request, len(misses))
	for i, m := range misses {
		reqs[i] = m.req
		s.c.count(&s.c.counters.StoreLoads)
	}
	loaded := func(i int, resp readthrough.Response, err error) {
		if i < 0 || i >= len(misses) {
			return
		}
		m := misses[i]
		if m.answered.CompareAndSwap(false, true) {
			resp, err = m.loaded(ctx, resp, err)
			answer(m.index, resp, err)
		}
	}
	err := s.batch.LoadMany(ctx, reqs, loaded)
	err = cmp.Or(err, readthrough.ErrNoValue) // for the keys that it left unanswered
	for i := range misses {
		loaded(i, readthrough.Response{}, err)
	}
}
