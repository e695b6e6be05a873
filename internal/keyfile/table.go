package keyfile

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
)

// A splitter cuts rows into cells, at a separator. ' ' stands for any run of spaces, and knows no quotes.
type splitter struct {
	separator rune
	cells     [][]byte
	buffer    *bufio.Reader // saves the CSV reader from making one for each row
}

func newSplitter(separator rune) *splitter {
	return &splitter{separator: separator, buffer: bufio.NewReader(nil)}
}

// split returns row's cells, trimmed, which are valid until the next call. A stray quote is taken as text.
func (s *splitter) split(row []byte) [][]byte {
	switch {
	case s.separator == ' ':
		s.cells = slices.AppendSeq(s.cells[:0], bytes.FieldsSeq(row))
	case bytes.IndexByte(row, '"') < 0 || s.unquote(row) != nil:
		s.cells = slices.AppendSeq(s.cells[:0], bytes.SplitSeq(row, []byte{byte(s.separator)}))
		for i, cell := range s.cells {
			// Spaces after a closing quote, or a quote in another cell, are not strictly CSV.
			if cell = bytes.TrimSpace(cell); len(cell) > 1 && cell[0] == '"' && cell[len(cell)-1] == '"' {
				cell = bytes.ReplaceAll(cell[1:len(cell)-1], []byte(`""`), []byte(`"`))
			}
			s.cells[i] = cell
		}
	}
	return s.cells
}

// unquote reads row as strict CSV.
func (s *splitter) unquote(row []byte) error {
	s.buffer.Reset(bytes.NewReader(bytes.TrimRight(row, " ")))
	r := csv.NewReader(s.buffer)
	r.Comma = s.separator
	r.TrimLeadingSpace = s.separator != '\t' // which would count as space itself
	record, err := r.Read()
	s.cells = s.cells[:0]
	for _, cell := range record {
		s.cells = append(s.cells, bytes.TrimSpace([]byte(cell)))
	}
	return err
}

// isOpen reports whether row ends inside a quoted cell.
func (s *splitter) isOpen(row []byte) bool {
	return s.separator != ' ' && hasOddQuotes(row) && errors.Is(s.unquote(row), csv.ErrQuote)
}

func hasOddQuotes(text []byte) bool { return bytes.Count(text, []byte(`"`))%2 == 1 }

// A table is a file of rows, one column of which holds the keys.
type table struct {
	*splitter
	lines     *lineReader
	header    []string // nil if there is none
	key, size int      // columns, from 0; size is -1 if there is none
}

func (t *table) parse(row []byte) (key []byte, size int64, err error) {
	if t.isOpen(row) {
		if row, err = t.complete(row); err != nil {
			return nil, 0, err
		}
	}
	cells := t.split(row)
	for len(cells) > 0 && len(cells[len(cells)-1]) == 0 {
		cells = cells[:len(cells)-1]
	}
	switch {
	case len(cells) == 0:
		return nil, 0, isEmptyRow
	case isComment(row):
		return nil, 0, isTitle
	case t.header != nil && len(cells) > len(t.header):
		return nil, 0, extraCells
	case isTotals(cells):
		return nil, 0, isTotal
	case t.key >= len(cells):
		return nil, 0, noKey
	case t.header != nil && slices.EqualFunc(cells, t.header, func(cell []byte, name string) bool { return string(cell) == name }):
		return nil, 0, isHeader
	case t.size < 0 || t.size >= len(cells):
		return cells[t.key], NoSize, nil
	}
	size, err = parseSize(cells[t.size])
	return cells[t.key], size, err
}

// isTotals recognizes the row that a spreadsheet adds under a table.
func isTotals(cells [][]byte) bool {
	first := string(cells[0])
	return (first == "Total" || first == "TOTAL" || first == "Grand Total") && len(cells) > 1 &&
		!slices.ContainsFunc(cells[1:], func(cell []byte) bool { return len(cell) > 0 && !isSize(cell) })
}

// complete adds to row the lines over which its quoted cell runs on.
// A stray quote must not swallow requests in silence, so the whole has to be strict CSV.
func (t *table) complete(row []byte) ([]byte, error) {
	row = bytes.Clone(row)
	for open := true; open; {
		l, err := t.lines.next()
		if errors.Is(err, io.EOF) || len(row)+len(l.text) >= MaxLineBytes {
			return nil, errors.New("a quote is never closed")
		}
		if err != nil {
			return nil, err
		}
		row = append(append(row, '\n'), l.text...)
		open = !hasOddQuotes(l.text)
	}
	if t.unquote(row) != nil {
		return nil, errors.New("a quote is not closed at the end of its cell")
	}
	return row, nil
}

func (t *table) String() string {
	kind := map[rune]string{',': "CSV", '\t': "TSV", ';': "CSV with semicolons", '|': "a table with bars", ' ': "a table with spaces"}
	column := func(i int) string {
		if i < len(t.header) {
			return fmt.Sprintf("column %q", t.header[i])
		}
		return fmt.Sprintf("column %d", i+1)
	}
	switch {
	case len(t.header) == 1:
		return "a list under the header " + fmt.Sprintf("%q", t.header[0])
	case t.size < 0:
		return fmt.Sprintf("%s, keys in %s and no size column", kind[t.separator], column(t.key))
	}
	return fmt.Sprintf("%s, keys in %s and sizes in %s", kind[t.separator], column(t.key), column(t.size))
}
