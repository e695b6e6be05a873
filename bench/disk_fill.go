package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/readthrough/readthrough"
)

var (
	diskFillRates  = heading{Title: "Fills to disk, while evicting", Unit: "fills a second", Rate: true}
	diskFillWrites = heading{Title: "What those fills write", Unit: "bytes for each byte filled"}
)

// A fillPlan is a run of writes with the evictions that TwoQ makes for them, worked out ahead for the rivals.
// Keys are drawn from four times as many as fit, so overwrites scatter dead records and the cleaner has to run.
type fillPlan struct {
	warmUp   diskKeys // brings readthrough's log to its steady state
	resident diskKeys // what is held after that
	keys     diskKeys
	evicted  []diskKeys
}

func newFillPlan(size diskSize, rounds int) *fillPlan {
	n := size.entries()
	keys := uniformKeys((3+rounds)*n, 4*n)
	p := &fillPlan{warmUp: keys[:3*n], keys: keys[3*n:]}
	twoQ := readthrough.DefaultTwoQ(int64(size.capacity))
	for i := range p.warmUp {
		twoQ.PutAndEvict(p.warmUp[i][:], int64(size.charge()))
	}
	for key := range twoQ.All() {
		p.resident = append(p.resident, [16]byte(key))
	}
	for i := range p.keys {
		var victims diskKeys
		evicted, _ := twoQ.PutAndEvict(p.keys[i][:], int64(size.charge()))
		for _, key := range evicted {
			victims = append(victims, [16]byte(key))
		}
		p.evicted = append(p.evicted, victims)
	}
	return p
}

// A filler takes one contender through a plan, a capacity's worth in each round.
type filler struct {
	store           diskStore
	size            diskSize
	plan            *fillPlan
	values          diskValues
	done            int
	filled, written float64
}

// roundLimit cuts a round short for a contender that is far behind.
const roundLimit = 2 * time.Second

func (f *filler) prepare() error {
	if ours, ok := f.store.(ourStore); ok {
		return f.values.load(ourStore{Cache: ours.Cache}, f.plan.warmUp)
	}
	sorted := slices.Clone(f.plan.resident)
	slices.SortFunc(sorted, func(a, b [16]byte) int { return slices.Compare(a[:], b[:]) })
	return f.values.load(f.store, sorted)
}

func (f *filler) round() (rate float64, err error) {
	ours, isOurs := f.store.(ourStore)
	if isOurs {
		ours.ResetStats()
	}
	from, written, start := f.done, writtenBytes(), time.Now()
	for ; f.done < from+f.size.entries() && (f.done%64 != 0 || time.Since(start) < roundLimit); f.done++ {
		key := f.plan.keys[f.done][:]
		if err := f.store.put(key, f.values.of(key), f.plan.evicted[f.done]); err != nil {
			return 0, err
		}
	}
	if err := f.store.flush(); err != nil {
		return 0, err
	}
	took, fills := time.Since(start), float64(f.done-from)
	if isOurs {
		fills = float64(ours.Stats().Puts) // a read that hits is no fill
	}
	f.filled += fills * float64(16+f.size.value)
	f.written += writtenBytes() - written
	return fills / took.Seconds(), f.verify(max(from, f.done-f.size.entries()/8))
}

// verify reads some of the latest keys, which TwoQ cannot have evicted yet.
func (f *filler) verify(from int) error {
	get := f.store.get
	if ours, ok := f.store.(ourStore); ok {
		get = func(_, key []byte) ([]byte, error) { // without a load, and without changing the order
			r, err := ours.Peek(key)
			return r.Value, err
		}
	}
	for i := from; i < f.done; i += 1 + rand.IntN(64) {
		key := f.plan.keys[i][:]
		value, err := get(nil, key)
		if err = errors.Join(err, f.values.check(key, value)); err != nil {
			return err
		}
	}
	return nil
}

// fillContenders has ours first: by loads, as a read-through cache fills, and by Set.
func fillContenders(values diskValues) []diskContender {
	const hotBytes = 64 << 20
	instant := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) { return values.of(key), nil })
	return append([]diskContender{
		{"by loads", func(dir string, capacity int64) (diskStore, error) { return openOurs(dir, capacity, hotBytes, instant) }},
		{"by Set", func(dir string, capacity int64) (diskStore, error) { return openOurs(dir, capacity, hotBytes, nil) }},
	}, diskContenders[1:]...)
}

func diskFills(e *env) error {
	for _, size := range diskSizes(e) {
		if !e.wants("fill " + size.name) {
			continue
		}
		if err := diskFillsOf(e, size); err != nil {
			return err
		}
	}
	return nil
}

func diskFillsOf(e *env, size diskSize) error {
	plan, values := newFillPlan(size, e.rounds), newDiskValues(size.value)
	contenders := fillContenders(values)
	names := diskNames(contenders)
	return withStores(e, contenders, size.capacity, func(stores []diskStore, dirs []string) error {
		var fillers []*filler
		var trials []trial
		for i, s := range stores {
			f := &filler{store: s, size: size, plan: plan, values: values}
			if err := f.prepare(); err != nil {
				return err
			}
			fillers = append(fillers, f)
			trials = append(trials, inTurn(names[i], fromPageCache(dirs[i], f.round)))
		}
		rates, err := e.takeTurns(trials...)
		if err != nil {
			return err
		}
		var written [][]float64
		for _, f := range fillers {
			written = append(written, []float64{f.written / f.filled})
		}
		all := named(names, rates)
		return errors.Join(
			e.record(comparison{heading: diskFillRates, Case: size.name, Charted: true, Ours: all[:2], Rivals: all[2:]}),
			e.record(comparison{heading: diskFillWrites, Case: size.name, Ours: named(names, written)}),
		)
	})
}
