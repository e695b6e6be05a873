package flight

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var (
	bg        = context.Background()
	errClosed = errors.New("closed")
	errDown   = errors.New("down")
)

// newGroup returns a Group whose loads take a slot, and then get each flight's answer from store.
func newGroup(t testing.TB, maxLoads int, store func(context.Context, *Flight[string]) (string, error)) *Group[string] {
	run := func(l *Load[string]) error {
		if err := l.TakeSlot(); err != nil {
			return err
		}
		for _, f := range l.Flights() {
			f.NoteOldValue()
			answer, err := store(l.Context(), f)
			if err != nil {
				f.Fail(Outcome[string]{Err: err})
			} else if f.Claim() {
				f.End(Outcome[string]{Answer: answer})
			}
		}
		return nil
	}
	g := NewGroup(Config[string]{Run: run, Batches: true, MaxLoads: maxLoads, Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(g.workers.close)
	return g
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestOvertakenFlightAnswersOnlyThoseWhoHadJoined(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int64
		g := newGroup(t, 8, func(_ context.Context, f *Flight[string]) (string, error) {
			call := calls.Add(1)
			time.Sleep(time.Second)
			return fmt.Sprint(call, f.IsCurrent()), nil
		})
		key := []byte("key")
		leader, follower := g.Join(bg, key), g.Join(bg, key)
		synctest.Wait()
		g.OvertakePrefix([]byte("other"))
		second := g.Join(bg, key)
		g.Overtake(key)
		late := g.Join(bg, key)

		old := Outcome[string]{Answer: "1 false"}
		wantEqual(t, "leader", g.Wait(bg, leader), Result[string]{Outcome: old, Shared: true})
		wantEqual(t, "follower", g.Wait(bg, follower), Result[string]{Outcome: old, Shared: true, Collapsed: true})
		wantEqual(t, "second follower", g.Wait(bg, second).Outcome, old)
		wantEqual(t, "late read", g.Wait(bg, late), Result[string]{Outcome: Outcome[string]{Answer: "2 true"}})
		wantEqual(t, "stats", g.Stats(), Stats{Collapsed: 2})
	})
}

func TestSlotsGoToLoadsInTheOrderOfTheirComing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		order := ""
		g := newGroup(t, 1, func(_ context.Context, f *Flight[string]) (string, error) {
			order += f.Key()
			time.Sleep(time.Second)
			return "", nil
		})
		for _, key := range "abcde" {
			g.Join(bg, []byte{byte(key)})
			synctest.Wait()
		}
		g.Wait(bg, g.Join(bg, []byte("f")))
		wantEqual(t, "order", order, "abcdef")
	})
}

func TestEachLoadTimesOutAtItsOwnDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		never := make(chan struct{})
		defer close(never)
		g := newGroup(t, 8, func(_ context.Context, f *Flight[string]) (string, error) {
			if f.Key() != "quick" {
				<-never
			}
			return "", nil
		})
		var reads sync.WaitGroup
		for _, key := range []string{"quick", "a", "quick", "b", "c"} {
			reads.Go(func() {
				start := time.Now()
				err := g.Wait(bg, g.Join(bg, []byte(key))).Err
				if key != "quick" && (!errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Minute) {
					t.Errorf("%s: %v after %v", key, err, time.Since(start))
				}
			})
			time.Sleep(25 * time.Second)
		}
		reads.Wait()
		wantEqual(t, "failed", g.Stats().Failed, 3)
	})
}

func TestLoadContextActsAsAStandardOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type valueKey struct{}
		contexts := make(chan context.Context, 1)
		g := newGroup(t, 8, func(ctx context.Context, f *Flight[string]) (string, error) {
			contexts <- ctx
			if f.Key() == "waits" {
				child, cancel := context.WithCancel(ctx)
				defer cancel()
				<-child.Done()
			}
			return "", ctx.Err()
		})
		caller, cancel := context.WithCancel(context.WithValue(bg, valueKey{}, 7))
		start := time.Now()
		g.Join(caller, []byte("waits"))
		cancel()
		ctx := <-contexts
		deadline, _ := ctx.Deadline()
		wantEqual(t, "timeout", deadline.Sub(start), time.Minute)
		wantEqual(t, "value", ctx.Value(valueKey{}), any(7))
		wantEqual(t, "error once the caller has gone", ctx.Err(), nil)
		<-ctx.Done()
		wantEqual(t, "error at the deadline", ctx.Err(), context.DeadlineExceeded)

		g.Wait(bg, g.Join(bg, []byte("returns")))
		ctx = <-contexts
		<-ctx.Done()
		wantEqual(t, "error after the load", ctx.Err(), context.Canceled)

		g.Join(bg, []byte("waits"))
		ctx = <-contexts
		g.Close(errClosed)
		wantEqual(t, "cause after Close", context.Cause(ctx), errClosed)
		wantEqual(t, "a later read", g.Wait(bg, g.Join(bg, []byte("k"))).Err, errClosed)
	})
}

func TestCloseEndsRefreshesThatAreStillGathering(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 8, func(context.Context, *Flight[string]) (string, error) {
			t.Error("the Store was called")
			return "", nil
		})
		g.RefreshLater(bg, []byte("a"))
		ticket := g.Join(bg, []byte("a"))
		start := time.Now()
		g.Close(errClosed)
		wantEqual(t, "wait", time.Since(start), gatherTime)
		wantEqual(t, "error", g.Wait(bg, ticket).Err, errClosed)
	})
}

func TestBackoffsAreBounded(t *testing.T) {
	var b backoffs
	b.init()
	for i := range maxBackoffs + 100 {
		b.extend(fmt.Sprint(i))
	}
	wantEqual(t, "back-offs", len(b.byHash), maxBackoffs)
}

// checkInvariants tests what the comments on Group and slots say.
func (g *Group[T]) checkInvariants() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	var held, strayLoads, strays, refreshes int
	for l := range g.running.all {
		if l.hasSlot {
			held++
		}
		if l.hasStrays {
			strayLoads++
		}
		if l.IsBackground() {
			refreshes += len(l.flights)
		}
		for _, f := range l.flights {
			if f.stray {
				strays++
			}
			if f.IsCurrent() != (g.current[f.key] == f) {
				return fmt.Errorf("the flight of %q is wrong about being current", f.key)
			}
		}
		if l.isQueued() && g.slots.free > 0 && (l.batch || !g.slots.hasTooManyStrays(strayKey{key: l.single.key})) {
			return errors.New("a load waits for a slot that it could have")
		}
	}
	for _, count := range g.slots.strays {
		strays -= count
	}
	if held+g.slots.free != g.slots.total || strayLoads != g.slots.strayLoads || strays != 0 || refreshes != g.refreshes {
		return fmt.Errorf("%d slots held, %d loads with strays, %d strays uncounted, %d refreshes, and the Group has %+v and %d",
			held, strayLoads, strays, refreshes, g.slots, g.refreshes)
	}
	return nil
}

func TestRandomTrafficKeepsTheInvariants(t *testing.T) {
	for seed := range uint64(20) {
		synctest.Test(t, func(t *testing.T) {
			const keys = 12
			maxLoads := 1 + int(seed%8)
			var inStore, calls atomic.Int64
			g := newGroup(t, maxLoads, func(_ context.Context, f *Flight[string]) (string, error) {
				if inStore.Add(1) > int64(maxLoads) {
					t.Error("more calls than MaxLoads")
				}
				defer inStore.Add(-1)
				call := calls.Add(1)
				time.Sleep(time.Duration(call%5) * time.Second)
				switch call % 23 {
				case 0:
					time.Sleep(3 * time.Minute)
				case 1:
					panic("boom")
				case 2:
					runtime.Goexit()
				case 3, 4:
					return "", errDown
				}
				return f.Key(), nil
			})

			var clients sync.WaitGroup
			for client := range uint64(8) {
				rng := rand.New(rand.NewPCG(seed, client))
				randomKey := func() []byte { return fmt.Append(nil, rng.IntN(keys)) }
				wait := func(ctx context.Context, key []byte, ticket Ticket[string]) {
					if r := g.Wait(ctx, ticket); r.Err == nil && r.Answer != string(key) {
						t.Errorf("seed %d: key %s got %q", seed, key, r.Answer)
					}
				}
				clients.Go(func() {
					for range 100 {
						start, key, other := time.Now(), randomKey(), randomKey()
						ctx, cancel := context.WithTimeout(bg, time.Second<<rng.IntN(10))
						switch rng.IntN(8) {
						case 0:
							g.Overtake(key)
						case 1:
							g.OvertakePrefix(key)
						case 2:
							g.RefreshLater(ctx, key)
						case 3:
							g.RefreshAll(ctx, [][]byte{key, other})
						case 4:
							tickets := g.JoinBatch(ctx, [][]byte{key, other})
							wait(ctx, key, tickets[0])
							wait(ctx, other, tickets[1])
						default:
							wait(ctx, key, g.Join(ctx, key))
						}
						cancel()
						if err := g.checkInvariants(); err != nil || time.Since(start) > time.Minute {
							t.Errorf("seed %d: after a call of %v: %v", seed, time.Since(start), err)
							return
						}
					}
				})
			}
			clients.Wait()
			time.Sleep(time.Hour)
			g.Close(errClosed)
			if g.running.oldest != nil || len(g.current)+len(g.slots.strays)+g.slots.queue.Len() > 0 || g.checkInvariants() != nil {
				t.Errorf("seed %d: something is left: %v, %+v", seed, g.current, g.slots)
			}
		})
	}
}

func TestReadThatJoinsBeforeTheWorkerStartsCausesNoSecondLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int64
		g := newGroup(t, 8, func(context.Context, *Flight[string]) (string, error) { return fmt.Sprint(calls.Add(1)), nil })
		key := []byte("key")
		slowWorker := make(chan task, 1)
		g.workers.addIdle(slowWorker)
		leader := g.Join(bg, key)
		wantEqual(t, "follower", g.Wait(bg, g.Join(bg, key)).Answer, "1")
		synctest.Wait()
		wantEqual(t, "a later read", g.Wait(bg, g.Join(bg, key)).Answer, "2")

		(<-slowWorker).work()
		wantEqual(t, "leader", g.Wait(bg, leader), Result[string]{Outcome: Outcome[string]{Answer: "1"}, Shared: true})
		wantEqual(t, "calls", calls.Load(), 2)
	})
}

func TestWorkersAreUsedAgainAndEndWhenIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 8, func(context.Context, *Flight[string]) (string, error) { return "", nil })
		idle := func() int {
			synctest.Wait()
			g.workers.mu.Lock()
			defer g.workers.mu.Unlock()
			return len(g.workers.idle)
		}
		for range 10 {
			g.Wait(bg, g.Join(bg, []byte("key")))
			wantEqual(t, "idle workers", idle(), 1)
		}
		time.Sleep(maxIdleTime)
		wantEqual(t, "idle workers after a pause", idle(), 0)
	})
}

func TestProfileShowsALoadUnderTheLabelsOfItsRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 8, func(context.Context, *Flight[string]) (string, error) {
			var profile strings.Builder
			err := pprof.Lookup("goroutine").WriteTo(&profile, 1)
			return profile.String(), err
		})
		for _, route := range []string{"first", "second"} { // the second read gets the worker of the first
			ctx := pprof.WithLabels(bg, pprof.Labels("route", route))
			profile := g.Wait(ctx, g.Join(ctx, []byte("key"))).Answer
			wantEqual(t, "the label "+route, strings.Contains(profile, `"route":"`+route+`"`), true)
			synctest.Wait()
		}
	})
}

// BenchmarkFlight is what a miss costs beyond the tiers and the Store.
func BenchmarkFlight(b *testing.B) {
	g := newGroup(b, 8, func(context.Context, *Flight[string]) (string, error) { return "answer", nil })
	ctx, cancel := context.WithCancel(bg)
	defer cancel()
	key := []byte("key")
	b.ReportAllocs()
	for b.Loop() {
		if r := g.Wait(ctx, g.Join(ctx, key)); r.Answer != "answer" {
			b.Fatalf("got %+v", r)
		}
	}
}
