package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// keyHelp tells how to type a key.
const keyHelp = `Type a key as ls prints it: one that is not plain text is a quoted Go string,
such as '"a\x00b"'. The proxy keeps /a/b?c under the key a/b?c.`

// An inspection is one run of a subcommand that works on a cache's directory.
type inspection struct {
	*cobra.Command
	cache *readthrough.Cache
	dir   string
	args  []string // those after the directory
	json  bool
}

// inspect makes cmd a subcommand that takes a directory and then from least to most arguments.
// The cache is opened as it is, so nothing is evicted or created.
func inspect(cmd *cobra.Command, least, most int, run func(inspection) error) *cobra.Command {
	dir := cmd.Flags().String("dir", "", "the cache's `directory`, in place of the argument DIR")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cobra.CheckErr(cmd.MarkFlagDirname("dir"))
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) == 0 && *dir == "" {
			return nil, cobra.ShellCompDirectiveFilterDirs
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *dir != "" {
			args = append([]string{*dir}, args...)
		}
		if err := positional(least+1, most+1)(cmd, args); err != nil {
			return err
		}
		cache, err := readthrough.OpenExisting(args[0])
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("there is no cache in %q", args[0])
		}
		if err != nil {
			return explainLock(err)
		}
		return errors.Join(run(inspection{cmd, cache, args[0], args[1:], *asJSON}), cache.Close())
	}
	return cmd
}

// explainLock adds to ErrLocked what to do about it.
func explainLock(err error) error {
	if !errors.Is(err, readthrough.ErrLocked) {
		return err
	}
	return fmt.Errorf("%w\nStop the program that has it open. If that is 'readthrough serve', its admin API works meanwhile:\n"+
		"GET /api/v1/stats, and GET, PUT or DELETE /api/v1/cache/KEY, at its --admin address", err)
}

// cacheSizes describes a directory. A cache that is opened with a smaller capacity or value limit loses entries.
type cacheSizes struct{ capacity, largestValue, entries int64 }

// existingSizes returns zeros if there is no sound cache in dir, which is for Open to mend or report.
func existingSizes(dir string) (cacheSizes, error) {
	cache, err := readthrough.OpenExisting(dir)
	if errors.Is(err, readthrough.ErrLocked) {
		return cacheSizes{}, explainLock(err)
	}
	if err != nil {
		return cacheSizes{}, nil
	}
	stats := cache.Stats()
	sizes := cacheSizes{capacity: stats.Capacity, entries: stats.NumItems}
	for info := range cache.Keys() {
		sizes.largestValue = max(sizes.largestValue, info.Size)
	}
	return sizes, cache.Close()
}

// holds reports whether the cache has a value for key, however stale, or a cached absence.
func (in inspection) holds(key []byte) bool {
	result, _ := in.cache.Peek(key) // whose error says no more than Source does
	return result.Source != 0
}

// notCached is the error for a key that the cache does not hold. It points to one that may have been meant.
func (in inspection) notCached(key []byte) error {
	if strings.HasPrefix(string(key), "/") {
		if meant := []byte(httpcache.Key(string(key))); in.holds(meant) {
			return fmt.Errorf("%s is not in the cache, but %s is", escapeKey(key), escapeKey(meant))
		}
	}
	return fmt.Errorf("%s is not in the cache", escapeKey(key))
}
