package proxy

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"strconv"
	"sync"
	"time"
)

// flushDelay is the longest that a line waits in memory.
const flushDelay = 100 * time.Millisecond

// An AccessLog writes a line for each request, in the Combined Log Format or as JSON. It is safe for concurrent use.
// A file that cannot be written costs lines and a warning, and no request fails for it.
type AccessLog struct {
	path   string
	asJSON bool
	log    *slog.Logger

	mu      sync.Mutex
	file    io.WriteCloser // nil after Close
	lines   *bufio.Writer
	timer   *time.Timer // set while lines wait
	failing bool
}

// OpenAccessLog appends to the file at path, or writes to standard output if path is "-".
func OpenAccessLog(path string, asJSON bool, log *slog.Logger) (*AccessLog, error) {
	file, err := openLogFile(path)
	if err != nil {
		return nil, err
	}
	return &AccessLog{path: path, asJSON: asJSON, log: log, file: file, lines: bufio.NewWriterSize(file, 64<<10)}, nil
}

type standardOutput struct{ io.Writer }

func (standardOutput) Close() error { return nil }

func openLogFile(path string) (io.WriteCloser, error) {
	if path == "-" {
		return standardOutput{os.Stdout}, nil
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
}

// Write adds the line for a request.
func (l *AccessLog) Write(e Event) {
	var room [512]byte
	var line []byte
	if l.asJSON {
		line = appendJSON(room[:0], e)
	} else {
		line = appendCombined(room[:0], e)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return
	}
	if len(line) > l.lines.Available() {
		l.flush() // so that no line is written in two parts, between which another process's could come
	}
	_, _ = l.lines.Write(append(l.lines.AvailableBuffer(), line...)) // flush reports the error
	if l.timer == nil {
		l.timer = time.AfterFunc(flushDelay, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.timer = nil
			l.flush()
		})
	}
}

// flush writes the lines that wait. mu is held.
func (l *AccessLog) flush() {
	if l.lines.Buffered() == 0 {
		return
	}
	err := l.lines.Flush()
	if err != nil && !l.failing {
		l.log.Warn("lines of the access log are being lost", "error", err)
	}
	l.failing = err != nil
	l.lines.Reset(l.file)
}

// Reopen opens the path again, for a file that has been rotated. If it cannot, the lines go on to the old file.
func (l *AccessLog) Reopen() error {
	file, err := openLogFile(l.path)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return errors.Join(os.ErrClosed, file.Close())
	}
	l.flush()
	old := l.file
	l.file = file
	l.lines.Reset(file)
	return old.Close()
}

// Close writes the lines that wait, and closes the file. It is called once.
func (l *AccessLog) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flush()
	file := l.file
	l.file = nil
	return file.Close()
}

func clientOf(e Event) string {
	client, _, _ := net.SplitHostPort(e.Request.RemoteAddr)
	return cmp.Or(client, "-")
}

// appendCombined adds the cache's result and the seconds taken to the format's own fields.
func appendCombined(b []byte, e Event) []byte {
	r := e.Request
	b = append(append(b, clientOf(e)...), " - - ["...)
	b = append(e.Start.AppendFormat(b, "02/Jan/2006:15:04:05 -0700"), `] "`...)
	b = append(appendEscaped(b, r.Method), ' ')
	b = append(appendEscaped(b, Target(r)), ' ')
	b = append(appendEscaped(b, r.Proto), `" `...)
	b = append(strconv.AppendInt(b, int64(e.Status), 10), ' ')
	b = append(strconv.AppendInt(b, e.Bytes, 10), ` "`...)
	b = append(appendEscaped(b, cmp.Or(r.Referer(), "-")), `" "`...)
	b = append(appendEscaped(b, cmp.Or(r.UserAgent(), "-")), `" `...)
	b = append(append(b, e.Result...), ' ')
	return append(strconv.AppendFloat(b, e.Duration.Seconds(), 'f', 6, 64), '\n')
}

// appendEscaped writes as \xHH each byte that could end a field or a line, or move a terminal's cursor.
func appendEscaped(b []byte, text string) []byte {
	const digits = "0123456789ABCDEF"
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			b = append(b, '\\', 'x', digits[c>>4], digits[c&15])
		} else {
			b = append(b, c)
		}
	}
	return b
}

func appendJSON(b []byte, e Event) []byte {
	r := e.Request
	line, err := json.Marshal(struct {
		Time         string  `json:"time"`
		RemoteAddr   string  `json:"remote_addr"`
		ForwardedFor string  `json:"forwarded_for,omitempty"`
		Host         string  `json:"host"`
		Method       string  `json:"method"`
		URI          string  `json:"uri"`
		Proto        string  `json:"proto"`
		Status       int     `json:"status"`
		Bytes        int64   `json:"bytes"`
		Referer      string  `json:"referer"`
		UserAgent    string  `json:"user_agent"`
		Duration     float64 `json:"duration"`
		Cache        Result  `json:"cache"`
	}{
		e.Start.Format("2006-01-02T15:04:05.000Z07:00"), clientOf(e), r.Header.Get("X-Forwarded-For"), r.Host,
		r.Method, Target(r), r.Proto, e.Status, e.Bytes, r.Referer(), r.UserAgent(), e.Duration.Round(time.Microsecond).Seconds(), e.Result,
	})
	if err != nil {
		panic(fmt.Sprint("strings and numbers always encode: ", err))
	}
	return append(append(b, line...), '\n')
}
