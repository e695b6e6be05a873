package keyfile

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/tidwall/gjson"
)

// Docker's json-file driver wraps each line of a container's output in a record:
//
//	{"log":"the line\n","stream":"stdout","time":"2026-03-02T10:00:00Z"}
//
// It cuts a longer line than dockerPieceBytes into several records, of which only the last has the newline.
const dockerPieceBytes = 16 << 10

func parseDockerRecord(text []byte) (log, stream string, ok bool) {
	if !startsObject(text) || !gjson.ValidBytes(text) {
		return "", "", false
	}
	record := gjson.ParseBytes(text)
	logField := record.Get("log")
	stream = record.Get("stream").Str
	return logField.Str, stream, logField.Type == gjson.String && (stream == "stdout" || stream == "stderr")
}

// isDockerLog reports whether the lines are to be unwrapped. They are not if the user asks for the wrapper's own field.
func isDockerLog(sample []line, opts Options) bool {
	return opts.KeyColumn != "log" && most(sample, func(text []byte) bool {
		_, _, ok := parseDockerRecord(text)
		return ok
	})
}

// unwrapDockerLog makes lines give the container's lines in place of Docker's records, under the records' numbers.
func unwrapDockerLog(lines *lineReader) {
	records := *lines
	d := &dockerLog{records: &records, begun: map[string][]byte{}}
	*lines = lineReader{scan: d.next}
}

type dockerLog struct {
	records *lineReader
	begun   map[string][]byte // each stream's line whose end has not come yet
	number  int64             // of the last record
}

func (d *dockerLog) next() (line, error) {
	for {
		record, err := d.records.next()
		if errors.Is(err, io.EOF) {
			return d.unfinished()
		}
		if err != nil {
			return line{}, err
		}
		d.number = record.number
		piece, stream, ok := parseDockerRecord(record.text)
		if !ok {
			record.damaged = true
			return record, nil
		}

		text := append(d.begun[stream], piece...)
		delete(d.begun, stream)
		switch {
		case len(text) > MaxLineBytes+len("\r\n"):
			return line{}, lineTooLong(record.number)
		case len(piece) >= dockerPieceBytes && !strings.HasSuffix(piece, "\n"):
			d.begun[stream] = text
		case len(bytes.TrimSpace(text)) > 0:
			return line{number: record.number, text: bytes.TrimRight(text, "\r\n")}, nil
		}
	}
}

// unfinished returns a line that the end of the file cut off, or io.EOF.
func (d *dockerLog) unfinished() (line, error) {
	for stream, text := range d.begun {
		delete(d.begun, stream)
		if len(bytes.TrimSpace(text)) > 0 {
			return line{number: d.number, text: text, damaged: true}, nil
		}
	}
	return line{}, io.EOF
}
