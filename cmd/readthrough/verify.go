package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough"
)

type verifyReport struct {
	Entries     int64    `json:"entries"` // that are sound
	ValueBytes  int64    `json:"value_bytes"`
	Corruptions int64    `json:"corruptions"`
	DamagedKeys []string `json:"damaged_keys"` // escaped; damage to the keys themselves leaves none to name
}

func newVerifyCommand() *cobra.Command {
	return inspect(&cobra.Command{
		Use:   "verify DIR",
		Short: "Check every entry of a cache against its checksum",
		Long: `Verify reads every entry of the cache in DIR and checks it against its checksum.
It drops those that are damaged, as any read would, names them, and fails.`,
	}, 0, 0, runVerify)
}

func runVerify(in inspection) error {
	// The keys are listed first: damage that one read finds may take its neighbors out of the list.
	entries := in.keysWithPrefix(nil)
	report := verifyReport{DamagedKeys: []string{}}
	bar := newCountProgress("verifying", int64(len(entries)))
	for _, e := range entries {
		result, err := in.cache.Peek(e.Key)
		switch {
		case result.Source != 0:
			report.Entries++
			report.ValueBytes += int64(len(result.Value))
		case errors.Is(err, readthrough.ErrNotFound):
			report.DamagedKeys = append(report.DamagedKeys, escapeKey(e.Key))
		default:
			bar.clear()
			return err
		}
		bar.add(1)
	}
	bar.clear()
	slices.Sort(report.DamagedKeys)
	report.Corruptions = max(in.cache.Stats().Corruptions, int64(len(report.DamagedKeys)))

	err := report.print(in)
	if report.Corruptions > 0 {
		err = errors.Join(fmt.Errorf("found damage in %s; what it touched is dropped", plural(report.Corruptions, "place")), err)
	}
	return err
}

func (r verifyReport) print(in inspection) error {
	if in.json {
		return printJSON(in.OutOrStdout(), r)
	}
	for _, key := range r.DamagedKeys {
		if _, err := fmt.Fprintln(in.OutOrStdout(), "damaged:", key); err != nil {
			return err
		}
	}
	_, err := fmt.Fprintf(in.OutOrStdout(), "sound: %s, with %s of values\n", plural(r.Entries, "key"), formatBytes(r.ValueBytes))
	return err
}
