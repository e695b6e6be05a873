// Package keyfile reads the files in which people keep requests or keys: "KEY [SIZE]" lines, tables such as CSV,
// JSON Lines, the access logs of web servers and proxies, sitemaps, and research traces.
// It tells the compression, the encoding and the format from the contents.
//
// Each line that is not blank becomes a [Request], is counted in a [Skip], or ends the reading with an error that
// names it. Messages refer to [Options] by the command's flags.
//
// To add a format that has one request on a line, add a row to lineFormats.
package keyfile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	// MaxLineBytes is the longest line, row of a table, or piece of a sitemap. A longer one is an error.
	MaxLineBytes = 1 << 20

	// NoSize is the size of a request whose line does not tell it.
	NoSize = -1
)

// ErrNoRequests is wrapped by the error for a file that has neither requests nor malformed lines.
var ErrNoRequests = errors.New("no requests")

// Options settle what a file leaves open. With the zero value all is detected.
type Options struct {
	Format     string // one of Formats
	KeyColumn  string // a name in the header, a number from 1, or the path of a JSON field
	SizeColumn string // likewise
	Encoding   string // of a file with no byte-order mark
	FileName   string // tells the format of a binary file, whose contents cannot

	// SizesOptional makes a line with a bad size a request with NoSize. Otherwise it is malformed.
	SizesOptional bool
}

func (o Options) columnsGiven() bool { return o.KeyColumn != "" || o.SizeColumn != "" }

// A Request is one line's key and size.
type Request struct {
	Key  []byte // valid until the next request
	Size int64  // of the value, or NoSize
	Line int64  // in a binary file, the number of the record
}

// Read calls use for each request in r, and stops at its first error.
// It is an error if there is no request, or if most lines are malformed.
func Read(r io.Reader, opts Options, use func(Request) error) (Summary, error) {
	out := &collector{Summary: Summary{Skipped: []Skip{}}, sizesOptional: opts.SizesOptional, use: use}
	err := read(r, opts, out)
	if err == nil {
		err = out.check()
	}
	return out.Summary, err
}

func read(r io.Reader, opts Options, out *collector) error {
	var err error
	opts.Format, err = findFormat(opts)
	if err != nil {
		return err
	}
	data, unpacking, err := decompress(r)
	if err != nil {
		return err
	}
	defer unpacking.Close()
	if opts.Format == oracleFormat || opts.Format == autoFormat && isOracleTrace(opts.FileName, data.head) {
		return readOracleTrace(data, opts, out)
	}

	text, err := decode(data, opts.Encoding)
	if err != nil {
		return err
	}
	if opts.Format == sitemapFormat || opts.Format == autoFormat && isMarkup(text.head) {
		return readSitemap(text, opts, out)
	}
	return readLines(text, opts, out)
}

// findFormat returns opts.Format as Formats spells it.
func findFormat(opts Options) (string, error) {
	if opts.Format == "" {
		return autoFormat, nil
	}
	names := Formats()
	i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, opts.Format) })
	if i < 0 {
		return "", fmt.Errorf("unknown format %q: want one of %s", opts.Format, strings.Join(names, ", "))
	}
	return names[i], nil
}

// readLines reads any format that has one request on a line.
func readLines(text io.Reader, opts Options, out *collector) error {
	lines := newLineReader(text)
	format, err := detect(lines, opts)
	if err != nil {
		return err
	}
	out.Format = format.name
	for i := 0; ; i++ {
		l, err := lines.next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case i < format.titles:
			out.skip(isTitle, l)
		case i > format.titles || !format.header:
			key, size, err := format.read(l)
			if err := out.take(l, key, size, err); err != nil {
				return err
			}
		}
	}
}
