package httpcache

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// maxRanges is the most ranges that a request gets. One that asks for more gets the whole body.
const maxRanges = 100

// A span is a run of a body's bytes.
type span struct{ offset, length int64 }

func (s span) contentRange(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.offset, s.offset+s.length-1, size)
}

// A byteRange is one member of a Range field. A bound that is left out is -1, so the last 5 bytes are {-1, 5}.
type byteRange struct{ first, last int64 }

func isByteRange(field string) bool {
	unit, _, _ := strings.Cut(field, "=")
	return strings.EqualFold(unit, "bytes")
}

// parseRanges returns nil for a field that is absent or malformed, which is then ignored (RFC 9110, section 14.2).
func parseRanges(field string) (ranges []byteRange) {
	if !isByteRange(field) {
		return nil
	}
	_, members, _ := strings.Cut(field, "=")
	for member := range strings.SplitSeq(members, ",") {
		member = strings.Trim(member, " \t")
		if member == "" {
			continue
		}
		firstText, lastText, hasDash := strings.Cut(member, "-")
		first, firstOK := parseBound(firstText)
		last, lastOK := parseBound(lastText)
		if !hasDash || !firstOK || !lastOK || member == "-" || 0 <= last && last < first || len(ranges) == maxRanges {
			return nil
		}
		ranges = append(ranges, byteRange{first, last})
	}
	return ranges
}

// parseBound returns -1 for no text. A number that is larger than any body is lowered, so that no sum overflows.
func parseBound(text string) (int64, bool) {
	const largest = 1 << 61
	if text == "" {
		return -1, true
	}
	n, _ := strconv.ParseUint(text, 10, 64) // which on an overflow is the largest that it can be
	return int64(min(n, largest)), strings.Trim(text, "0123456789") == ""
}

// spansOf returns the bytes of a body that ranges name. Those that lie beyond its end are left out.
func spansOf(ranges []byteRange, size int64) (spans []span) {
	for _, r := range ranges {
		start, end := r.first, size
		if r.first < 0 {
			start = max(0, size-r.last)
		} else if r.last >= 0 {
			end = min(size, r.last+1)
		}
		if start < end {
			spans = append(spans, span{start, end - start})
		}
	}
	return spans
}

// widenRange returns a Range field for the whole chunks around the first range in field, or "" if there is none.
func widenRange(field string, chunkBytes int64) string {
	ranges := parseRanges(field)
	if ranges == nil {
		return ""
	}
	r := ranges[0]
	start := r.first - r.first%chunkBytes
	switch {
	case r.first < 0: // the size is not known, so any of these bytes may start a chunk
		return fmt.Sprintf("bytes=-%d", r.last+chunkBytes-1)
	case r.last < 0:
		return fmt.Sprintf("bytes=%d-", start)
	}
	return fmt.Sprintf("bytes=%d-%d", start, r.last-r.last%chunkBytes+chunkBytes-1)
}

// A part is what a response holds of a body. Its length and the body's size are -1 where they are not stated.
type part struct {
	span
	size int64
}

func (p part) isWhole() bool { return p.offset == 0 && p.length == p.size }

// partIn reports false for a 206 that does not say which bytes it has, of how many.
func partIn(resp *http.Response) (part, bool) {
	if resp.StatusCode != http.StatusPartialContent {
		return part{span{0, resp.ContentLength}, resp.ContentLength}, true
	}
	p, ok := parseContentRange(resp.Header.Get("Content-Range"))
	return p, ok && p.length > 0 && p.size >= 0 && (resp.ContentLength < 0 || resp.ContentLength == p.length)
}

// parseContentRange gives a length of 0 for "bytes */SIZE".
func parseContentRange(field string) (part, bool) {
	text, inBytes := strings.CutPrefix(field, "bytes ")
	rangeText, sizeText, _ := strings.Cut(text, "/")
	size, sizeOK := parseBound(strings.TrimPrefix(sizeText, "*"))
	if !inBytes || !sizeOK {
		return part{}, false
	}
	if rangeText == "*" {
		return part{size: size}, true
	}
	ranges := parseRanges("bytes=" + rangeText)
	if len(ranges) != 1 || ranges[0].first < 0 || ranges[0].last < 0 || 0 <= size && size <= ranges[0].last {
		return part{}, false
	}
	return part{span{ranges[0].first, ranges[0].last - ranges[0].first + 1}, size}, true
}
