package hot_test

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough/hot"
)

// A model holds exactly what the cache must: it learns of evictions from OnRemove, so a silent loss shows too.
type model struct {
	t       *testing.T
	rng     *rand.Rand
	cfg     hot.Config
	c       *hot.Cache
	entries map[string]modelEntry
}

type modelEntry struct {
	value, meta []byte
	deadline    time.Time
}

func (e modelEntry) expired() bool { return !e.deadline.IsZero() && !time.Now().Before(e.deadline) }

func newModel(t *testing.T, seed uint64, cfg hot.Config) *model {
	t.Logf("seed %d", seed)
	m := &model{t: t, rng: rand.New(rand.NewPCG(seed, 0)), cfg: cfg, entries: map[string]modelEntry{}}
	m.cfg.OnRemove = func(k []byte, why hot.RemoveReason) {
		e, ok := m.entries[string(k)]
		if !ok || why == hot.Expired && !e.expired() {
			t.Fatalf("%s was reported as %v; held: %v", k, why, ok)
		}
		delete(m.entries, string(k))
	}
	m.c = open(t, m.cfg)
	return m
}

func (m *model) run(steps, keys int) {
	buf, meta := make([]byte, 128*kib), make([]byte, 100)
	for step := range steps {
		k := key(m.rng.IntN(1 + m.rng.IntN(keys)))
		switch op := m.rng.IntN(100); {
		case op < 45:
			m.set(k, step)
		case op < 55:
			e, held := m.entries[string(k)]
			if got := m.c.Delete(k); got != (held && !e.expired()) {
				m.t.Fatalf("step %d: Delete(%s) = %v", step, k, got)
			}
		case op < 56:
			time.Sleep(time.Second)
		default:
			n, metaLen, ok := m.c.Read(k, buf, meta)
			e, held := m.entries[string(k)]
			if ok != held || e.expired() || !bytes.Equal(buf[:n], e.value) || !bytes.Equal(meta[:metaLen], e.meta) {
				m.t.Fatalf("step %d: Read(%s) = %.30q, %q, %v; want %.30q, %q, %v", step, k, buf[:n], meta[:metaLen], ok, e.value, e.meta, held)
			}
		}
	}
	m.compare(true)
}

func (m *model) set(k []byte, version int) {
	size := m.rng.IntN(1 << m.rng.IntN(13))
	if m.rng.IntN(100) == 0 {
		size = m.rng.IntN(70 * kib)
	}
	e, want := hot.Entry{Value: value(k, version, size)}, modelEntry{}
	if m.rng.IntN(4) == 0 {
		e.Metadata = value(k, version, m.rng.IntN(100))
	}
	if m.rng.IntN(4) == 0 {
		e.TTL = time.Duration(1+m.rng.IntN(20)) * time.Second
		want.deadline = time.Now().Add(e.TTL)
	}
	if err := m.c.SetEntry(k, e); (err != nil) != (int64(size) > m.c.MaxValueBytes()) {
		m.t.Fatalf("Set of %d bytes: %v", size, err)
	} else if err == nil {
		want.value, want.meta = e.Value, e.Metadata
		m.entries[string(k)] = want
	}
}

// compare checks all that the cache holds. Unless it must be complete, the model forgets what the cache lacks.
func (m *model) compare(complete bool) {
	found, size := map[string]modelEntry{}, 0
	for k, v := range m.c.All() {
		e, held := m.entries[string(k)]
		if _, twice := found[string(k)]; twice || !held || e.expired() || !bytes.Equal(v, e.value) {
			m.t.Fatalf("%s has %.30q; want %.30q, held: %v, twice: %v", k, v, e.value, held, twice)
		}
		found[string(k)] = e
		size += len(k) + len(v) + len(e.meta)
	}
	st := m.c.Stats()
	if complete && len(found) != len(m.entries) || len(found) < len(m.entries)/8 ||
		st.Entries != int64(len(found)) || st.Bytes != int64(size) || st.Corruptions != 0 {
		m.t.Fatalf("%d entries of %d bytes; want %d; %+v", len(found), size, len(m.entries), st)
	}
	m.entries = found
}

func TestModel(t *testing.T) {
	for seed, maxEntries := range []int{0, 7, 500} {
		synctest.Test(t, func(t *testing.T) {
			m := newModel(t, uint64(seed), hot.Config{MaxBytes: mib, MaxEntries: maxEntries})
			m.run(20_000, 5000)
			m.c.Reset()
			clear(m.entries)
			m.run(10_000, 5000)
			if m.c.Stats().Evictions == 0 {
				t.Error("nothing rotated out")
			}
		})
	}
}

func TestModelWithCollidingHashes(t *testing.T) {
	for seed, mask := range []uint64{0, math.MaxUint32, 0xf000_0000_0000_0003} {
		synctest.Test(t, func(t *testing.T) {
			m := newModel(t, uint64(seed), hot.Config{MaxBytes: mib})
			m.c.KeepHashBits(mask)
			m.run(6000, 1000)
			if st := m.c.Stats(); st.Rotations < 2 || mask != math.MaxUint32 && st.Collisions == 0 {
				t.Errorf("%+v", st)
			}
		})
	}
}

func TestModelOverReopensAndSnapshots(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 1, hot.Config{MaxBytes: mib, Path: tempPath(t)})
		snapshot := tempPath(t)
		for round := range 9 {
			m.run(4000, 5000)
			must(t, m.c.SaveToFile(snapshot))
			must(t, m.c.Close())
			time.Sleep(time.Second)
			resized := round%3 != 0
			if resized {
				m.cfg.MaxBytes, m.cfg.MaxEntries = mib+m.rng.Int64N(mib+mib/2), m.rng.IntN(2)*1000
			}
			if round%3 == 2 {
				m.c = load(t, snapshot, m.cfg)
			} else {
				m.c = open(t, m.cfg)
			}
			m.compare(!resized)
		}
		m.c.Reset()
		must(t, m.c.Close())
		if n := open(t, m.cfg).Len(); n != 0 {
			t.Errorf("%d entries came back after a Reset", n)
		}
	})
}
