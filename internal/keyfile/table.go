package keyfile

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// A splitter cuts rows into cells, at a separator. ' ' stands for any run of spaces.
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
		s.splitAtSpaces(row)
	case bytes.IndexByte(row, '"') < 0 || s.unquote(row) != nil:
		s.cells = slices.AppendSeq(s.cells[:0], bytes.SplitSeq(row, []byte{byte(s.separator)}))
		for i, cell := range s.cells {
			// Spaces after a closing quote, or a quote in another cell, are not strictly CSV.
			cell = bytes.TrimSpace(cell)
			if len(cell) > 1 && cell[0] == '"' && cell[len(cell)-1] == '"' {
				cell = bytes.ReplaceAll(cell[1:len(cell)-1], []byte(`""`), []byte(`"`))
			}
			s.cells[i] = cell
		}
	}
	return s.cells
}

// splitAtSpaces numbers the cells as awk does. A cell in which a quoted field starts holds all of that field.
func (s *splitter) splitAtSpaces(row []byte) {
	s.cells = s.cells[:0]
	for row = bytes.TrimSpace(row); len(row) > 0; {
		cell, rest := cutWord(row)
		if end := closingQuote(row); end > 0 {
			cell = row[1:end]
		}
		s.cells = append(s.cells, cell)
		row = rest
	}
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
	columns
	lines  *lineReader
	header []string // nil if there is none
	rows   int64    // read so far
	unit   string   // of the sizes, if a row of units gives another than bytes
}

func newTable(s *splitter, lines *lineReader) *table {
	return &table{splitter: s, columns: noColumns(), lines: lines}
}

// fields returns what rows hold in each column.
func (t *table) fields(rows []line) []field {
	fields := make([]field, max(len(t.header), t.key+1, t.size+1))
	for i, name := range t.header {
		fields[i].name = name
	}
	for _, row := range rows {
		for i, cell := range t.split(row.text) {
			if i == len(fields) {
				fields = append(fields, field{})
			}
			fields[i].add(cell)
		}
	}
	return fields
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
	cell := cellsOf(cells)
	t.rows++
	switch {
	case len(cells) == 0:
		return nil, 0, isEmptyRow
	case isComment(row):
		return nil, 0, isTitle
	case t.header != nil && len(cells) > len(t.header):
		return nil, 0, extraCells
	case isTotals(cells):
		return nil, 0, isTotal
	case t.header != nil && slices.EqualFunc(cells, t.header, func(cell []byte, name string) bool { return string(cell) == name }):
		return nil, 0, isHeader
	case t.header != nil && t.rows == 1 && t.readUnits(cells):
		return nil, 0, isUnits
	}
	if t.unit != "" && !isBlank(cell(t.size)) {
		cells[t.size] = []byte(string(cells[t.size]) + t.unit)
	}
	return t.request(cell)
}

// readUnits recognizes a row of units under the header, and notes the unit of the sizes.
func (t *table) readUnits(cells [][]byte) bool {
	cell := cellsOf(cells)
	unit := strings.TrimPrefix(simplify(string(cell(t.size))), "in")
	switch {
	case isAmong(unit, "kb mb gb kib mib gib"):
		t.unit = unit
		return true
	case isAmong(unit, "b byte bytes octets"):
		return true
	}
	hasDigit := func(cell []byte) bool { return bytes.ContainsFunc(cell, unicode.IsDigit) }
	return len(cells) > 1 && isBlank(cell(t.key)) && !slices.ContainsFunc(cells, hasDigit)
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

func (t *table) describe(fields []field) string {
	if len(t.header) == 1 {
		return fmt.Sprintf("a list under the header %q", t.header[0])
	}
	kind := map[rune]string{',': "CSV", '\t': "TSV", ';': "CSV with semicolons", '|': "a table with bars", ' ': "a table with spaces"}
	return kind[t.separator] + ", " + t.columns.describe(fields, "column")
}
