package keyfile

import (
	"errors"
	"fmt"
	"slices"

	"github.com/readthrough/readthrough"
)

// A Summary says how a file was read.
type Summary struct {
	Format   string // in words
	Requests int64
	Skipped  []Skip // in order of first appearance
}

// A Skip counts the lines that were left out for one reason.
type Skip struct {
	File      string `json:"file,omitempty"` // for a caller that reads several to fill in
	Reason    string `json:"reason"`
	Malformed bool   `json:"malformed"` // the lines may have been meant as requests
	Lines     int64  `json:"lines"`
	FirstLine int64  `json:"first_line"`
	FirstText string `json:"first_text"` // cut short if long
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

// A reason is why a line is skipped. Parsers return it as an error; any other error ends the reading.
type reason string

func (r reason) Error() string { return string(r) }

// Lines that are not meant as requests, or not as requests that a cache would answer.
const (
	isTitle     reason = "a title or a comment"
	isHeader    reason = "the header again"
	isDirective reason = "a directive, such as #Fields"
	isUnits     reason = "a row of units"
	isEmptyRow  reason = "an empty row"
	isTotal     reason = "a row of totals"
	isMessage   reason = "a message, not a request"
	isWrite     reason = "not a get or a gets"
	notARead    reason = "not a GET or a HEAD"
	notAnObject reason = "not a GET or a HEAD of an object"
	notServed   reason = "the status is not 200, 206 or 304"
)

// Malformed lines.
const (
	badSize     reason = "the size is not a number of bytes, up to 1 TiB"
	noKey       reason = "no key"
	longKey     reason = "the key is longer than 32,768 bytes"
	extraCells  reason = "more cells than the header has: quote those that hold the separator"
	otherFormat reason = "not in the format of the other lines"
	cutShort    reason = "the line or its request is cut short"
	badJSON     reason = "not valid JSON"
	notText     reason = "a NUL byte, so not text"
)

func (r reason) malformed() bool {
	return slices.Contains([]reason{badSize, noKey, longKey, extraCells, otherFormat, cutShort, badJSON, notText}, r)
}

// A collector passes requests on, and keeps the Summary.
type collector struct {
	Summary
	sizesOptional bool
	use           func(Request) error
}

// take is given what a parser made of l. It passes the request on, or counts l as skipped.
func (c *collector) take(l line, key []byte, size int64, err error) error {
	if c.sizesOptional && errors.Is(err, badSize) {
		size, err = NoSize, nil
	}
	switch {
	case err != nil:
	case len(key) == 0:
		err = noKey
	case len(key) > readthrough.MaxKeyBytes:
		err = longKey
	default:
		c.Requests++
		err = c.use(Request{Key: key, Size: size, Line: l.number})
	}
	if err == nil {
		return nil
	}
	if why, ok := errors.AsType[reason](err); ok {
		c.skip(why, l)
		return nil
	}
	return fmt.Errorf("line %d: %w", l.number, err)
}

func (c *collector) skip(why reason, l line) {
	if i := slices.IndexFunc(c.Skipped, func(skip Skip) bool { return skip.Reason == string(why) }); i >= 0 {
		c.Skipped[i].Lines++
		return
	}
	c.Skipped = append(c.Skipped, Skip{
		Reason: string(why), Malformed: why.malformed(), Lines: 1, FirstLine: l.number, FirstText: excerpt(l.text),
	})
}

// check refuses a file that was read to its end with little success.
func (c *collector) check() error {
	switch {
	case c.Malformed() > c.Requests:
		return fmt.Errorf("most lines are malformed, read as %s: see --format, --key and --size", c.Format)
	case c.Requests == 0:
		return fmt.Errorf("%w, read as %s", ErrNoRequests, c.Format)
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
