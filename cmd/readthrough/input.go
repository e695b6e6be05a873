package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough/internal/keyfile"
)

// inputHelp describes the files that sim and warm read.
const inputHelp = `FILE holds "KEY [SIZE]" lines, CSV or TSV with named columns, JSON Lines, a
sitemap, a research trace, or the access log of a web server, a proxy, a CDN or
S3. It may be compressed with gzip, zstd, bzip2 or xz. Several files are read
in turn, and those of a rotated log oldest first. With no FILE, or with -,
standard input is read.`

// standardInput stands in the place of a file's name.
const standardInput = "-"

// inputFlags say how to read a file of keys, where the file does not show it.
type inputFlags struct{ keyfile.Options }

func (f *inputFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.Format, "format", "auto", "the `format` of FILE: "+strings.Join(keyfile.Formats(), ", "))
	flags.StringVar(&f.KeyColumn, "key", "", "the `column` of keys, by name, by number from 1, or as a JSON path such as request.uri (default: one named key, url, path or the like)")
	flags.StringVar(&f.SizeColumn, "size", "", "the `column` or JSON path of sizes in bytes (default: one named size, bytes or the like)")
	flags.StringVar(&f.Encoding, "encoding", "", "the `encoding` of a FILE with no byte-order mark, such as windows-1252")
	completeWith(cmd, "format", keyfile.Formats())
}

// A useRequest takes one request. file is empty unless there are several.
type useRequest func(file string, r keyfile.Request) error

// read calls use for each request in the files that args name, or in standard input, and sums up all of them.
// It tells on standard error how it took each file, and which lines it skipped.
func (f *inputFlags) read(cmd *cobra.Command, args []string, use useRequest) (keyfile.Summary, error) {
	total := keyfile.Summary{Skipped: []keyfile.Skip{}}
	if len(args) == 0 {
		if isTerminal(os.Stdin) {
			return total, usageError(cmd, fmt.Errorf("%s needs a FILE, or a pipe on standard input", cmd.Name()))
		}
		args = []string{standardInput}
	}
	several := len(args) > 1
	for _, path := range args {
		// A slip in the last name should not wait for the other files to be read.
		if _, err := os.Stat(path); several && path != standardInput && err != nil {
			return total, err
		}
	}

	for _, path := range oldestFirst(args) {
		file := ""
		if several {
			file = inputName(path)
		}
		summary, err := f.readFile(path, func(r keyfile.Request) error { return use(file, r) })
		switch {
		case several && errors.Is(err, keyfile.ErrNoRequests):
			notef("%v", err) // A log that was just rotated is empty.
		case err != nil:
			return total, err
		}
		total.Requests += summary.Requests
		for _, skip := range summary.Skipped {
			skip.File = file
			total.Skipped = append(total.Skipped, skip)
		}
	}
	if total.Requests == 0 {
		return total, fmt.Errorf("no requests in any of the %d files", len(args))
	}
	return total, nil
}

func (f *inputFlags) readFile(path string, use func(keyfile.Request) error) (keyfile.Summary, error) {
	name, file, opts := inputName(path), os.Stdin, f.Options
	if path != standardInput {
		var err error
		file, err = os.Open(path)
		if err != nil {
			return keyfile.Summary{}, err
		}
		defer file.Close()
		opts.FileName = path
	}

	size := int64(unknownTotal)
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		size = info.Size()
	}
	bar := newByteProgress("reading", size)
	summary, err := keyfile.Read(io.TeeReader(file, bar), opts, use)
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

func inputName(path string) string {
	if path == standardInput {
		return "standard input"
	}
	return escapeKey([]byte(path))
}

// rotatedName splits a name such as access.log.2.gz or access.log-20260302 into the log, its number and its date.
var rotatedName = regexp.MustCompile(`^(.*log)(?:\.(\d{1,4})|[-.](\d{4}[-\d]{4,}))?(?:\.(?:gz|zst|bz2|xz))?$`)

// oldestFirst puts the files of one rotated log in the order in which they were written, since a shell's access.log*
// starts with the newest. Any other list keeps its order.
func oldestFirst(paths []string) []string {
	type rotated struct {
		path, log string
		age       int // the highest is the oldest, and the live file has -1
		date      string
	}
	var files []rotated
	for _, path := range paths {
		match := rotatedName.FindStringSubmatch(path)
		if match == nil || len(files) > 0 && match[1] != files[0].log {
			return paths
		}
		file := rotated{path: path, log: match[1], date: match[3]}
		file.age, _ = strconv.Atoi(match[2]) // 0 if it has no number
		if match[2] == "" && file.date == "" {
			file.age = -1
		}
		files = append(files, file)
	}
	slices.SortStableFunc(files, func(a, b rotated) int { return cmp.Or(cmp.Compare(b.age, a.age), cmp.Compare(a.date, b.date)) })
	ordered := make([]string, len(files))
	for i, file := range files {
		ordered[i] = file.path
	}
	return ordered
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
