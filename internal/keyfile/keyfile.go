// Package keyfile reads the files in which people keep requests or keys: "KEY [SIZE]" lines, tables such as CSV,
// and web servers' access logs. It tells the packing, the encoding and the format from the contents.
//
// Each line that is not blank becomes a [Request], is counted in a [Skip], or ends the reading with an error that
// names it. Messages refer to [Options] by the command's flags.
package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/readthrough/readthrough"
)

const (
	// MaxLineBytes is the longest line, or row of a table. A longer one is an error.
	MaxLineBytes = 1 << 20

	// NoSize is the size of a request whose line does not tell it.
	NoSize = -1
)

// Formats lists the values of Options.Format.
func Formats() []string { return []string{"auto", "lines", "csv", "tsv", "clf"} }

// Options settle what a file leaves open. With the zero value all is detected.
type Options struct {
	Format     string // one of Formats
	KeyColumn  string // a name in the header, or a number from 1
	SizeColumn string // likewise
	Encoding   string // of a file with no byte-order mark
}

// A Request is one line's key and size.
type Request struct {
	Key  []byte // valid until the next request
	Size int64  // of the value, or NoSize
	Line int64
}

// A Skip counts the lines that were left out for one reason.
type Skip struct {
	Reason    string `json:"reason"`
	Malformed bool   `json:"malformed"` // the lines may have been meant as requests
	Lines     int64  `json:"lines"`
	FirstLine int64  `json:"first_line"`
	FirstText string `json:"first_text"` // cut short if long
}

// A Summary says how a file was read.
type Summary struct {
	Format   string // in words
	Requests int64
	Skipped  []Skip // in order of first appearance
}

// A reason is why a line is skipped. Parsers return it as an error; any other error ends the reading.
type reason string

func (r reason) Error() string { return string(r) }

// Lines that are not meant as requests, or not as requests that a cache would answer.
const (
	isTitle    reason = "a title or a comment"
	isHeader   reason = "the header again"
	isEmptyRow reason = "an empty row"
	isTotal    reason = "a row of totals"
	notARead   reason = "not a GET or a HEAD"
	notServed  reason = "the status is not 200, 206 or 304"
)

// Malformed lines.
const (
	badSize    reason = "the size is not a number of bytes, up to 1 TiB"
	noKey      reason = "no key"
	longKey    reason = "the key is longer than 32,768 bytes"
	extraCells reason = "more cells than the header has: quote those that hold the separator"
	notLogLine reason = "not in Common Log Format"
	notText    reason = "a NUL byte, so not text"
)

func (r reason) malformed() bool {
	return !slices.Contains([]reason{isTitle, isHeader, isEmptyRow, isTotal, notARead, notServed}, r)
}

// A layout is what detection found.
type layout struct {
	name   string
	parse  func(text []byte) (key []byte, size int64, err error)
	titles int  // lines before the header or the first request
	header bool // one line follows them that is no request
}

// Read calls use for each request in r, and stops at its first error.
// It is an error if there is no request, or if most lines are malformed.
func Read(r io.Reader, opts Options, use func(Request) error) (Summary, error) {
	if opts.Format != "" && !slices.Contains(Formats(), opts.Format) {
		return Summary{}, fmt.Errorf("unknown format %q: want one of %v", opts.Format, Formats())
	}
	text, err := decode(r, opts.Encoding)
	if err != nil {
		return Summary{}, err
	}
	lines := newLineReader(text)
	format, err := detect(lines, opts)
	if err != nil {
		return Summary{}, err
	}

	summary := Summary{Format: format.name, Skipped: []Skip{}}
	for i := 0; ; i++ {
		l, err := lines.next()
		switch {
		case errors.Is(err, io.EOF):
			return summary, summary.check()
		case err != nil:
			return summary, err
		case i < format.titles:
			summary.skip(isTitle, l.number, l.text)
		case i > format.titles || !format.header:
			if err := summary.take(l, format, use); err != nil {
				return summary, fmt.Errorf("line %d: %w", l.number, err)
			}
		}
	}
}

// take passes l's request to use, or counts l as skipped.
func (s *Summary) take(l line, format layout, use func(Request) error) error {
	key, size, err := format.parse(l.text)
	switch {
	case bytes.IndexByte(l.text, 0) >= 0:
		err = notText
	case err != nil:
	case len(key) == 0:
		err = noKey
	case len(key) > readthrough.MaxKeyBytes:
		err = longKey
	default:
		s.Requests++
		return use(Request{Key: key, Size: size, Line: l.number})
	}
	if why, ok := errors.AsType[reason](err); ok {
		s.skip(why, l.number, l.text)
		return nil
	}
	return err
}

func (s *Summary) skip(why reason, number int64, text []byte) {
	if i := slices.IndexFunc(s.Skipped, func(skip Skip) bool { return skip.Reason == string(why) }); i >= 0 {
		s.Skipped[i].Lines++
		return
	}
	s.Skipped = append(s.Skipped, Skip{
		Reason: string(why), Malformed: why.malformed(), Lines: 1, FirstLine: number, FirstText: excerpt(text),
	})
}

// Malformed returns the number of skipped lines that may have been meant as requests.
func (s *Summary) Malformed() (lines int64) {
	for _, skip := range s.Skipped {
		if skip.Malformed {
			lines += skip.Lines
		}
	}
	return lines
}

func (s *Summary) check() error {
	if s.Requests == 0 {
		return fmt.Errorf("no requests, read as %s", s.Format)
	}
	if s.Malformed() > s.Requests {
		return fmt.Errorf("most lines are malformed, read as %s: see --format, --key and --size", s.Format)
	}
	return nil
}

// excerpt returns as much of text as a message should quote.
func excerpt(text []byte) string {
	const most = 100
	if len(text) > most {
		return string(text[:most]) + "..."
	}
	return string(text)
}
