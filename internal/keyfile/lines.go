package keyfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

const byteOrderMark = "\ufeff"

// A line is one line of text, without its end.
type line struct {
	number int64
	text   []byte
}

// A lineReader gives the lines that are not blank. They may end in LF, CRLF or CR.
type lineReader struct {
	scanner *bufio.Scanner
	number  int64  // of the last line scanned
	ahead   []line // scanned for a sample, and not yet given
}

func newLineReader(r io.Reader) *lineReader {
	scanner := bufio.NewScanner(r)
	scanner.Buffer(make([]byte, 64<<10), MaxLineBytes+len("\r\n"))
	scanner.Split(splitLines)
	return &lineReader{scanner: scanner}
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

// sample returns the first lines without using them up.
func (r *lineReader) sample() ([]line, error) {
	const sampleLines = 200
	for size := 0; len(r.ahead) < sampleLines && size < MaxLineBytes; {
		l, err := r.scan()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		r.ahead = append(r.ahead, line{l.number, bytes.Clone(l.text)})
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

func (r *lineReader) scan() (line, error) {
	for r.scanner.Scan() {
		r.number++
		// Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
		text := bytes.TrimPrefix(r.scanner.Bytes(), []byte(byteOrderMark))
		text = bytes.TrimSuffix(text, []byte("\x1a"))
		if len(bytes.TrimSpace(text)) > 0 {
			return line{r.number, text}, nil
		}
	}
	switch err := r.scanner.Err(); {
	case err == nil:
		return line{}, io.EOF
	case errors.Is(err, bufio.ErrTooLong):
		return line{}, fmt.Errorf("line %d is longer than the limit of %d bytes", r.number+1, MaxLineBytes)
	default:
		return line{}, fmt.Errorf("after line %d: %w", r.number, readError(err))
	}
}
