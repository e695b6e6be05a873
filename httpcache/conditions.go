package httpcache

import (
	"cmp"
	"net/http"
	"strings"

	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// checkConditions returns the status with which a request's conditions turn down a 200, or 0 if they let it through
// (RFC 9110, section 13.2.2). Only a stored response is known not to have changed since its Date.
func checkConditions(request, response http.Header, isStored bool) int {
	etag, modifiedText := response.Get("Etag"), response.Get("Last-Modified")
	if isStored {
		modifiedText = cmp.Or(modifiedText, response.Get("Date"))
	}
	// changedSince reports false in known if there is no date to compare.
	changedSince := func(field string) (changed, known bool) {
		if request[field] == nil {
			return false, false
		}
		since, modified := stored.ParseDate(request.Get(field)), stored.ParseDate(modifiedText)
		return modified.After(since), !since.IsZero() && !modified.IsZero()
	}

	if request["If-Match"] != nil {
		if !hasTag(request, "If-Match", etag, isSameStrongTag) {
			return http.StatusPreconditionFailed
		}
	} else if changed, known := changedSince("If-Unmodified-Since"); known && changed && response["Last-Modified"] != nil {
		return http.StatusPreconditionFailed
	}
	if request["If-None-Match"] != nil {
		if hasTag(request, "If-None-Match", etag, isSameTag) {
			return http.StatusNotModified
		}
	} else if changed, known := changedSince("If-Modified-Since"); known && !changed {
		return http.StatusNotModified
	}
	return 0
}

func hasTag(request http.Header, field, etag string, same func(a, b string) bool) bool {
	for tag := range stored.List(request, field) {
		if tag == "*" || same(tag, etag) {
			return true
		}
	}
	return false
}

func isSameTag(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }

func isSameStrongTag(a, b string) bool { return a == b && !strings.HasPrefix(a, "W/") }

// rangesFor returns the ranges that a request wants of a 200, or nil if it is to have the whole.
func rangesFor(request, response http.Header) []byteRange {
	if validator := request.Get("If-Range"); validator != "" && !isSameStrongTag(validator, response.Get("Etag")) {
		date := stored.ParseDate(validator)
		if date.IsZero() || !date.Equal(stored.ParseDate(response.Get("Last-Modified"))) {
			return nil
		}
	}
	return parseRanges(request.Get("Range"))
}
