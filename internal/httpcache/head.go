package httpcache

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/readthrough/readthrough/internal/chunks"
)

// A Head is a response without its body, as it is kept in an entry's metadata:
//
//	HTTP 200 gzip
//	Content-Type: text/plain
//	Etag: "1"
//
// If the body is in chunks, the first line goes on with its ID, size and [Refetch], and the entry's value is empty.
type Head struct {
	Status int

	// Variant is the Accept-Encoding that was asked for, if the response depends on it.
	Variant string

	// Chunks is nil if the body is the entry's value.
	Chunks *Chunks

	Header http.Header
}

// Chunks names a body that package chunks keeps.
type Chunks struct {
	ID      chunks.ID
	Size    int64 // -1 if the origin did not state it
	Refetch Refetch
}

// A Refetch says how a chunk that is not cached can be had from the origin.
type Refetch string

// The ways to fetch a chunk.
const (
	ByRange Refetch = "range"
	ByWhole Refetch = "whole" // the origin ignores ranges
	Never   Refetch = "never" // nothing would show that another answer has the same bytes
)

const headPrefix = "HTTP "

// Metadata encodes h, without the fields that a cache does not store or gives itself.
func (h Head) Metadata() []byte {
	header := h.Header.Clone()
	RemoveHopByHop(header)
	b := strconv.AppendInt([]byte(headPrefix), int64(h.Status), 10)
	b = append(b, " "+h.Variant...)
	if c := h.Chunks; c != nil {
		b = fmt.Appendf(b, " %x %d %s", c.ID, c.Size, c.Refetch)
	}
	b = append(b, '\n')
	for _, name := range slices.Sorted(maps.Keys(header)) {
		if name == "Accept-Ranges" || name == "Age" || name == "Content-Length" || name == "Set-Cookie" {
			continue
		}
		// net/http reads "Transfer-Encoding : x" as a field of another name, and a client might not.
		if strings.ContainsAny(name, " :\r\n") {
			continue
		}
		for _, value := range header[name] {
			b = append(b, name+": "+strings.ReplaceAll(value, "\n", " ")+"\n"...)
		}
	}
	return b
}

// ParseHead decodes metadata, and adds its fields to header, which may be nil if they are not wanted.
// Metadata of any other kind, or none, stands for a 200 with no fields.
func ParseHead(metadata []byte, header http.Header) Head {
	head, fields := cutHead(metadata)
	head.Header = header
	if header == nil {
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
	code, first, _ := bytes.Cut(first, []byte(" "))
	variant, body, chunked := bytes.Cut(first, []byte(" "))
	status, err := strconv.Atoi(string(code))
	if !ok || err != nil || status < 200 || status > 999 {
		return Head{Status: http.StatusOK}, nil
	}
	head := Head{Status: status, Variant: string(variant)}
	if chunked {
		head.Chunks = parseChunks(string(body))
	}
	return head, fields
}

// parseChunks takes text that it cannot read for a body that is lost.
func parseChunks(text string) *Chunks {
	c := &Chunks{Size: -1, Refetch: Never}
	if words := strings.Fields(text); len(words) == 3 {
		id, idErr := hex.DecodeString(words[0])
		size, sizeErr := strconv.ParseInt(words[1], 10, 64)
		if idErr == nil && sizeErr == nil && len(id) == len(c.ID) {
			c.ID, c.Size, c.Refetch = chunks.ID(id), size, Refetch(words[2])
		}
	}
	return c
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
