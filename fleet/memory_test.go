package fleet_test

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"sync"
	"testing"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/redistest"
)

// infoNumber returns a figure from Redis's INFO.
func (w *world) infoNumber(name string) int {
	w.Helper()
	info, _ := w.redis.Do(w, "INFO", "memory").ToString()
	stats, _ := w.redis.Do(w, "INFO", "stats").ToString()
	match := regexp.MustCompile(`\n` + name + `:(\d+)`).FindStringSubmatch(info + stats)
	if match == nil {
		w.Fatalf("INFO has no %s", name)
	}
	n, err := strconv.Atoi(match[1])
	w.must(err)
	return n
}

// padValues makes the origin's values size bytes longer.
func (w *world) padValues(size int) {
	w.store = readthrough.StoreFunc(func(ctx context.Context, key []byte) ([]byte, error) {
		value, err := w.origin.Get(ctx, key)
		return append(value, make([]byte, size)...), err
	})
}

func TestRecordsLeaveRoomForTheLog(t *testing.T) {
	t.Parallel()
	const maxMemory = 16 << 20
	for _, policy := range []string{"noeviction", "allkeys-lru"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			w := worldOn(t, redistest.Start(t, "--maxmemory", fmt.Sprint(maxMemory), "--maxmemory-policy", policy))
			w.padValues(256 << 10)
			w.opts.AsyncInvalidation = true
			a, b := w.node(), w.node()
			var wg sync.WaitGroup
			for i, n := range []*node{a, b, a, b} {
				wg.Go(func() {
					for j := range 32 { // twice maxmemory in all
						n.read(fmt.Sprint(i, "/", j))
					}
				})
			}
			wg.Wait()
			w.eventually("records are refused", func() bool { return a.LinkStats().RefusedRecords > 0 })
			w.must(a.Delete(ctx, manyKeys(5000)...))
			b.catchUp()

			used, evicted := w.infoNumber("used_memory"), w.infoNumber("evicted_keys")
			if used < maxMemory/3 || used > maxMemory*3/4 || evicted != 0 {
				t.Errorf("Redis uses %d bytes of %d, and has evicted %d keys", used, maxMemory, evicted)
			}
			if s := b.LinkStats(); s.Gaps != 0 || s.Errors != 0 {
				t.Errorf("%+v", s)
			}
			a.log.wantOnce(t, "too near its maxmemory")

			w.redis.Do(t, "CONFIG", "SET", "maxmemory", "1gb")
			a.wantSharing()
		})
	}
}

func TestInvalidationGoesOnWhenOthersHaveFilledRedis(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	b.want("k", "k@0")
	b.want("kept", "kept@0")
	w.record("kept")
	w.redis.Do(t, "CONFIG", "SET", "maxmemory", "1")

	for _, key := range manyKeys(20) {
		a.want(string(key), string(key)+"@0")
	}
	a.log.wantOnce(t, "OOM")
	w.origin.bump("k")
	w.must(a.Delete(ctx, []byte("k")))
	b.awaitGone("k")
	b.wantGap(false)

	// Once a node knows that Redis is full, it announces no record that the others would wait for.
	w.must(a.Set(ctx, []byte("first"), []byte("set")))
	w.must(a.Set(ctx, []byte("second"), []byte("set")))
	b.catchUp()
	b.want("second", "second@0")
}

// The lease outlasts the test, so the nodes that wait for it would never go on.
func TestTheLeaseIsReleasedWhateverBecomesOfTheRecord(t *testing.T) {
	t.Parallel()
	config := func(name, value string) func(*world) {
		return func(w *world) { w.redis.Do(w, "CONFIG", "SET", name, value) }
	}
	for name, refuse := range map[string]func(*world){
		"it does not fit":     func(w *world) { config("maxmemory", fmt.Sprint(w.infoNumber("used_memory")+500<<10))(w) },
		"Redis has filled up": config("maxmemory", "1"),
		"the policy finds nothing to evict": func(w *world) {
			w.redis.Do(w, "PERSIST", leaseKey("k"))
			config("maxmemory-policy", "volatile-lru")(w)
			config("maxmemory", "1")(w)
		},
		"it is over Redis's limit for a string": config("proto-max-bulk-len", "1mb"),
		"there is no right to store it":         func(w *world) { w.redis.Do(w, "ACL", "SETUSER", "default", "-getrange") },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.cfg.MaxSharedBytes = 2 << 20
			const padding = 1100 << 10
			w.padValues(padding)
			nodes, g := []*node{w.node(), w.node(), w.node()}, w.origin.hold("k")
			var reads []<-chan string
			for i, n := range nodes {
				reads = append(reads, n.readLater("k"))
				<-g.reached
				w.eventually("the node waits", func() bool { return i == 0 || n.LinkStats().LeaseWaits == 1 })
			}
			refuse(w)
			g.open()
			for _, read := range reads {
				if got := <-read; len(got) != len("k@0")+padding {
					t.Errorf("got %.100q", got)
				}
			}
		})
	}
}

func TestALeaseIsReleasedIfItsGrantIsLost(t *testing.T) {
	w := newWorld(t)
	a, b := w.node(), w.node()
	a.wire.loseReply.Store(true)
	a.want("k", "k@0")
	b.want("k", "k@0")
}

func TestALimitThatIsSetLaterIsNoticed(t *testing.T) {
	w := newWorld(t)
	n := w.node()
	n.wantSharing()
	w.redis.Do(t, "CONFIG", "SET", "maxmemory", fmt.Sprint(w.infoNumber("used_memory")*3/2))
	next := 0
	w.eventually("a record is refused", func() bool {
		next++
		n.read(fmt.Sprint(next))
		return n.LinkStats().RefusedRecords > 0
	})
	if s := n.LinkStats(); s.Errors != 0 {
		t.Errorf("Redis ran out of memory first: %+v", s)
	}
}
