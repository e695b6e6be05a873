// Package byterange reads a range of an object over HTTP, from servers that may not do as they are asked.
// It is what httpstore and s3store share as Sources.
package byterange

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/readthrough/readthrough/object"
)

// A Response is a success, or a 416.
type Response struct {
	Status int
	Header http.Header
	Length int64 // of the body, or -1
	Body   io.ReadCloser
}

// A GetFunc makes a request with the given value for its Range field, or with none if that is empty.
type GetFunc func(rangeField string) (Response, error)

// Check returns an error for a range that no object can have.
func Check(r object.Range) error {
	if r.Offset < 0 || r.Length < 1 {
		return fmt.Errorf("%w: a range of %d bytes at offset %d", fs.ErrInvalid, r.Length, r.Offset)
	}
	return nil
}

// Version returns the ETag if it is a strong one, and else nothing. Last-Modified does not count: it is good to a second only.
func Version(h http.Header) string {
	if etag := h.Get("Etag"); !strings.HasPrefix(etag, "W/") {
		return etag
	}
	return ""
}

// Read is [object.Source.ReadRange] by way of get. It sets the Info's Size, Version and Whole.
// The rest is for the caller to take from the last response that get gave.
func Read(r object.Range, get GetFunc) (io.ReadCloser, object.Info, error) {
	resp, err := get(field(r.Offset, r.Length))
	switch {
	case err != nil:
		return nil, object.Info{}, err
	case resp.Status == http.StatusRequestedRangeNotSatisfiable:
		resp.Body.Close()
		return readPastEnd(r, get)
	case resp.Status != http.StatusPartialContent:
		return fromWhole(r, resp)
	}

	part, err := parsePart(resp)
	if err == nil && (part.first > r.Offset || part.last < r.Offset) {
		err = fmt.Errorf("the server sent bytes %d to %d, when asked for those from %d", part.first, part.last, r.Offset)
	}
	if err != nil {
		resp.Body.Close()
		return nil, object.Info{}, err
	}
	info := object.Info{Size: part.size, Version: Version(resp.Header)}
	if r.AllowWhole && (info.Size < 0 || info.Version == "") {
		return withoutJoining(r, resp, part, get)
	}
	if info.Size < 0 {
		resp.Body.Close()
		return nil, info, errNoSize
	}
	return cut(resp.Body, r.Offset-part.first, min(r.Length, part.last+1-r.Offset)), info, nil
}

var errNoSize = errors.New("the server did not state the object's size")

// readPastEnd follows up a 416, which need not describe the object, with a request that can succeed.
func readPastEnd(r object.Range, get GetFunc) (io.ReadCloser, object.Info, error) {
	if r.Offset == 0 {
		return readPlain(r, get)
	}
	body, info, err := Read(object.Range{Length: 1}, get)
	if err != nil {
		return nil, info, err
	}
	body.Close()
	switch {
	case r.Offset >= info.Size:
		return http.NoBody, info, nil
	case r.Version != "" && r.Version != info.Version:
		return nil, info, object.ErrChanged
	}
	return nil, info, fmt.Errorf("the server refused offset %d of %d bytes", r.Offset, info.Size)
}

// withoutJoining follows up a partial response that cannot be joined to another.
func withoutJoining(r object.Range, resp Response, p part, get GetFunc) (io.ReadCloser, object.Info, error) {
	if p.first == 0 && p.last+1 == p.size {
		resp.Length = p.size
		return fromWhole(r, resp)
	}
	resp.Body.Close()
	if r.Version != "" && Version(resp.Header) != r.Version {
		return nil, object.Info{}, fmt.Errorf("%w: the server no longer gives its ETag", object.ErrChanged)
	}
	return readPlain(r, get)
}

func readPlain(r object.Range, get GetFunc) (io.ReadCloser, object.Info, error) {
	resp, err := get("")
	if err != nil {
		return nil, object.Info{}, err
	}
	if resp.Status == http.StatusPartialContent || resp.Status == http.StatusRequestedRangeNotSatisfiable {
		resp.Body.Close()
		return nil, object.Info{}, fmt.Errorf("the server answered a request for no range with status %d", resp.Status)
	}
	return fromWhole(r, resp)
}

// fromWhole answers r from a response that has the whole object.
func fromWhole(r object.Range, resp Response) (io.ReadCloser, object.Info, error) {
	info := object.Info{Size: resp.Length, Version: Version(resp.Header), Whole: r.AllowWhole}
	if resp.Status != http.StatusPartialContent && resp.Header.Get("Content-Range") != "" {
		if p, err := parsePart(resp); err != nil || p.first != 0 || p.last+1 != p.size {
			resp.Body.Close()
			return nil, info, fmt.Errorf("the server sent status %d with Content-Range %.100q", resp.Status, resp.Header.Get("Content-Range"))
		}
	}
	switch {
	case info.Whole:
		return resp.Body, info, nil
	case info.Size < 0:
		resp.Body.Close()
		return nil, info, errNoSize
	}
	return cut(resp.Body, r.Offset, min(r.Length, info.Size-r.Offset)), info, nil
}

func field(offset, length int64) string {
	if length >= math.MaxInt64-offset {
		return fmt.Sprintf("bytes=%d-", offset)
	}
	return fmt.Sprintf("bytes=%d-%d", offset, offset+length-1)
}

// A part is what Content-Range says: the offsets of the first and last byte, and the object's size or -1.
type part struct{ first, last, size int64 }

func parsePart(resp Response) (part, error) {
	text := resp.Header.Get("Content-Range")
	unit, rest, _ := strings.Cut(text, " ")
	offsets, size, _ := strings.Cut(rest, "/")
	first, last, _ := strings.Cut(offsets, "-")
	p := part{number(first), number(last), number(size)}
	sizeFits := size == "*" || p.last < p.size
	if !strings.EqualFold(unit, "bytes") || p.first < 0 || p.last < p.first || !sizeFits {
		return p, fmt.Errorf("the server sent a part with Content-Range %.100q", text)
	}
	if resp.Length >= 0 && resp.Length != p.last-p.first+1 {
		return p, fmt.Errorf("the server sent Content-Length %d with Content-Range %q", resp.Length, text)
	}
	return p, nil
}

// number returns the value of a string of digits, or -1.
func number(text string) int64 {
	n, err := strconv.ParseUint(text, 10, 62)
	if err != nil {
		return -1
	}
	return int64(n)
}

// cut returns length bytes of body, after the first skip.
func cut(body io.ReadCloser, skip, length int64) io.ReadCloser {
	return &section{body: body, skip: skip, left: length}
}

type section struct {
	body       io.ReadCloser
	skip, left int64
}

func (s *section) Read(p []byte) (int, error) {
	if s.left <= 0 {
		return 0, io.EOF
	}
	skipped, err := io.CopyN(io.Discard, s.body, s.skip)
	s.skip -= skipped
	n := 0
	if err == nil {
		n, err = s.body.Read(p[:min(int64(len(p)), s.left)])
		s.left -= int64(n)
	}
	if errors.Is(err, io.EOF) && s.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (s *section) Close() error { return s.body.Close() }
