// Package httpcache holds the rules of a shared HTTP cache (RFC 9111 and RFC 5861): what may be stored,
// for how long, and how it is revalidated. Package httpstore and the command's proxy both follow it.
package httpcache

import (
	"cmp"
	"errors"
	"iter"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
)

// A Policy is what a response's header lets a shared cache do.
type Policy struct {
	// NoStore is set by no-store, private and "Vary: *": the response is for one request only.
	NoStore bool

	// The lifetimes, as in a [readthrough.Entry]: 0 where the origin leaves one to the cache.
	TTL, StaleWhileRevalidate, StaleIfError time.Duration
}

// ParsePolicy reads Cache-Control, Expires, Date and Vary. Where they are malformed or in conflict,
// it takes the reading that caches less.
func ParsePolicy(h http.Header) Policy {
	var p Policy
	var maxAge, sMaxAge time.Duration
	var noCache, mustRevalidate bool
	for directive := range List(h, "Cache-Control") {
		name, arg, _ := strings.Cut(directive, "=")
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "no-store", "private":
			p.NoStore = true
		case "no-cache":
			noCache = true
		case "must-revalidate", "proxy-revalidate":
			mustRevalidate = true
		case "max-age":
			shorten(&maxAge, arg)
		case "s-maxage":
			shorten(&sMaxAge, arg)
		case "stale-while-revalidate":
			shorten(&p.StaleWhileRevalidate, arg)
		case "stale-if-error":
			shorten(&p.StaleIfError, arg)
		}
	}
	for name := range List(h, "Vary") {
		p.NoStore = p.NoStore || name == "*"
	}

	p.TTL = cmp.Or(sMaxAge, maxAge)
	if p.TTL == 0 {
		p.TTL = untilExpires(h)
	}
	if noCache {
		p.TTL = readthrough.None
	}
	switch {
	case noCache || mustRevalidate:
		p.StaleWhileRevalidate, p.StaleIfError = readthrough.None, readthrough.None
	case sMaxAge != 0:
		// s-maxage implies proxy-revalidate, which rules out the cache's own windows. Those that
		// the origin gives beside it can only be meant for us.
		p.StaleWhileRevalidate = cmp.Or(p.StaleWhileRevalidate, readthrough.None)
		p.StaleIfError = cmp.Or(p.StaleIfError, readthrough.None)
	}
	return p
}

// shorten sets a lifetime from a directive's argument, unless an earlier directive gave a shorter one.
func shorten(lifetime *time.Duration, arg string) {
	d := cmp.Or(seconds(arg), readthrough.None)
	if *lifetime == 0 || d < *lifetime {
		*lifetime = d
	}
}

// maxSeconds stands for any greater number of seconds (RFC 9111, section 1.2.2).
const maxSeconds = 1 << 31

// seconds parses delta-seconds. It returns 0 for anything else.
func seconds(text string) time.Duration {
	n, err := strconv.ParseUint(strings.Trim(text, `" `), 10, 64)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(min(n, maxSeconds)) * time.Second
}

func untilExpires(h http.Header) time.Duration {
	if _, ok := h["Expires"]; !ok {
		return 0
	}
	expires, err := http.ParseTime(h.Get("Expires"))
	date, dateErr := http.ParseTime(h.Get("Date"))
	if err != nil || dateErr != nil || !expires.After(date) {
		return readthrough.None
	}
	return min(expires.Sub(date), maxSeconds*time.Second)
}

// ageAtRequest returns the age that a response had when its request was sent (RFC 9111, section 4.2.3).
func ageAtRequest(h http.Header, sent time.Time) time.Duration {
	first, _, _ := strings.Cut(h.Get("Age"), ",")
	age := seconds(first)
	if date, err := http.ParseTime(h.Get("Date")); err == nil {
		// Date is in whole seconds, so a fraction says nothing of the response's age.
		age = max(age, min(sent.Sub(date).Truncate(time.Second), maxSeconds*time.Second))
	}
	return age
}

// List yields the members of a comma-separated field, from all of its lines. name is in canonical form.
// A comma between quotes does not separate.
func List(h http.Header, name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range h[name] {
			for line != "" {
				end := memberEnd(line)
				if member := strings.Trim(line[:end], " \t"); member != "" && !yield(member) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

// memberEnd returns the length of line's first member. A quote that never closes hides nothing.
func memberEnd(line string) int {
	quoted := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return i
		}
	}
	if comma := strings.IndexByte(line, ','); quoted && comma >= 0 {
		return comma
	}
	return len(line)
}
