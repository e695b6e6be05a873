package main

import (
	"context"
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
	diskContender
	done            int
	filled, written float64
}

// roundLimit cuts a round short for a contender that is far behind.
const roundLimit = 2 * time.Second

func (f *filler) round(dir string, size diskSize, p *fillPlan, values diskValues) (rate float64, err error) {
	err = withStore(f.diskContender, dir, size.capacity, func(s diskStore) error {
		from, written, start := f.done, writtenBytes(), time.Now()
		for ; f.done < from+size.entries() && (f.done%64 != 0 || time.Since(start) < roundLimit); f.done++ {
			key := p.keys[f.done][:]
			if err := s.put(key, values.of(key), p.evicted[f.done]); err != nil {
				return err
			}
		}
		if err := s.flush(); err != nil {
			return err
		}
		fills := float64(f.done - from)
		if ours, ok := s.(ourStore); ok {
			fills = float64(ours.Stats().Puts) // a read that hits is no fill
		}
		rate = fills / time.Since(start).Seconds()
		f.filled += fills * float64(16+size.value)
		f.written += writtenBytes() - written

		for i := f.done - min(f.done-from, size.entries()/8); i < f.done; i += 1 + rand.IntN(64) {
			value, err := s.get(nil, p.keys[i][:])
			if err == nil {
				err = values.check(p.keys[i][:], value)
			}
			if err != nil && !slices.ContainsFunc(p.evicted[i:f.done], func(keys diskKeys) bool { return slices.Contains(keys, p.keys[i]) }) {
				return err
			}
		}
		return nil
	})
	return rate, err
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

		err := inTempDir(e, func(dir string) error {
			fillers := make([]filler, len(contenders))
			var trials []trial
			for i, c := range contenders {
				err := withStore(c, dir, size.capacity, func(s diskStore) error {
					if ours, ok := s.(ourStore); ok {
						return values.load(ourStore{Cache: ours.Cache}, plan.warmUp)
					}
					sorted := slices.Clone(plan.resident)
					slices.SortFunc(sorted, func(a, b [16]byte) int { return slices.Compare(a[:], b[:]) })
					return values.load(s, sorted)
				})
				if err != nil {
					return err
				}
				fillers[i].diskContender = c
				trials = append(trials, func() (float64, error) { return fillers[i].round(dir, size, plan, values) })
			}
			r, err := e.medians(trials...)
			if err != nil {
				return err
			}
			rates = append(rates, append(append([]string{size.name}, formatAll("%.0f", r)...), ratio(r[0], r[1]), ratio(r[0], slices.Max(r[2:5]))))
			row := []string{size.name}
			for _, f := range fillers {
				row = append(row, fmt.Sprintf("%.2f / %.2f", f.written/f.filled, float64(dirBytes(filepath.Join(dir, f.name)))/float64(size.capacity)))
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
