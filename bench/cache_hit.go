package main

import (
	"fmt"
	"time"

	"github.com/maypok86/otter/v2"
)

var (
	tieredWithTTL = memContender{"AppendValue", func(s memSpec) (memCache, error) { return openTiered(s, time.Hour) }}

	otterWithTTL = memContender{"otter", func(s memSpec) (memCache, error) {
		c, err := otter.New(&otter.Options[[hotKeyBytes]byte, []byte]{
			MaximumSize: s.entries(), InitialCapacity: s.entries(),
			ExpiryCalculator: otter.ExpiryWriting[[hotKeyBytes]byte, []byte](time.Hour),
		})
		return otterCache{c}, err
	}}
)

// cacheTTLHits measures hot hits of entries that have a TTL, each case against its best rival.
func cacheTTLHits(e *env) error {
	cases := []struct {
		hotCase
		rival memContender
	}{
		{e.hotGetCase("1 key", 1, 256, 64<<20, 2e6, uniformKeys), otterWithTTL},
		{e.hotGetCase("1,000 keys", 1000, 256, 64<<20, 2e6, uniformKeys), otterWithTTL},
		{e.hotGetCase("1M keys, Zipf", 1e6, 256, 512<<20, 1e6, zipfKeys), fastcacheRival},
	}
	var rows [][]string
	for _, c := range cases {
		if !e.wants("TTL hits: " + c.name) {
			continue
		}
		err := c.warmed([]memContender{tieredWithTTL, c.rival}, func(runners []*hotRunner, keys hotKeys) error {
			reads := func(r *hotRunner, threads int) trial {
				return func() (float64, error) { return r.run(c.load, r.next(keys, c.ops), threads) }
			}
			ours, rival := runners[0], runners[1]
			// The trials must not share the cores with the commits of the entries that were just set.
			if err := ours.cache.(*tieredCache).sync(); err != nil {
				return err
			}
			ns, err := e.takeTurns(reads(ours, 1), reads(rival, 1), reads(ours, 2), reads(rival, 2))
			if err != nil {
				return err
			}
			row := func(threads string, ours, rival []float64, scaling string) []string {
				return []string{
					c.name, threads, fmt.Sprintf("%.1f", medianOf(ours)), c.rival.name, fmt.Sprintf("%.1f", medianOf(rival)),
					ratioOfRounds(rival, ours), scaling,
				}
			}
			rows = append(rows, row("1", ns[0], ns[1], ""), row("2", ns[2], ns[3], ratioOfRounds(ns[0], ns[2])))
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	e.table("Hot hits of 256 bytes with a TTL, in nanoseconds of wall time. otter has a TTL too, and fastcache has none.",
		[]string{"keys", "threads", "AppendValue", "rival", "its time", "lead", "over one thread"}, rows)
	return nil
}
