package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// maxTitleLines is how many lines may stand above a header.
const maxTitleLines = 30

// The names by which columns are found, the likeliest first, as simplify leaves them.
const (
	keyNames = "key keys cachekey objectkey url urls uri requesturi requesturl clientrequesturi csuristem " +
		"path paths requestpath urlpath filepath object objectid objid file filename resource page request item id name"
	sizeNames = "size bytes sizebytes sizeinbytes sizeb valuesize objectsize objsize filesize contentlength " +
		"bodybytessent bytessent responsesize responsebytes edgeresponsebytes scbytes length len"
)

// A detector tells a file's layout from its first lines.
type detector struct {
	opts   Options
	lines  *lineReader
	sample []line
}

func detect(lines *lineReader, opts Options) (layout, error) {
	sample, err := lines.sample()
	if err != nil {
		return layout{}, err
	}
	if len(sample) == 0 {
		return layout{}, errors.New("no requests: the input is empty")
	}
	d := detector{opts, lines, sample}
	columnsGiven := opts.KeyColumn != "" || opts.SizeColumn != ""
	switch opts.Format {
	case "csv":
		return d.table(",;|")
	case "tsv":
		return d.table("\t")
	case "clf", "lines":
		if columnsGiven {
			return layout{}, fmt.Errorf("--key and --size name columns, and the format %s has none", opts.Format)
		}
		if opts.Format == "clf" {
			return d.accessLog(), nil
		}
		return d.list(), nil
	}
	if columnsGiven {
		return d.table("\t,;| ")
	}
	return d.guess()
}

// guess tries the formats from the most distinctive to the least. Nearly anything would pass for a list of keys,
// so it refuses what looks like something else.
func (d detector) guess() (layout, error) {
	if most(d.sample, isLogLine) {
		return d.accessLog(), nil
	}
	if l, ok := d.tableWithHeader("\t,;| "); ok {
		return l, nil
	}
	if slices.ContainsFunc(d.sample, func(l line) bool { return isLogLine(l.text) }) {
		return d.accessLog(), nil
	}
	example := d.sample[len(d.sample)/2]
	switch {
	case most(d.sample, func(text []byte) bool { return bytes.IndexByte(text, 0) >= 0 }):
		return layout{}, fmt.Errorf("line %d has a NUL byte: this is not text, or it needs --encoding", example.number)
	case most(d.sample, func(text []byte) bool { return bytes.Contains(text, []byte(`":`)) }):
		return layout{}, fmt.Errorf("line %d looks like JSON, which is not read: turn it into KEY SIZE lines, with jq for example", example.number)
	}
	if s, _ := d.commonSeparator("\t,;|"); s != nil && (!most(d.sample, endsInSize) || d.isKeyAndSize(s) && s.separator != '\t') {
		return d.table(string(s.separator))
	}
	return d.guessList()
}

// guessList finds the title above a list, and refuses lines that hold more than a key and a size.
func (d detector) guessList() (layout, error) {
	l := d.list()
	requests := slices.DeleteFunc(slices.Clone(d.sample), func(l line) bool { return isComment(l.text) })
	prose := count(requests, isProse)
	if prose < len(requests) && prose <= maxTitleLines && count(requests[:prose], isProse) == prose {
		// Only the first lines have several words.
		l.titles = slices.IndexFunc(d.sample, func(l line) bool { return l.number == requests[prose].number })
	} else if most(requests, isProse) {
		example := requests[slices.IndexFunc(requests, func(l line) bool { return isProse(l.text) })]
		return layout{}, fmt.Errorf("line %d, %q, is more than KEY SIZE: give columns by number with --key and --size, "+
			"or --format lines if the keys hold spaces", example.number, excerpt(example.text))
	}
	if s := d.sample; len(s) > 2 && s[1].number > s[0].number+1 && s[2].number == s[1].number+1 &&
		!endsInSize(s[0].text) && count(s, endsInSize) == len(s)-1 {
		// Only the first line has no size, and a blank line sets it apart.
		l.titles = 1
	}
	return l, nil
}

func (d detector) list() layout {
	return layout{name: "KEY [SIZE] lines", parse: list{sized: most(d.sample, endsInSize)}.parse}
}

func (d detector) accessLog() layout {
	l := layout{name: "an access log", parse: parseLogLine}
	// A line with a bracket or a quote is more likely a request that was cut in two.
	for l.titles < min(len(d.sample)-1, maxTitleLines) && !bytes.ContainsAny(d.sample[l.titles].text, `["`) {
		l.titles++
	}
	return l
}

// table finds a table that has one of the separators, or says what is missing.
func (d detector) table(separators string) (layout, error) {
	if l, ok := d.tableWithHeader(separators); ok {
		return l, nil
	}
	s, first := d.commonSeparator(separators)
	if s == nil {
		s = newSplitter(rune(separators[0]))
	}
	t := &table{splitter: s, lines: d.lines, key: columnNumber(d.opts.KeyColumn), size: columnNumber(d.opts.SizeColumn)}
	cells := s.split(d.sample[first].text)
	width := len(cells)
	fail := func(problem string) (layout, error) {
		return layout{}, fmt.Errorf("line %d, %q, %s", d.sample[first].number, excerpt(d.sample[first].text), problem)
	}
	switch {
	case max(t.key, t.size) >= width:
		return fail(fmt.Sprintf("has no column %d", max(t.key, t.size)+1))
	case t.size < 0 && d.opts.SizeColumn != "" && findColumn(cells, d.opts.SizeColumn, "") < 0:
		return fail(fmt.Sprintf("has no column %q", d.opts.SizeColumn))
	case t.key < 0 && d.opts.KeyColumn != "":
		return fail(fmt.Sprintf("has no column %q", d.opts.KeyColumn))
	case t.key < 0 && width == 1:
		t.key = 0
	case t.key < 0 && d.isKeyAndSize(s) && t.size != 0:
		t.key, t.size = 0, 1
	case t.key < 0:
		return fail("has no column with a name such as key, url or path: give one by name or number with --key, " +
			"or --format lines if each line is a key")
	}

	l := layout{parse: t.parse, titles: first}
	if cells = s.split(d.sample[first].text); t.size >= 0 && t.size < width && isName(cells[t.size]) {
		l.header, t.header = true, names(cells)
	}
	l.name = t.String()
	return l, nil
}

// tableWithHeader looks for the line that does best as a header.
func (d detector) tableWithHeader(separators string) (best layout, ok bool) {
	bestScore := 0
	for i := range min(len(d.sample), maxTitleLines+1) {
		for _, separator := range separators {
			t := &table{splitter: newSplitter(separator), lines: d.lines}
			if score := d.tryHeader(t, i); score > bestScore {
				best, bestScore = layout{name: t.String(), parse: t.parse, titles: i, header: true}, score
			}
		}
	}
	return best, bestScore > 0
}

// tryHeader gives t the sample's line i as its header, and returns how likely that is; 0 if it cannot be.
func (d detector) tryHeader(t *table, i int) (score int) {
	cells := t.split(d.sample[i].text)
	t.key, t.size = findColumn(cells, d.opts.KeyColumn, keyNames), findColumn(cells, d.opts.SizeColumn, sizeNames)
	if t.key < 0 || t.key == t.size || t.size < 0 && d.opts.SizeColumn != "" {
		return 0
	}
	// Columns that were given by number, or sizes, do not show that the line is a header.
	keyNamed := columnNumber(d.opts.KeyColumn) < 0 || findColumn(cells, "", keyNames) >= 0
	sizeNamed := t.size >= 0 && columnNumber(d.opts.SizeColumn) < 0
	if !keyNamed && !sizeNamed || slices.ContainsFunc(cells, isSize) && !sizeNamed {
		return 0
	}

	t.header = names(cells)
	width, rows := len(cells), d.sample[i+1:]
	if sizeNamed {
		return 2*MaxLineBytes + len(t.header)
	}
	if width == 1 {
		// A key such as "url" further down a list is no header.
		if t.separator != '\t' && d.opts.Format != "csv" || count(d.sample[:i], mayBeTitle) < i || most(rows, endsInSize) {
			return 0
		}
	} else if len(rows) > 0 && !most(rows, func(row []byte) bool { return len(t.split(row)) == width }) {
		return 0
	}
	return len(t.header)
}

// commonSeparator returns the first separator that cuts nearly all lines into the same number of cells, two or more,
// and the first such line.
func (d detector) commonSeparator(separators string) (s *splitter, first int) {
	for _, separator := range separators {
		s := newSplitter(separator)
		width := len(s.split(d.sample[len(d.sample)/2].text))
		fits := func(row []byte) bool { return len(s.split(row)) == width }
		first := slices.IndexFunc(d.sample, func(l line) bool { return fits(l.text) })
		rows := d.sample[first:]
		if width > 1 && first <= maxTitleLines && count(d.sample[:first], mayBeTitle) == first && count(rows, fits)*10 >= len(rows)*9 {
			return s, first
		}
	}
	return nil, 0
}

func (d detector) isKeyAndSize(s *splitter) bool {
	return most(d.sample, func(row []byte) bool {
		cells := s.split(row)
		return len(cells) == 2 && isSize(cells[1])
	})
}

// findColumn returns the column that the user gave, or else the one with the first of the usual names; -1 if none.
func findColumn(header [][]byte, given, usual string) int {
	if i := slices.IndexFunc(header, func(cell []byte) bool { return given != "" && string(cell) == given }); i >= 0 && columnNumber(given) < 0 {
		return i
	}
	if i := columnNumber(given); i >= len(header) {
		return -1
	} else if i >= 0 {
		return i
	}
	if given != "" {
		usual = simplify([]byte(given))
	}
	simple := make([]string, len(header))
	for i, cell := range header {
		simple[i] = simplify(cell)
	}
	for name := range strings.FieldsSeq(usual) {
		if i := slices.Index(simple, name); i >= 0 {
			return i
		}
	}
	return -1
}

// columnNumber returns the index of the column that text gives by number, or else -1.
func columnNumber(text string) int {
	if n, err := strconv.Atoi(text); err == nil && n > 0 {
		return n - 1
	}
	return -1
}

// simplify makes "sizebytes" of "Size (bytes)". Slashes and dots stay, or the key "/file" would be a header.
func simplify(name []byte) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || strings.ContainsRune(`_-()[]#$*'`, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, string(name))
}

// names copies a header's cells, less the empty ones at its end.
func names(cells [][]byte) []string {
	header := make([]string, len(cells))
	for i, cell := range cells {
		header[i] = string(cell)
	}
	for len(header) > 1 && header[len(header)-1] == "" {
		header = header[:len(header)-1]
	}
	return header
}

// isName reports whether a cell in the size column is that column's name.
func isName(cell []byte) bool {
	_, err := parseSize(cell)
	return err != nil && !bytes.ContainsFunc(cell, unicode.IsDigit)
}

func isLogLine(text []byte) bool {
	_, _, err := parseLogLine(text)
	return !errors.Is(err, notLogLine) && !errors.Is(err, isTitle)
}

func count(lines []line, is func(text []byte) bool) (n int) {
	for _, l := range lines {
		if is(l.text) {
			n++
		}
	}
	return n
}

func most(lines []line, is func(text []byte) bool) bool { return 2*count(lines, is) > len(lines) }
