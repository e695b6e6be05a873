package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough/internal/keyfile"
)

// inputHelp describes the files that sim and warm read.
const inputHelp = `FILE holds "KEY [SIZE]" lines, CSV or TSV with named columns, or an access log
in Common or Combined Log Format. It may be gzipped. With no FILE, or with -,
standard input is read.`

// inputFlags say how to read a file of keys, where the file does not show it.
type inputFlags struct{ keyfile.Options }

func (f *inputFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.Format, "format", "auto", "the `format` of FILE: "+strings.Join(keyfile.Formats(), ", "))
	flags.StringVar(&f.KeyColumn, "key", "", "the `column` of keys, by name or by number from 1 (default: one named key, url, path or the like)")
	flags.StringVar(&f.SizeColumn, "size", "", "the `column` of sizes in bytes (default: one named size, bytes or the like)")
	flags.StringVar(&f.Encoding, "encoding", "", "the `encoding` of a FILE with no byte-order mark, such as windows-1252")
	completeWith(cmd, "format", keyfile.Formats())
}

// read calls use for each request in the file that args name, or in standard input.
// It tells on standard error how it took the file, and which lines it skipped.
func (f *inputFlags) read(cmd *cobra.Command, args []string, use func(keyfile.Request) error) (keyfile.Summary, error) {
	name, file := "standard input", os.Stdin
	if len(args) > 0 && args[0] != "-" {
		var err error
		if file, err = os.Open(args[0]); err != nil {
			return keyfile.Summary{}, err
		}
		defer file.Close()
		name = escapeKey([]byte(args[0]))
	} else if len(args) == 0 && isTerminal(file) {
		return keyfile.Summary{}, usageError(cmd, fmt.Errorf("%s needs a FILE, or a pipe on standard input", cmd.Name()))
	}

	size := int64(unknownTotal)
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		size = info.Size()
	}
	bar := newByteProgress("reading", size)
	summary, err := keyfile.Read(io.TeeReader(file, bar), f.Options, use)
	bar.clear()

	if err == nil {
		notef("%s: %s, read as %s", name, plural(summary.Requests, "request"), summary.Format)
	}
	for _, skip := range summary.Skipped {
		notef("%s: skipped %s: %s (first at line %d: %q)", name, plural(skip.Lines, "line"), skip.Reason, skip.FirstLine, skip.FirstText)
	}
	if err != nil {
		return summary, fmt.Errorf("%s: %w", name, err)
	}
	return summary, nil
}

// completeWith has the shell offer choices as the values of one of cmd's flags.
func completeWith(cmd *cobra.Command, flag string, choices []string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
}

// plural writes a count of things: 1 key, 12,345 keys.
func plural(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}
