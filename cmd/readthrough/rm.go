package main

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

type rmFlags struct {
	prefix string
	all    bool
}

type rmReport struct {
	Removed int64    `json:"removed"`
	Missing []string `json:"missing"` // escaped keys
}

func newRmCommand() *cobra.Command {
	var f rmFlags
	cmd := inspect(&cobra.Command{
		Use:   "rm DIR {KEY... | --prefix PREFIX | --all}",
		Short: "Remove entries from a cache",
		Long: `Rm removes entries from the cache in DIR. It fails if a KEY was not there, after
removing the others. A response of the proxy's goes in all its encodings, and in
its directory a PREFIX may be a path, such as /img.

` + keyHelp,
	}, 0, math.MaxInt32-1, f.run)
	cmd.Flags().StringVar(&f.prefix, "prefix", "", "remove every key that starts with `PREFIX`")
	cmd.Flags().BoolVar(&f.all, "all", false, "remove every key")
	return cmd
}

func (f *rmFlags) run(in inspection) error {
	var (
		before  = in.cache.Stats().NumItems
		report  = rmReport{Missing: []string{}}
		missing []error
		err     error
	)
	switch byKey, byPrefix := len(in.args) > 0, in.Flags().Changed("prefix"); {
	case byKey && !byPrefix && !f.all:
		var absent [][]byte
		absent, err = removeKeys(in)
		for _, key := range absent {
			report.Missing, missing = append(report.Missing, escapeKey(key)), append(missing, in.notCached(key))
		}
	case byPrefix && !byKey && !f.all:
		err = removePrefix(in, f.prefix)
	case f.all && !byKey && !byPrefix:
		err = in.cache.Empty(in.Context())
	default:
		err = usageError(in.Command, errors.New("give one of these: keys, --prefix or --all"))
	}
	if err != nil {
		return err
	}

	if isFleetNode(in.dir) {
		in.PrintErrln("warning:", fleetWarning)
	}
	report.Removed = before - in.cache.Stats().NumItems
	if in.json {
		err = printJSON(in.OutOrStdout(), report)
	} else {
		_, err = fmt.Fprintln(in.OutOrStdout(), "removed", plural(report.Removed, "key"))
	}
	return errors.Join(append(missing, err)...)
}

func removePrefix(in inspection, text string) error {
	prefix, err := unescapeKey(text)
	if err != nil {
		return err
	}
	// It is more likely a shell variable that was not set than a wish to remove everything.
	if len(prefix) == 0 {
		return errors.New("--prefix is empty: use --all to remove every key")
	}
	origin, err := recordedOrigin(in.dir)
	if err != nil {
		return err
	}
	if origin != "" {
		// The proxy's keys are escaped, and lack the first slash. Those that were PUT are as they were given.
		path := httpcache.EscapeTarget(targetOf(string(prefix)))
		if path == "/" {
			return in.cache.Empty(in.Context())
		}
		return errors.Join(deletePrefix(in, prefix), deletePrefix(in, []byte(httpcache.Key(path))))
	}
	// A proxy's directory may have lost the name of its origin.
	meant, hadSlash := bytes.CutPrefix(prefix, []byte("/"))
	if hadSlash && len(meant) > 0 && len(in.keysWithPrefix(prefix)) == 0 && len(in.keysWithPrefix(meant)) > 0 {
		return fmt.Errorf("nothing was removed: some keys start with %s, but none with %s", escapeKey(meant), escapeKey(prefix))
	}
	return deletePrefix(in, prefix)
}

// deletePrefix removes the keys that start with prefix, and the chunks of their bodies.
func deletePrefix(in inspection, prefix []byte) error {
	entries := in.keysWithPrefix(prefix)
	if len(entries) == 0 {
		return nil
	}
	chunkKeys := in.chunksOf(in.bodiesOf(entries))
	return errors.Join(in.cache.DeletePrefix(in.Context(), prefix), in.cache.Delete(in.Context(), chunkKeys...))
}

// removeKeys removes the keys in one commit, and returns those that were not there.
func removeKeys(in inspection) (absent [][]byte, err error) {
	var doomed [][]byte
	for _, arg := range in.args {
		key, err := unescapeKey(arg)
		if err != nil {
			return nil, err
		}
		variants := variantsOf(in.cache, key)
		if len(variants) == 0 && !in.holds(key) {
			absent = append(absent, key)
		}
		doomed = append(append(doomed, key), variants...)
	}
	return absent, in.deleteWithDependents(doomed)
}

// variantsOf returns the other keys under which the proxy has cached the response that key stands for.
// Their metadata tells them from another program's keys that look the same.
func variantsOf(cache *readthrough.Cache, key []byte) (variants [][]byte) {
	target := string(key)
	if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	if httpcache.Key(target) != string(key) {
		return nil
	}
	for _, variant := range httpcache.Keys(string(key))[1:] {
		result, _ := cache.Peek(variant)
		if _, isIndex := httpcache.ParseIndex(result.Entry); isIndex || httpcache.ParseHead(result.Metadata, nil).Variant != "" {
			variants = append(variants, variant)
		}
	}
	return variants
}
