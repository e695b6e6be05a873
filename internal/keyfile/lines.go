package keyfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

const byteOrderMark = "\ufeff"

// A line is one line of text, without its end.
type line struct {
	number  int64
	text    []byte
	damaged bool // text is what is left of the record that held the line
}

// A lineReader gives the lines that are not blank, and can look ahead.
type lineReader struct {
	scan  func() (line, error) // returns a line that is valid until its next call, or io.EOF
	ahead []line               // scanned for a sample, and not yet given
}

func newLineReader(r io.Reader) *lineReader {
	scanner := &lineScanner{Scanner: bufio.NewScanner(r)}
	scanner.Buffer(make([]byte, 64<<10), MaxLineBytes+len("\r\n"))
	scanner.Split(splitLines)
	return &lineReader{scan: scanner.next}
}

// sample returns the first lines without using them up.
func (r *lineReader) sample() ([]line, error) {
	const sampleLines = 1000 // A server may write hundreds of messages before its first request.
	for size := 0; len(r.ahead) < sampleLines && size < MaxLineBytes; {
		l, err := r.scan()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		l.text = bytes.Clone(l.text)
		r.ahead = append(r.ahead, l)
		size += len(l.text)
	}
	return r.ahead, nil
}

// next returns a line that is valid until the next call, or io.EOF.
func (r *lineReader) next() (line, error) {
	if len(r.ahead) == 0 {
		return r.scan()
	}
	l := r.ahead[0]
	r.ahead = r.ahead[1:]
	return l, nil
}

// A lineScanner cuts text into lines, which may end in LF, CRLF or CR.
type lineScanner struct {
	*bufio.Scanner
	number int64 // of the last line scanned
}

func (s *lineScanner) next() (line, error) {
	for s.Scan() {
		s.number++
		// Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
		text := bytes.TrimPrefix(s.Bytes(), []byte(byteOrderMark))
		text = bytes.TrimSuffix(text, []byte("\x1a"))
		// IIS makes room in a log ahead of its lines, so the one that it is writing ends in NULs.
		if len(bytes.TrimSpace(bytes.TrimLeft(text, "\x00"))) > 0 {
			return line{number: s.number, text: text}, nil
		}
	}
	err := s.Err()
	switch {
	case err == nil:
		return line{}, io.EOF
	case errors.Is(err, bufio.ErrTooLong):
		return line{}, lineTooLong(s.number + 1)
	}
	return line{}, fmt.Errorf("after line %d: %w", s.number, err)
}

func lineTooLong(number int64) error {
	return fmt.Errorf("line %d is longer than the limit of %d bytes", number, MaxLineBytes)
}

func splitLines(data []byte, atEOF bool) (advance int, token []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0, data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	}
	return end + 1, data[:end], nil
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

// first returns the first of the lines for which is holds. There must be one.
func first(lines []line, is func(text []byte) bool) line {
	return lines[slices.IndexFunc(lines, func(l line) bool { return is(l.text) })]
}
