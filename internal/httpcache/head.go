package httpcache

import (
	"bytes"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Head is a response without its body, as it is kept in an entry's metadata:
//
//	HTTP 200 gzip
//	Content-Type: text/plain
//	Etag: "1"
type Head struct {
	Status int

	// Variant is the Accept-Encoding that was asked for, if the response depends on it.
	Variant string

	Header http.Header
}

const headPrefix = "HTTP "

// Metadata encodes h, without the fields that a cache does not store or gives itself. net/http has seen to it that no field
// holds a newline.
func (h Head) Metadata() []byte {
	header := h.Header.Clone()
	RemoveHopByHop(header)
	b := strconv.AppendInt([]byte(headPrefix), int64(h.Status), 10)
	b = append(b, " "+h.Variant+"\n"...)
	for _, name := range slices.Sorted(maps.Keys(header)) {
		if name == "Accept-Ranges" || name == "Age" || name == "Content-Length" || name == "Set-Cookie" {
			continue
		}
		// net/http reads "Transfer-Encoding : x" as a field of another name, and a client might not.
		if strings.Contains(name, " ") {
			continue
		}
		for _, value := range header[name] {
			b = append(b, name+": "+value+"\n"...)
		}
	}
	return b
}

// ParseHead decodes metadata, and adds its fields to header, which may be nil if they are not wanted.
// Metadata of any other kind, or none, stands for a 200 with no fields.
func ParseHead(metadata []byte, header http.Header) Head {
	head, fields := cutHead(metadata)
	if head.Header = header; header == nil {
		return head
	}
	// All the fields share one string and one slice.
	text := string(fields)
	values := make([]string, strings.Count(text, "\n"))
	for i := range values {
		var line, name string
		line, text, _ = strings.Cut(text, "\n")
		name, values[i], _ = strings.Cut(line, ": ")
		if earlier := header[name]; earlier != nil {
			header[name] = append(earlier, values[i])
		} else {
			header[name] = values[i : i+1 : i+1]
		}
	}
	return head
}

// AppendHead appends the status line and the fields in metadata as HTTP/1.1 has them, and a Date if they have none.
// It returns the status too.
func AppendHead(b, metadata []byte) ([]byte, int) {
	head, fields := cutHead(metadata)
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(head.Status), 10)
	b = append(append(append(b, ' '), http.StatusText(head.Status)...), "\r\n"...)
	dated := false
	for line := range bytes.Lines(fields) {
		// Only metadata that is not ours could fail this, and it must not end the header early.
		if line, ok := bytes.CutSuffix(line, []byte("\n")); ok && len(line) > 0 && bytes.IndexByte(line, '\r') < 0 {
			b = append(append(b, line...), "\r\n"...)
			dated = dated || bytes.HasPrefix(line, []byte("Date: "))
		}
	}
	if !dated {
		b = append(time.Now().UTC().AppendFormat(append(b, "Date: "...), http.TimeFormat), "\r\n"...)
	}
	return b, head.Status
}

// cutHead decodes metadata's first line, and returns the lines of the fields.
func cutHead(metadata []byte) (Head, []byte) {
	rest, ok := bytes.CutPrefix(metadata, []byte(headPrefix))
	first, fields, _ := bytes.Cut(rest, []byte("\n"))
	code, variant, _ := bytes.Cut(first, []byte(" "))
	status, err := strconv.Atoi(string(code))
	if !ok || err != nil || status < 200 || status > 999 {
		return Head{Status: http.StatusOK}, nil
	}
	return Head{Status: status, Variant: string(variant)}, fields
}

// RemoveHopByHop removes the fields that concern one connection only (RFC 9110, section 7.6.1).
func RemoveHopByHop(h http.Header) {
	for name := range List(h, "Connection") {
		h.Del(name)
	}
	for _, name := range [...]string{
		"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
		"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	} {
		delete(h, name)
	}
}
