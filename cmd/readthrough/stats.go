package main

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
)

// A statsReport describes a directory. The fields that readthrough.Stats has too keep its names.
type statsReport struct {
	Entries      int64 `json:"num_items"`
	Stale        int64 `json:"stale"`
	Absences     int64 `json:"absences"`
	ValueBytes   int64 `json:"value_bytes"`
	LargestValue int64 `json:"largest_value"`
	Size         int64 `json:"size"`
	Capacity     int64 `json:"capacity"`
	DiskBytes    int64 `json:"disk_bytes"`
}

func newStatsCommand() *cobra.Command {
	return inspect(&cobra.Command{
		Use:   "stats DIR",
		Short: "Show how much a cache holds",
		Long: `Stats shows how much the cache in DIR holds. Hits and misses are counted by the
program that has a cache open, and are not saved: see serve's admin API.`,
	}, 0, 0, runStats)
}

func runStats(in inspection) error {
	stats, now := in.cache.Stats(), time.Now()
	r := statsReport{Entries: stats.NumItems, Size: stats.Size, Capacity: stats.Capacity, DiskBytes: stats.DiskBytes}
	for info := range in.cache.Keys() {
		r.ValueBytes += info.Size
		r.LargestValue = max(r.LargestValue, info.Size)
		if info.NotFound {
			r.Absences++
		}
		if !info.Expires.IsZero() && !info.Expires.After(now) {
			r.Stale++
		}
	}
	if in.json {
		return printJSON(in.OutOrStdout(), r)
	}
	_, err := fmt.Fprintf(in.OutOrStdout(), `entries   %s (%s stale, %s absent)
values    %s (the largest is %s)
size      %s with keys and headers (%s of the capacity)
capacity  %s
on disk   %s
`, humanize.Comma(r.Entries), humanize.Comma(r.Stale), humanize.Comma(r.Absences),
		formatBytes(r.ValueBytes), formatBytes(r.LargestValue), formatBytes(r.Size), formatShare(r.Size, r.Capacity),
		formatBytes(r.Capacity), formatBytes(r.DiskBytes))
	return err
}
