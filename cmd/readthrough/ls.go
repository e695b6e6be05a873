package main

import (
	"bufio"
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough"
)

// A listedKey is an entry in ls's JSON. The key is escaped, since JSON cannot hold every string of bytes.
type listedKey struct {
	Key      string    `json:"key"`
	Size     int64     `json:"size"`
	Expires  time.Time `json:"expires,omitzero"`
	NotFound bool      `json:"not_found,omitzero"`
}

func newLsCommand() *cobra.Command {
	var keysOnly bool
	cmd := inspect(&cobra.Command{
		Use:   "ls DIR [PREFIX]",
		Short: "List a cache's keys",
		Long:  "Ls lists the keys of the cache in DIR, or those that start with PREFIX, in order.\n\n" + keyHelp,
	}, 0, 1, func(in inspection) error { return runLs(in, keysOnly) })
	cmd.Flags().BoolVarP(&keysOnly, "keys", "k", false, "print only the keys, one a line")
	cmd.MarkFlagsMutuallyExclusive("keys", "json")
	return cmd
}

func runLs(in inspection, keysOnly bool) error {
	prefix, err := unescapeKey(strings.Join(in.args, ""))
	if err != nil {
		return err
	}
	entries := in.foldChunks(in.keysWithPrefix(prefix))
	slices.SortFunc(entries, func(a, b readthrough.KeyInfo) int { return bytes.Compare(a.Key, b.Key) })

	if in.json {
		listed := make([]listedKey, len(entries))
		for i, e := range entries {
			listed[i] = listedKey{escapeKey(e.Key), e.Size, e.Expires.UTC(), e.NotFound}
		}
		return printJSON(in.OutOrStdout(), listed)
	}

	const row = "%8s  %-14s  %s\n"
	out, now := bufio.NewWriter(in.OutOrStdout()), time.Now()
	if !keysOnly && len(entries) > 0 {
		fmt.Fprintf(out, row, "SIZE", "EXPIRES", "KEY")
	}
	for _, e := range entries {
		switch {
		case keysOnly:
			fmt.Fprintln(out, escapeKey(e.Key))
		case e.NotFound:
			fmt.Fprintf(out, row, "absent", formatExpiry(e.Expires, now), escapeKey(e.Key))
		default:
			fmt.Fprintf(out, row, formatBytes(e.Size), formatExpiry(e.Expires, now), escapeKey(e.Key))
		}
	}
	return out.Flush()
}

// keysWithPrefix lists entries in no order. If there are none, it points out a likely slip.
func (in inspection) keysWithPrefix(prefix []byte) (entries []readthrough.KeyInfo) {
	for info := range in.cache.Keys() {
		if bytes.HasPrefix(info.Key, prefix) {
			entries = append(entries, info)
		}
	}
	if len(entries) == 0 && bytes.HasPrefix(prefix, []byte("/")) {
		notef("no key starts with %s; the proxy keeps /a/b under the key a/b", escapeKey(prefix))
	}
	return entries
}

// formatExpiry writes "never", "in 5 minutes" or "2 days ago".
func formatExpiry(expires, now time.Time) string {
	if expires.IsZero() {
		return "never"
	}
	text := humanize.RelTime(expires, now, "ago", "from now")
	if wait, ok := strings.CutSuffix(text, " from now"); ok {
		return "in " + wait
	}
	return text
}
