package main

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/spf13/cobra"
)

func TestAlgorithmFlagPicksTheCachesAlgorithm(t *testing.T) {
	for flag, want := range map[string]string{
		"--hot=1MiB":            "*readthrough.TwoQ",
		"--algorithm=lru":       "*readthrough.BasicLRU",
		"--algorithm=SizeAware": "*readthrough.SizeAware",
	} {
		var f cacheFlags
		var cmd cobra.Command
		f.register(&cmd)
		if err := cmd.ParseFlags([]string{"--dir", t.TempDir(), "--capacity=2000000", flag}); err != nil {
			t.Fatal(err)
		}
		_, opts, err := f.prepare(slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprintf("%T", opts.Algorithm); got != want || opts.Algorithm.Cap() != 2_000_000 {
			t.Errorf("%s gave a %s of %d bytes", flag, got, opts.Algorithm.Cap())
		}
	}
}
