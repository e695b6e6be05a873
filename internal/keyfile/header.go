package keyfile

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// This file finds a table's separator, its header and its columns.

// table finds a table that has one of the separators, or says what is missing.
func (d detector) table(separators string) (layout, error) {
	if t, titles := d.tableWithHeader(separators); t != nil {
		return d.openTable(t, titles)
	}
	s, first := d.commonSeparator(separators)
	if s == nil {
		s = newSplitter(rune(separators[0]))
		if strings.Contains(separators, " ") && most(d.sample, isProse) && !most(d.sample, hasTab) {
			s = newSplitter(' ')
		}
	}
	t := newTable(s, d.lines)
	t.key, t.size = columnNumber(d.opts.KeyColumn), columnNumber(d.opts.SizeColumn)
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

	cells = s.split(d.sample[first].text)
	if t.size >= 0 && t.size < width && isName(cells[t.size]) {
		t.header = names(cells)
	}
	return d.openTable(t, first)
}

// openTable prepares to read a table whose key and size columns are known, and which starts below so many titles.
// Unless the user named the format, a table of web requests is read as a web log.
func (d detector) openTable(t *table, titles int) (layout, error) {
	l := layout{parse: t.parse, titles: titles, header: t.header != nil}
	rows := d.sample[titles:]
	if l.header {
		rows = rows[1:]
	}
	fields := t.fields(rows)
	if d.opts.Format == autoFormat {
		if err := t.findWebColumns(fields, d.opts); err != nil {
			return layout{}, err
		}
	}
	if t.separator == ' ' && fields[t.key].mostly(endsQuotedField) {
		return layout{}, fmt.Errorf("column %d holds pieces of a quoted field, such as %q: give the column in which the field starts",
			t.key+1, excerpt(fields[t.key].values[0]))
	}
	l.name = t.describe(fields)
	return l, nil
}

func hasTab(text []byte) bool { return bytes.IndexByte(text, '\t') >= 0 }

func endsQuotedField(cell []byte) bool {
	return bytes.HasSuffix(cell, []byte(`"`)) && hasOddQuotes(cell)
}

// tableWithHeader looks for the line that does best as a header. It returns nil if none will do.
func (d detector) tableWithHeader(separators string) (best *table, titles int) {
	bestScore := 0
	for i := range min(len(d.sample), maxTitleLines+1) {
		for _, separator := range separators {
			t := newTable(newSplitter(separator), d.lines)
			score := d.tryHeader(t, i)
			if score > bestScore {
				best, titles, bestScore = t, i, score
			}
		}
	}
	return best, titles
}

// sizeNamedScore puts a header that names the size above any that does not, however wide.
const sizeNamedScore = 2 * MaxLineBytes

// tryHeader gives t the sample's line i as its header, and returns how likely that is; 0 if it cannot be.
func (d detector) tryHeader(t *table, i int) (score int) {
	rows := d.sample[i+1:]
	haveWidth := func(width int) bool {
		return most(rows, func(row []byte) bool { return len(t.split(row)) == width })
	}
	cells := slices.Clone(t.split(d.sample[i].text))
	if len(cells) > 1 && bytes.HasPrefix(cells[0], []byte("#")) && haveWidth(len(cells)-1) {
		cells = cells[1:] // The first cell only marks the header, as in "# key size".
	}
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
	width := len(cells)
	// Where spaces part the cells, a name of two words would shift the columns after it.
	if sizeNamed && t.separator != ' ' {
		return sizeNamedScore + len(t.header)
	}
	if width == 1 {
		// A key such as "url" further down a list is no header.
		if t.separator != '\t' && d.opts.Format != csvFormat || count(d.sample[:i], mayBeTitle) < i || most(rows, endsInSize) {
			return 0
		}
	} else if len(rows) > 0 && !haveWidth(width) {
		return 0
	}
	if sizeNamed {
		return sizeNamedScore + len(t.header)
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
		if separator == ' ' {
			// A log's lines have more or fewer words, so it is enough that they have those that the user gave.
			needed := max(columnNumber(d.opts.KeyColumn), columnNumber(d.opts.SizeColumn), 1)
			fits = func(row []byte) bool { return len(s.split(row)) > needed }
		}
		first := slices.IndexFunc(d.sample, func(l line) bool { return fits(l.text) })
		if first < 0 {
			continue
		}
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
