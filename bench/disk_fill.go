package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"time"

	"github.com/readthrough/readthrough"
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

func diskFills(e *env) error {
	var rates, costs [][]string
	var names []string
	for _, size := range diskSizes(e) {
		if !e.wants("fill " + size.name) {
			continue
		}
		plan, values := newFillPlan(size, e.rounds), newDiskValues(size.value)
		instant := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) { return values.of(key), nil })
		contenders := append(slices.Clone(diskContenders), diskContender{"readthrough, by loads", func(dir string, capacity int64) (diskStore, error) {
			return openOurs(dir, capacity, 64<<20, instant)
		}})
		contenders[0].open = func(dir string, capacity int64) (diskStore, error) { return openOurs(dir, capacity, 64<<20, nil) }
		names = diskNames(contenders)

		err := withStores(e, contenders, size.capacity, func(dir string, stores []diskStore) error {
			var fillers []*filler
			var trials []trial
			for i, s := range stores {
				f := &filler{store: s, size: size, plan: plan, values: values}
				if err := f.prepare(); err != nil {
					return err
				}
				fillers, trials = append(fillers, f), append(trials, inTurn(names[i], f.round))
			}
			r, err := e.medians(trials...)
			if err != nil {
				return err
			}
			rates = append(rates, append(append([]string{size.name}, formatAll("%.0f", r)...), ratio(r[0], r[1]), e.lead("warm: fills, "+size.name, r[0], slices.Max(r[2:5]))))
			row := []string{size.name}
			for i, f := range fillers {
				row = append(row, fmt.Sprintf("%.2f / %.2f", f.written/f.filled, float64(dirBytes(filepath.Join(dir, names[i])))/float64(size.capacity)))
			}
			costs = append(costs, row)
			return nil
		})
		if err != nil {
			return err
		}
	}
	e.table("Fills a second, in steady eviction", slices.Concat([]string{"values"}, names, []string{"against bbolt", "against the best other"}), rates)
	e.table("Bytes written for each byte filled / the directory's size over the capacity, at the end", append([]string{"values"}, names...), costs)
	return nil
}
