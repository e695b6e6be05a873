package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// A w3cLog is in the W3C's Extended Log File Format, as IIS and CloudFront write it. Lines that start with # are
// directives. #Fields names the columns of the lines below it, and may come again with others.
type w3cLog struct {
	opts   Options
	isIIS  bool
	fields []field // nil before the first #Fields
	columns
	cells [][]byte
}

func cutFieldsDirective(text []byte) (names []byte, ok bool) {
	return bytes.CutPrefix(skipSpaces(text), []byte("#Fields:"))
}

func isFieldsDirective(text []byte) bool {
	_, ok := cutFieldsDirective(text)
	return ok
}

// fitW3C goes by the one line that such a log must have.
func fitW3C(sample []line) int {
	if count(sample, isFieldsDirective) > 0 {
		return len(sample)
	}
	return 0
}

func openW3C(d detector) (layout, error) {
	if count(d.sample, isFieldsDirective) == 0 {
		return layout{}, errors.New("there is no #Fields line to name the columns of a W3C log")
	}
	// A first reading finds what to tell the user, and the titles.
	trial := &w3cLog{opts: d.opts}
	l := d.log("", trial.parse)
	directive := first(d.sample, isFieldsDirective)
	if err := trial.readDirective(directive.text); !errors.Is(err, isDirective) {
		return layout{}, fmt.Errorf("line %d: %w", directive.number, err)
	}
	l.name = "a W3C log, " + trial.describe(trial.fields, "field")
	l.parse = (&w3cLog{opts: d.opts}).parse
	return l, nil
}

func (l *w3cLog) parse(text []byte) (key []byte, size int64, err error) {
	text = bytes.TrimSpace(text)
	if text[0] == '#' {
		return nil, 0, l.readDirective(text)
	}
	l.split(text)
	if len(l.cells) != len(l.fields) {
		return nil, 0, otherFormat
	}
	return l.request(cellsOf(l.cells))
}

// split cuts text at tabs, as CloudFront writes it, or else at spaces. Some servers quote fields that hold spaces.
func (l *w3cLog) split(text []byte) {
	if bytes.IndexByte(text, '\t') >= 0 {
		l.cells = slices.AppendSeq(l.cells[:0], bytes.SplitSeq(text, []byte("\t")))
	} else {
		l.cells = slices.AppendSeq(l.cells[:0], bytes.SplitSeq(text, []byte(" ")))
	}
	if len(l.cells) != len(l.fields) {
		l.cells = appendWords(l.cells[:0], text)
	}
	for i, cell := range l.cells {
		l.cells[i] = unquoteWord(cell)
	}
}

// readDirective returns isDirective, or an error that ends the reading.
func (l *w3cLog) readDirective(text []byte) error {
	if bytes.HasPrefix(text, []byte("#Software:")) {
		l.isIIS = bytes.Contains(text, []byte("Internet Information Se")) // "Server" until version 4, and then "Services"
	}
	list, ok := cutFieldsDirective(text)
	if !ok {
		return isDirective
	}

	names := bytes.Fields(list)
	l.fields = make([]field, len(names))
	for i, name := range names {
		l.fields[i].name = string(name)
	}
	l.columns = noColumns()
	l.key = findColumn(names, l.opts.KeyColumn, targetNames)
	l.size = findColumn(names, l.opts.SizeColumn, sentNames+" "+sizeNames)
	l.method = findColumn(names, "", methodNames)
	l.status = findColumn(names, "", statusNames)
	if err := l.checkFound(l.fields, l.opts); err != nil {
		return err
	}
	l.findExtras(l.fields, l.opts)
	if l.isIIS {
		l.unescape = undoPluses
	}
	return isDirective
}
