package fleet_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
)

var (
	modelSeed  = flag.Uint64("seed", 1, "of the model tests")
	modelSteps = flag.Int("steps", 400, "for each goroutine of the model tests")
)

const modelKeys = 8

// A model knows, for each node and key, the oldest version that a read may still return.
// The origin's versions only rise, and each rise is followed by a write on some node.
type model struct {
	steps  atomic.Int64 // of all workers
	w      *world
	faulty bool // writes may fail, or be lost
	nodes  []*node

	keyLocks [modelKeys]sync.Mutex // an application orders its Sets as it orders its changes to the origin

	mu        sync.Mutex
	floors    [3]versions
	published versions
}

type versions [modelKeys]int

func (v *versions) raise(to versions) {
	for i := range v {
		v[i] = max(v[i], to[i])
	}
}

// modelKey puts two keys under each prefix.
func modelKey(k int) string { return fmt.Sprintf("%d/%d", k/2, k) }

func (m *model) read(i, k int) {
	m.mu.Lock()
	floor := m.floors[i][k]
	m.mu.Unlock()
	got := m.nodes[i].read(modelKey(k))
	if version, err := strconv.Atoi(strings.TrimPrefix(got, modelKey(k)+"@")); err != nil || version < floor {
		m.w.Errorf("node %d read %q for %s, want version %d or later", i, got, modelKey(k), floor)
	}
}

func (m *model) write(i, k, kind int) {
	m.mu.Lock()
	earlier := m.published
	m.mu.Unlock()
	var mine versions
	bump := func(from, to int) {
		for k := from; k < to; k++ {
			m.keyLocks[k].Lock()
			mine[k] = m.w.origin.bump(modelKey(k))
			m.keyLocks[k].Unlock()
		}
	}
	var err error
	switch n, key := m.nodes[i], []byte(modelKey(k)); {
	case kind < 12:
		m.keyLocks[k].Lock()
		mine[k] = m.w.origin.bump(modelKey(k))
		err = n.Set(ctx, key, fmt.Appendf(nil, "%s@%d", key, mine[k]))
		m.keyLocks[k].Unlock()
	case kind < 24:
		bump(k, k+1)
		err = n.Delete(ctx, key)
	case kind < 29:
		bump(k&^1, k&^1+2)
		err = n.DeletePrefix(ctx, key[:2])
	default:
		bump(0, modelKeys)
		err = n.Empty(ctx)
	}
	if err != nil && (!m.faulty || !errors.Is(err, fleet.ErrUnpublished)) {
		m.w.Error(err)
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	m.floors[i].raise(mine)
	if !m.faulty { // the node has also applied every write that ended before this one began
		m.floors[i].raise(earlier)
		m.published.raise(mine)
	}
}

// runModel races three goroutines on each of three nodes, while fault, if any, is called again and again.
func runModel(w *world, fault func(*model, *rand.Rand)) {
	w.Logf("seed %d", *modelSeed)
	w.opts.AsyncInvalidation = true
	w.store = readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		value, err := w.origin.Get(ctx, key)
		time.Sleep(rand.N(2 * time.Millisecond)) // the Store's latency, which varies the races
		return value, err
	})
	m := &model{w: w, faulty: fault != nil, nodes: []*node{w.node(), w.node(), w.node()}}

	var workers sync.WaitGroup
	var faulting atomic.Bool
	faulting.Store(m.faulty)
	for g := range 9 {
		workers.Go(func() {
			r := rand.New(rand.NewPCG(*modelSeed, uint64(g)))
			for step := 0; (step < *modelSteps || faulting.Load()) && !w.Failed(); step++ {
				if k, kind := r.IntN(modelKeys), r.IntN(200); kind < 30 {
					m.write(g%3, k, kind)
					m.read(g%3, k)
				} else {
					m.read(g%3, k)
				}
				m.steps.Add(1)
			}
		})
	}
	func() {
		defer workers.Wait()
		defer faulting.Store(false)
		for i, r := 0, rand.New(rand.NewPCG(*modelSeed, 99)); m.faulty && i < *modelSteps/50; i++ {
			fault(m, r)
		}
	}()

	var sharedHits int64
	for _, n := range m.nodes {
		n.catchUp() // which publishes its backlog first
		sharedHits += n.LinkStats().SharedHits
	}
	for i, n := range m.nodes {
		n.catchUp()
		for k := range modelKeys {
			m.floors[i][k] = w.origin.versions[modelKey(k)]
			m.read(i, k)
		}
	}
	if sharedHits == 0 {
		w.Error("nothing was read from Redis, so this run shows little")
	}
}

func TestRacingWritesAndLoadsAgreeWithTheModel(t *testing.T) {
	everywhere(t, func(w *world) { runModel(w, nil) })
}

func TestTheModelHoldsThroughFaults(t *testing.T) {
	w := newWorld(t)
	w.cfg.Timeout, w.cfg.Lease = brief, 100*time.Millisecond
	runModel(w, func(m *model, r *rand.Rand) {
		wait := func() {
			until := m.steps.Load() + r.Int64N(500)
			w.eventually("the workers go on", func() bool { return m.steps.Load() >= until || w.Failed() })
		}
		wait()
		switch n := m.nodes[r.IntN(3)]; r.IntN(5) {
		case 0:
			n.wire.cut.Store(true)
			wait()
			n.wire.cut.Store(false)
		case 1:
			events := holdAt(&n.wire.events)
			wait()
			events.open()
		case 2:
			w.redis.Do(t, "FLUSHALL")
		case 3:
			w.redis.Do(t, "XTRIM", logKey, "MAXLEN", "1")
		case 4: // Redis goes back in time
			w.redis.Do(t, "SAVE")
			wait()
			w.redis.Restart(t)
		}
	})
}
