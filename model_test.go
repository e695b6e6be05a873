package readthrough_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/readthrough/readthrough"
)

// randomSize is mostly small, and now and then spans several blocks.
func randomSize(rng *rand.Rand) int {
	return 12 + rng.IntN([]int{20, 500, 500, 5000, 5000, 5000, 40000, 200000}[rng.IntN(8)])
}

// A model knows what each key's value must be, if the cache has one. It cannot know what is evicted.
type model struct {
	t      *testing.T
	rng    *rand.Rand
	dir    string
	c      *rt.Cache
	values map[string][]byte
	next   int // version
	moved  int64
}

func (m *model) newValue(key []byte) []byte {
	m.next++
	m.values[string(key)] = valueOf(key, m.next, randomSize(m.rng))
	return m.values[string(key)]
}

func (m *model) open(capacity int64) {
	algorithm := []rt.Algorithm{rt.DefaultTwoQ(capacity), rt.DefaultBasicLRU(capacity), rt.NewSizeAware(capacity)}[m.rng.IntN(3)]
	store := rt.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) { return m.newValue(key), nil })
	m.c = mustOpen(m.t, m.dir, store, rt.Options{HotBytes: miB << m.rng.IntN(2), Algorithm: algorithm, AsyncInvalidation: true}, rt.Seams{Tight: true})
}

// listing checks all that the cache holds against the model and the Stats, and returns its keys.
func (m *model) listing() map[string]bool {
	held, size := map[string]bool{}, int64(0)
	for info := range m.c.Keys() {
		r, err := m.c.Peek(info.Key)
		if want, ok := m.values[string(info.Key)]; err != nil || !ok || !bytes.Equal(r.Value, want) {
			m.t.Fatalf("%q: version %d, error %v; want version %d", info.Key, versionOf(info.Key, r.Value), err, versionOf(info.Key, want))
		}
		held[string(info.Key)] = true
		size += int64(len(info.Key)) + info.Size + 32
	}
	s := m.c.Stats()
	wantEqual(m.t, "items, size, corruptions", [3]int64{s.NumItems, s.Size, s.Corruptions}, [3]int64{int64(len(held)), size, 0})
	return held
}

// restart closes or crashes the cache, and opens it with other settings. It loses nothing unless it is smaller.
func (m *model) restart() {
	m.moved += m.c.Moved()
	before, old, dir := m.listing(), m.c.Stats().Capacity, m.dir
	if m.rng.IntN(2) == 0 {
		must(m.t, m.c.Sync(bg))
		synctest.Wait()
		m.dir = crashCopy(m.t, dir)
	}
	mustClose(m.t, m.c, dir)
	capacity := int64(miB << m.rng.IntN(3))
	m.open(capacity)
	if after := m.listing(); capacity >= old {
		wantEqual(m.t, "keys after a restart", len(after), len(before))
	}
}

func (m *model) step() {
	key := keyOf(m.rng.IntN(1 + m.rng.IntN(1000)))
	switch n := m.rng.IntN(10000); {
	case n < 5000:
		value, err := m.c.Get(bg, key)
		if want := m.values[string(key)]; err != nil || !bytes.Equal(value, want) {
			m.t.Fatalf("%q: version %d, error %v; want version %d", key, versionOf(key, value), err, versionOf(key, want))
		}
	case n < 8500:
		must(m.t, m.c.Set(bg, key, m.newValue(key)))
	case n < 9850:
		must(m.t, m.c.Delete(bg, key))
		delete(m.values, string(key))
	case n < 9900:
		time.Sleep(time.Duration(m.rng.IntN(1000)) * time.Millisecond)
	case n < 9950:
		must(m.t, m.c.Sync(bg))
	case n < 9970:
		m.c.DropHot()
	case n < 9990:
		must(m.t, m.c.DeletePrefix(bg, key[:15]))
		for k := range m.values {
			if strings.HasPrefix(k, string(key[:15])) {
				delete(m.values, k)
			}
		}
	case n < 9999:
		m.restart()
	default:
		must(m.t, m.c.Empty(bg))
		clear(m.values)
	}
}

func TestRandomOperationsMatchAMap(t *testing.T) {
	t.Parallel()
	var moved int64
	for seed := range uint64(3) {
		bubble(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := &model{t: t, rng: rand.New(rand.NewPCG(seed, 0)), dir: t.TempDir(), values: map[string][]byte{}}
			m.open(miB)
			for range 8000 {
				m.step()
			}
			m.restart()
			moved += m.moved

			// The accounts have not drifted: with all deleted there is nothing left, and a full refill fits.
			for key := range m.listing() {
				must(t, m.c.Delete(bg, []byte(key)))
			}
			before := m.c.ResetStats()
			wantEqual(t, "size and items", before.Size+before.NumItems, 0)
			n := int(before.Capacity / kiB)
			setRange(t, m.c, 0, n, kiB-16-32)
			must(t, m.c.Sync(bg))
			wantEqual(t, "held after a refill", countHeld(m.c, 0, n), n)
		})
	}
	wantEqual(t, "the cleaner has run", moved > 0, true)
}
