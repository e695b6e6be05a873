package warm

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const longestKey = 32 << 10

// A sizeRange gives sizes whose logarithms are spread evenly.
type sizeRange struct{ low, high int }

func (r sizeRange) pick(rng *rand.Rand) int {
	low, high := math.Log(float64(r.low+1)), math.Log(float64(r.high+1))
	return min(r.high, max(r.low, int(math.Exp(low+rng.Float64()*(high-low)))-1))
}

// A model is a caller that keeps a tier as full as its capacity allows, and deletes at random.
// That leaves live records in every block, so that all room has to come from the cleaner.
type model struct {
	t            *testing.T
	rng          *rand.Rand
	cfg          Config
	tier         *Tier
	keys, values []sizeRange // a record takes its sizes from one of the pairs
	pool         []byte      // each value is a part of it
	hints        bool        // every other record is said to be long-lived, which it is not
	held         []modelRecord
	charged      int64
	count        int
}

type modelRecord struct {
	key   string
	value []byte
}

func (r modelRecord) charge() int64 { return Charge(len(r.key), len(testMeta), len(r.value)) }

// churn puts new records with the given charge in all, and waits until they are durable.
func (m *model) churn(charge int64) {
	m.queue(charge)
	must(m.t, flush(m.tier))
}

func (m *model) queue(charge int64) {
	for charge > 0 {
		m.count++
		pair := m.rng.IntN(len(m.keys))
		key := fmt.Sprint(m.count)
		key += strings.Repeat(" ", max(0, m.keys[pair].pick(m.rng)-len(key)))
		r := modelRecord{key, m.pool[m.count%4096:][:m.values[pair].pick(m.rng)]}
		for m.charged+r.charge() > m.cfg.Capacity {
			i, last := m.rng.IntN(len(m.held)), len(m.held)-1
			m.tier.Delete([]byte(m.held[i].key))
			m.charged -= m.held[i].charge()
			m.held[i] = m.held[last]
			m.held = m.held[:last]
		}
		record := testRecord(r.key, r.value)
		record.LongLived = m.hints && m.count%2 == 0
		if !putRecord(m.tier, record) {
			m.t.Fatalf("the tier refuses a record: %v", flush(m.tier))
		}
		m.held = append(m.held, r)
		m.charged += r.charge()
		charge -= r.charge()
	}
}

func (m *model) check() {
	m.t.Helper()
	checkAccounts(m.t, m.tier.log.Load())
	value, meta := make([]byte, len(m.pool)), make([]byte, len(testMeta))
	for _, r := range m.held {
		n, _, err := m.tier.Read([]byte(r.key), value, meta)
		if err != nil || !bytes.Equal(value[:n], r.value) {
			m.t.Fatalf("key %.10q has %d bytes and error %v, want %d bytes", r.key, n, err, len(r.value))
		}
	}
	listed := 0
	for range m.tier.All() {
		listed++
	}
	if listed != len(m.held) || m.tier.Len() != int64(listed) {
		m.t.Fatalf("%d keys are listed and %d counted, want %d", listed, m.tier.Len(), len(m.held))
	}
}

// Whatever the sizes, a caller who stays within the capacity is never kept waiting for good, and loses nothing.
func TestCleanerAlwaysMakesRoom(t *testing.T) {
	type sizes struct{ keys, values []sizeRange }
	cases := map[string]sizes{
		"the smallest":         {[]sizeRange{{1, 1}}, []sizeRange{{0, 0}}},
		"the longest listings": {[]sizeRange{{16, 16}}, []sizeRange{{105, 120}}},
		"the longest keys":     {[]sizeRange{{longestKey, longestKey}, {8, 8}}, []sizeRange{{1, 1}, {500, 30000}}},
		"nearly long keys":     {[]sizeRange{{longEntry - 40, longEntry + 8}}, []sizeRange{{0, 10}}},
		"about a block":        {[]sizeRange{{8, 8}}, []sizeRange{{blockRoom - 100, blockRoom + 100}}},
		"too large to clean":   {[]sizeRange{{8, 8}, {8, 8}}, []sizeRange{{maxCleanCost, maxCleanCost + 70000}, {20000, 60000}}},
		"all sizes":            {[]sizeRange{{1, longestKey}}, []sizeRange{{0, 2 << 20}}},
	}
	rng := rand.New(rand.NewPCG(3, 3))
	for range 5 {
		around := func(size int) sizeRange { return sizeRange{size / (1 + rng.IntN(4)), size} }
		var s sizes
		for range 1 + rng.IntN(3) {
			s.keys = append(s.keys, around(sizeRange{4, longestKey}.pick(rng)))
			s.values = append(s.values, around(sizeRange{100, 2 << 20}.pick(rng)))
		}
		cases[fmt.Sprint(s)] = s
	}
	pool := make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool) // it never fails
	var cleaned atomic.Int64
	t.Cleanup(func() {
		if cleaned.Load() < int64(len(cases)) {
			t.Errorf("the cleaner ran in only %d of %d runs", cleaned.Load(), 2*len(cases))
		}
	})

	for name, s := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := &model{t: t, rng: rand.New(rand.NewPCG(4, uint64(len(name)))), keys: s.keys, values: s.values, pool: pool}
			m.cfg = testConfig(t.TempDir(), 8<<20)
			if name == "the smallest" {
				m.cfg.Capacity = 3 << 20
			}
			m.cfg.Hooks.Tight = true
			for _, m.hints = range []bool{true, false} {
				m.tier = mustStart(t, m.cfg)
				m.check()
				for range 4 {
					m.churn(m.cfg.Capacity / 2)
				}
				m.check()
				cleaned.Add(min(m.tier.Stats().Moved, 1))
				must(t, m.tier.Close())
				stats := m.tier.Stats()
				if stats.DiskBytes > m.cfg.diskBound() || stats.FailedCommits+stats.Corruptions > 0 {
					t.Fatalf("%+v", stats)
				}
			}
		})
	}
}

// After a failed commit, the smaller one that follows succeeds, while the cleaner moves records and a caller invalidates.
// No commit may then have the deaths of those records without their copies. Nor has that invalidation failed,
// so it must not spoil the file.
func TestOneFailedCommitLosesNothingMovedMeanwhile(t *testing.T) {
	m := &model{t: t, rng: rand.New(rand.NewPCG(5, 5)), keys: []sizeRange{{8, 8}}, values: []sizeRange{{9000, 9000}}}
	m.pool = make([]byte, 16<<10)
	m.cfg = testConfig(t.TempDir(), 16<<20)
	m.cfg.Hooks.Tight = true
	var stepping atomic.Bool
	written, outcome := make(chan struct{}), make(chan error)
	m.cfg.Hooks.Fault = func(op string) error {
		if op != "committed" || !stepping.Load() {
			return nil
		}
		written <- struct{}{}
		return <-outcome
	}
	m.tier = mustStart(t, m.cfg)
	m.churn(2 * m.cfg.Capacity)
	must(t, m.tier.Close()) // so that no commit is under way
	m.tier = mustStart(t, m.cfg)
	synced := map[string]bool{}
	for _, r := range m.held {
		synced[r.key] = true
	}

	stepping.Store(true)
	m.queue(1)
	<-written
	m.queue(7 << 20) // so that the next commit has many moved records
	outcome <- nil
	<-written
	outcome <- errors.New("the sync has failed")
	<-written
	m.queue(7 << 20)
	movedMeanwhile := func() bool {
		m.tier.mu.Lock()
		defer m.tier.mu.Unlock()
		return m.tier.log.Load().streams[moves].dirty
	}
	for deadline := time.Now().Add(time.Minute); !movedMeanwhile(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the cleaner does not run during the commit")
		}
	}
	m.tier.RequireDeletes()
	outcome <- nil
	<-written
	crashed := t.TempDir()
	must(t, os.CopyFS(crashed, os.DirFS(m.cfg.Dir)))
	stepping.Store(false)
	outcome <- nil
	must(t, m.tier.Close())

	tier := mustStart(t, testConfig(crashed, m.cfg.Capacity))
	defer tier.Close()
	lost := 0
	for _, r := range m.held {
		if synced[r.key] && !tier.Has([]byte(r.key)) {
			lost++
		}
	}
	if lost > 0 {
		t.Errorf("a crash loses %d records that were durable", lost)
	}
}

// Cleaning these blocks gains nothing, however often it is done.
func TestCallerThatNeverEvictsGetsAnErrorInBoundedTime(t *testing.T) {
	for name, size := range map[string]struct{ key, value int }{
		"large values":     {8, 100000},
		"the longest keys": {longestKey, 1},
		"wasteful keys":    {blockRoom/3 + 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := testConfig(t.TempDir(), 1<<20)
			tier := mustStart(t, cfg)
			count := 0
			for put(tier, fmt.Sprintf("%*d", size.key, count), make([]byte, size.value)) {
				count++
				if count > 2000 {
					t.Fatal("the tier takes records without end")
				}
			}
			moved := tier.Stats().Moved
			if err := tier.Close(); !errors.Is(err, errNoRoom) || tier.Stats().DiskBytes > cfg.diskBound() || moved > int64(2*count) {
				t.Errorf("error %v, with %d bytes on disk and %d moves of %d records", err, tier.Stats().DiskBytes, moved, count)
			}
		})
	}
}

// Far below its capacity, the tier has no need to clean. What Open has to read must stay in proportion all the same.
func TestJournalAndSummariesStayInProportion(t *testing.T) {
	cfg := testConfig(t.TempDir(), 1<<30)
	tier, value := mustStart(t, cfg), make([]byte, 200)
	const keys, kept = 200000, 1000
	for i := range keys {
		key := fmt.Sprintf("%016d", i)
		put(tier, key, value)
		if i >= kept && (i-kept)%2000 != 0 { // one block in eight keeps a record
			tier.Delete(fmt.Appendf(nil, "%016d", i-kept))
		}
		if i%5000 == 0 {
			must(t, flush(tier))
		}
	}
	l := tier.log.Load()
	must(t, tier.Close())
	checkAccounts(t, l)
	summaryBlocks := 0
	for _, r := range l.summaries.blocks {
		if l.blocks.isLive(r) {
			summaryBlocks++
		}
	}
	if l.surplusJournal() > 2 || int64(summaryBlocks-5)*blockRoom > l.summaries.liveBytes*5/4 {
		t.Errorf("%d blocks for %d deaths, and %d for %d bytes of listings", len(l.journal.blocks), l.journal.needed, summaryBlocks, l.summaries.liveBytes)
	}

	tier = mustStart(t, cfg)
	defer tier.Close()
	if got, want := tier.Len(), int64(kept+(keys-kept+1999)/2000); got != want {
		t.Errorf("%d records after a restart, want %d", got, want)
	}
}
