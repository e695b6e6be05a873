package readthrough_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	rt "github.com/readthrough/readthrough"
)

type opKind int

const (
	opRead   opKind = iota // saw version, or a miss if that is 0
	opWrite                // a Set, or a Delete if version is 0
	opLoaded               // a load's result is offered to the cache, some time after the Store was called
)

type operation struct {
	kind    opKind
	key     int
	version int
}

// register is the model of one key: the version cached, or 0. Eviction may empty it at any time.
func register() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return 0 },
		Step: func(state, input, _ any) (bool, any) {
			if op := input.(operation); op.kind != opRead || op.version == 0 {
				return true, op.version
			}
			return state == input.(operation).version, state
		},
		Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
			byKey := map[int][]porcupine.Operation{}
			for _, op := range history {
				key := op.Input.(operation).key
				byKey[key] = append(byKey[key], op)
			}
			return slices.Collect(maps.Values(byKey))
		},
	}
}

// A history records operations on a logical clock.
type history struct {
	clock, versions atomic.Int64
	mu              sync.Mutex
	ops             []porcupine.Operation
}

func (h *history) add(op operation, call, ret int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: op, Call: call, Return: ret})
}

// resolveLoads gives each load whose result was seen the time from the call of the first read that got it to the end
// of the Store's call. So a load counts as a write that has happened by then, and any Set or Delete that begins later undoes it.
func (h *history) resolveLoads() []porcupine.Operation {
	firstRead := map[int]int64{}
	for _, op := range h.ops {
		if in := op.Input.(operation); in.kind == opRead && (firstRead[in.version] == 0 || op.Call < firstRead[in.version]) {
			firstRead[in.version] = op.Call
		}
	}
	for i, op := range h.ops {
		if in := op.Input.(operation); in.kind == opLoaded {
			h.ops[i].Call = min(op.Call, firstRead[in.version])
		}
	}
	return h.ops
}

func TestConcurrentHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	const keys, clients = 6, 5
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := &history{}
			sizeOf := func(version int) int { return []int{20, 3000, 30000, 90000}[version%4] }
			store := rt.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
				version, now := int(h.versions.Add(1)), h.clock.Add(1)
				h.add(operation{opLoaded, ctx.Value(callerKey{}).(int), version}, now, now)
				return valueOf(key, version, sizeOf(version)), nil
			})
			c := mustOpen(t, t.TempDir(), store, rt.Options{WarmBytes: miB, AsyncInvalidation: true}, rt.Seams{Tight: true, Promote: runtime.Gosched})

			var wg sync.WaitGroup
			for client := range uint64(clients) {
				wg.Go(func() {
					rng := rand.New(rand.NewPCG(seed, client))
					for range 2500 {
						op := operation{key: rng.IntN(keys)}
						key, n := keyOf(op.key), rng.IntN(100)
						var value []byte
						var err error
						call := h.clock.Add(1)
						switch {
						case n < 45:
							value, err = c.Get(context.WithValue(bg, callerKey{}, op.key), key)
						case n < 60:
							op.kind, op.version = opWrite, int(h.versions.Add(1))
							err = c.Set(bg, key, valueOf(key, op.version, sizeOf(op.version)))
						case n < 68:
							op.kind, err = opWrite, c.Delete(bg, key)
						case n < 70:
							op.kind, err = opWrite, c.DeletePrefix(bg, key)
						default: // other keys, so that segments swap, entries are evicted and blocks are cleaned
							key = keyOf(keys + rng.IntN(300))
							if err = c.Set(bg, key, valueOf(key, 1, randomSize(rng))); n >= 97 {
								err = errors.Join(err, c.Sync(bg))
							}
							op.key, op.kind = -1, opWrite
						}
						ret := h.clock.Add(1)
						if op.kind == opRead {
							op.version = versionOf(key, value)
						}
						if err != nil {
							t.Error(err)
						}
						if op.key >= 0 {
							h.add(op, call, ret)
						}
					}
				})
			}
			wg.Wait()
			if s := c.Stats(); c.Moved() == 0 || s.Evicted == 0 || s.WarmHits == 0 || s.Loads == 0 || s.Corruptions > 0 {
				t.Errorf("the run was not as meant: %+v", s)
			}
			if result := porcupine.CheckOperationsTimeout(register(), h.resolveLoads(), time.Minute); result != porcupine.Ok {
				t.Errorf("the history is %s", result)
			}
		})
	}
}
