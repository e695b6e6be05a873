package keyfile

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
)

const (
	// maxTitleLines is how many lines may stand above a header.
	maxTitleLines = 30

	allSeparators = "\t,;| "
)

// quotedRequest matches a request line in quotes among words that spaces part.
var quotedRequest = regexp.MustCompile(`[^,;|\t] "[A-Z]+ `)

// A detector tells a file's layout from its first lines.
type detector struct {
	opts   Options
	lines  *lineReader
	sample []line // never empty
}

func detect(lines *lineReader, opts Options) (layout, error) {
	sample, err := lines.sample()
	if err != nil {
		return layout{}, err
	}
	inContainer := isDockerLog(sample, opts)
	if inContainer {
		unwrapDockerLog(lines)
		sample, err = lines.sample()
		if err != nil {
			return layout{}, err
		}
	}
	if len(sample) == 0 {
		return layout{}, fmt.Errorf("%w: the input is empty", ErrNoRequests)
	}

	l, err := detector{opts, lines, sample}.layout()
	if inContainer {
		l.name += ", inside Docker's JSON"
		l.inContainer = true
	}
	return l, err
}

func (d detector) layout() (layout, error) {
	switch d.opts.Format {
	case autoFormat:
		return d.guess()
	case csvFormat:
		return d.table(",;|")
	case tsvFormat:
		return d.table("\t")
	case listFormat:
		return d.list(), refuseColumns(d.opts, listFormat)
	}
	formats := lineFormats()
	format := formats[slices.IndexFunc(formats, func(f lineFormat) bool { return f.name == d.opts.Format })]
	if err := refuseColumns(d.opts, format.name); err != nil && !format.hasColumns {
		return layout{}, err
	}
	return format.open(d)
}

// guess goes from the surest evidence to the weakest: a format that most lines are in, a table's header,
// a format that some lines are in, a table with no header, and last a list of keys.
func (d detector) guess() (layout, error) {
	format, lines := d.bestFormat()
	if 2*lines > len(d.sample) {
		return format.open(d)
	}
	if t, titles := d.tableWithHeader(allSeparators); t != nil {
		return d.openTable(t, titles)
	}
	if lines > 0 {
		return format.open(d)
	}
	if d.opts.columnsGiven() {
		if most(d.sample, quotedRequest.Match) {
			return d.table(" ") // A comma or a semicolon is then part of the browser's name.
		}
		return d.table(allSeparators)
	}
	if err := d.refuseOtherKinds(); err != nil {
		return layout{}, err
	}
	s, _ := d.commonSeparator("\t,;|")
	if s != nil && (!most(d.sample, endsInSize) || d.isKeyAndSize(s) && s.separator != '\t') {
		return d.table(string(s.separator))
	}
	return d.guessList()
}

// bestFormat returns a format and the number of lines in it. A format yields to a less distinctive one
// only if that fits twice as many lines.
func (d detector) bestFormat() (best lineFormat, bestLines int) {
	for _, format := range lineFormats() {
		if d.opts.columnsGiven() && !format.hasColumns {
			continue
		}
		lines := format.fit(d.sample)
		if lines > 0 && lines >= 2*bestLines {
			best, bestLines = format, lines
		}
	}
	return best, bestLines
}

// guessList finds the title above a list. Nearly anything would pass for a list of keys,
// so it refuses lines that hold more than a key and a size.
func (d detector) guessList() (layout, error) {
	const fewTitleLines = 3

	l := d.list()
	requests := slices.DeleteFunc(slices.Clone(d.sample), func(l line) bool { return isComment(l.text) })
	prose := count(requests, isProse)
	rest := len(requests) - prose
	if rest > 0 && prose <= min(max(rest, fewTitleLines), maxTitleLines) && count(requests[:prose], isProse) == prose {
		// Only the first lines have several words.
		l.titles = slices.IndexFunc(d.sample, func(l line) bool { return l.number == requests[prose].number })
	} else if most(requests, isProse) {
		example := first(requests, isProse)
		return layout{}, fmt.Errorf("line %d, %q, is more than KEY SIZE: %s, or --format lines if the keys hold spaces",
			example.number, excerpt(example.text), columnAdvice)
	}
	if most(requests, isRow) {
		example := first(requests, isRow)
		return layout{}, fmt.Errorf("line %d, %q, looks like a row of a table: give columns by number with --key and --size, "+
			"or --format lines if each line is a key", example.number, excerpt(example.text))
	}
	if s := d.sample; len(s) > 2 && s[1].number > s[0].number+1 && s[2].number == s[1].number+1 &&
		!endsInSize(s[0].text) && count(s, endsInSize) == len(s)-1 {
		// Only the first line has no size, and a blank line sets it apart.
		l.titles = 1
	}
	return l, nil
}

// isRow reports whether text has three cells or more, and is not a URL or a key with a size.
func isRow(text []byte) bool {
	hasCells := bytes.Count(text, []byte(",")) >= 2 || bytes.Count(text, []byte(";")) >= 2
	return hasCells && !isTarget(text) && !endsInSize(text)
}

func (d detector) list() layout {
	l := list{sized: most(d.sample, endsInSize), guessed: d.opts.Format == autoFormat}
	return layout{name: "KEY [SIZE] lines", parse: l.parse}
}

// log returns the layout of a format with no header. Lines at the top that are not in the format are titles,
// unless they have a bracket, a quote or a GET: those are more likely a request that was cut off from its start.
func (d detector) log(name string, parse parser) layout {
	l := layout{name: name, parse: parse}
	for _, top := range d.sample[:min(len(d.sample)-1, maxTitleLines)] {
		if parse.accepts(top.text) || bytes.ContainsAny(top.text, `["`) || bytes.Contains(top.text, []byte("GET")) {
			break
		}
		l.titles++
	}
	return l
}
