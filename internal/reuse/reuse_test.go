package reuse

import (
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
)

func TestStepsCoverEveryAge(t *testing.T) {
	for step := range ageSteps {
		first, last := Time(stepStart(step)), Time(stepStart(step+1)-1)
		if stepOf(first) != step || stepOf(last) != step {
			t.Errorf("ages %d to %d are in steps %d to %d, want %d", first, last, stepOf(first), stepOf(last), step)
		}
	}
	if stepOf(math.MaxUint32) != ageSteps-1 {
		t.Error("the greatest age is not in the last step")
	}
}

func TestBestRatesMatchTryingEveryStay(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	spans, want, got := make([]span, ageSteps), make([]float64, ageSteps), make([]float32, ageSteps)
	for i := range spans {
		spans[i] = span{hits: rng.Float64() * rng.Float64(), ticks: 1 + 10*rng.Float64()}
	}
	for from := range spans {
		hits, ticks, waiting := 0.0, 0.0, 1.0
		for _, s := range spans[from:] {
			hits, ticks, waiting = hits+waiting*s.hits, ticks+waiting*s.ticks, waiting*(1-s.hits)
			want[from] = max(want[from], hits/ticks)
		}
	}
	bestRates(got, spans)
	for step := range got {
		if math.Abs(float64(got[step])/want[step]-1) > 1e-5 {
			t.Errorf("step %d: got %v, want %v", step, got[step], want[step])
		}
	}
}

func TestModelLearnsWhenKeysComeBackWhileItsClockWraps(t *testing.T) {
	const entries, wait = 1000, 700
	m := Model{now: math.MaxUint32 - 10_000}
	for range 20_000 {
		m.Tick(entries)
		m.First()
		if m.now%2 == 0 {
			m.Again(0, m.Now()-wait, entries)
		}
	}
	fresh, due, overdue := m.Worth(0, m.Now()), m.Worth(0, m.Now()-wait), m.Worth(0, m.Now()-2*wait)
	if !(due > 2*fresh && fresh > 5*overdue && overdue > 0) {
		t.Errorf("worth is %v when fresh, %v when due and %v when overdue", fresh, due, overdue)
	}
}

func TestHistoryRemembersTheLatestKeysInBoundedRoom(t *testing.T) {
	var h History
	n := 0
	for _, entries := range []int{40_000, 8000} {
		for range 100_000 {
			n++
			h.Add([]byte(strconv.Itoa(n)), Class(n%Classes), Time(n), int64(entries))
		}
		room := 0
		for i := range h.shards {
			room += len(h.shards[i].sets) * len(ghostSet{})
		}
		known := 0
		for k := n - entries + 1; k <= n; k++ {
			key := []byte(strconv.Itoa(k))
			if c, lastUse, ok := h.Take(key); ok && c == Class(k%Classes) && lastUse == Time(k) {
				known++
			}
			if _, _, ok := h.Take(key); ok {
				t.Fatalf("key %d was taken twice", k)
			}
		}
		if known < entries*9/10 || room > entries*(ghostsPerEntry+1) {
			t.Errorf("%d of the last %d keys are known, in room for %d", known, entries, room)
		}
	}
}

func TestLargeShardsAreNotResizedTogether(t *testing.T) {
	var h History
	for i := range h.shards {
		h.shards[i].resize(largeShard)
	}
	resized := func() (count int) {
		for i := range h.shards {
			if len(h.shards[i].sets) != largeShard {
				count++
			}
		}
		return count
	}
	// The cache has so few entries that every shard is too large.
	const rest = largeShard / 2
	for n := range 3 * rest {
		h.Add([]byte(strconv.Itoa(n)), 0, Time(n), 1000)
	}
	if got := resized(); got != 3 {
		t.Errorf("%d shards were resized in the time for 3", got)
	}
}
