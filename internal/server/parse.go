package server

import (
	"bytes"
	"net/http"
	"net/url"
	"strings"
)

// A requestParser reads the plainest GETs, with one allocation each. It takes only what net/http's server would
// take, and reads it in the same way: FuzzShortcutAgreesWithNetHTTP holds it to that. All else is left to net/http.
type requestParser struct {
	request http.Request
	values  []string // the header's values, of which each field has a slice
}

func newRequestParser(remoteAddr string) *requestParser {
	return &requestParser{request: http.Request{
		Method: http.MethodGet, URL: &url.URL{}, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{}, Body: http.NoBody, RemoteAddr: remoteAddr,
	}}
}

// parse returns the request at the start of data and its length, or nil unless it is whole and plain.
// The request is valid until the next call. parse may change the case of the fields' names in data.
func (p *requestParser) parse(data []byte) (*http.Request, int) {
	length := checkHead(data)
	if length == 0 {
		return nil, 0
	}
	r := &p.request
	line, rest := cutLine(string(data[:length]))
	r.RequestURI = line[len(requestStart) : len(line)-len(requestEnd)]
	r.Host = ""
	clear(r.Header)
	p.values = p.values[:0]

	for line, rest = cutLine(rest); line != ""; line, rest = cutLine(rest) {
		colon := strings.IndexByte(line, ':')
		name, value := line[:colon], strings.Trim(line[colon+1:], " ")
		switch {
		case name == "Host":
			if r.Host != "" || !isPlainHost(value) {
				return nil, 0
			}
			r.Host = value
		case !isPlainField(name, value):
			return nil, 0
		case r.Header[name] != nil:
			r.Header[name] = append(r.Header[name], value)
		default:
			p.values = append(p.values, value)
			end := len(p.values)
			r.Header[name] = p.values[end-1 : end : end]
		}
	}
	if r.Host == "" {
		return nil, 0
	}
	return r, length
}

const (
	requestStart = "GET "
	requestEnd   = " HTTP/1.1"
	lineEnd      = "\r\n"
)

// checkHead returns the length of the request line and header at the start of data, or 0 unless they are whole
// and well formed. It puts the fields' names in canonical form.
func checkHead(data []byte) int {
	line, rest, ok := cutLineBytes(data)
	target, isGet := bytes.CutPrefix(line, []byte(requestStart))
	target, isHTTP11 := bytes.CutSuffix(target, []byte(requestEnd))
	if !ok || !isGet || !isHTTP11 || !isPlainTarget(target) {
		return 0
	}
	for {
		line, rest, ok = cutLineBytes(rest)
		switch {
		case !ok:
			return 0
		case len(line) == 0:
			return len(data) - len(rest)
		case !checkField(line):
			return 0
		}
	}
}

// cutLineBytes reports false unless data has a line that ends in CRLF.
func cutLineBytes(data []byte) (line, rest []byte, ok bool) {
	end := bytes.IndexByte(data, '\n')
	if end < 1 || data[end-1] != '\r' {
		return nil, nil, false
	}
	return data[:end-1], data[end+1:], true
}

// cutLine is for text that has passed checkHead.
func cutLine(text string) (line, rest string) {
	end := strings.IndexByte(text, '\n') + 1
	return text[:end-len(lineEnd)], text[end:]
}

// isPlainTarget reports whether target is a path and query in visible ASCII, with no broken escape in the path.
func isPlainTarget(target []byte) bool {
	inPath := true
	for i, c := range target {
		switch {
		case c <= ' ' || c > '~':
			return false
		case c == '?':
			inPath = false
		case c == '%' && inPath && (i+2 >= len(target) || !isHex(target[i+1]) || !isHex(target[i+2])):
			return false
		}
	}
	return len(target) > 0 && target[0] == '/'
}

// checkField reports whether line is a name of letters, digits and hyphens, a colon, and a value with no control code.
// It puts the name in canonical form.
func checkField(line []byte) bool {
	colon := bytes.IndexByte(line, ':')
	startsWord := true
	for i, c := range line[:max(colon, 0)] {
		switch {
		case isLetter(c) && startsWord:
			line[i] = c &^ lowerCaseBit
		case isLetter(c):
			line[i] = c | lowerCaseBit
		case !isDigit(c) && c != '-':
			return false
		}
		startsWord = c == '-'
	}
	for _, c := range line[colon+1:] {
		if c < ' ' || c == 0x7f {
			return false
		}
	}
	return colon > 0
}

// isPlainField reports false for a field on which net/http's server would act, or which its reverse proxy would remove.
func isPlainField(name, value string) bool {
	switch name {
	case "Content-Length", "Transfer-Encoding", "Trailer", "Expect", "Pragma":
		return false
	case "Keep-Alive", "Proxy-Authorization", "Proxy-Connection", "Te":
		return false
	case "Connection":
		return strings.EqualFold(value, "keep-alive")
	}
	return true
}

func isPlainHost(host string) bool {
	for _, c := range []byte(host) {
		if !isLetter(c) && !isDigit(c) && strings.IndexByte(".:-_[]", c) < 0 {
			return false
		}
	}
	return host != ""
}

const lowerCaseBit = 'a' - 'A'

func isLetter(c byte) bool { return 'a' <= c|lowerCaseBit && c|lowerCaseBit <= 'z' }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isHex(c byte) bool    { return isDigit(c) || 'a' <= c|lowerCaseBit && c|lowerCaseBit <= 'f' }
