// Package httpcache reads the fields that govern an HTTP cache (RFC 9111 and RFC 5861), revalidates a response,
// and gives the form in which one is stored. Package httpstore and the public package httpcache are both built on it.
package httpcache

import (
	"cmp"
	"errors"
	"iter"
	"net/http"
	"regexp"
	"slices"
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

// Directives are a Policy, and what only a cache that follows all of RFC 9111 needs to know.
type Directives struct {
	Policy

	Public         bool // the response may be stored whatever its status
	Authorized     bool // it may be shared though its request had Authorization (RFC 9111, section 3.5)
	NeverStale     bool // it is not to be served stale, but in the windows that it states
	MustUnderstand bool // only a cache that knows its status may store it, and that one may do so despite no-store
	ForOneClient   bool // it has private or "Vary: *"
}

// A Role is the kind of cache that reads a response.
type Role int

// The roles.
const (
	Shared   Role = iota
	Targeted      // a shared cache that obeys CDN-Cache-Control (RFC 9213)
	Private
)

// ParsePolicy reads Cache-Control, Expires, Date and Vary for a shared cache.
func ParsePolicy(h http.Header) Policy { return ParseDirectives(h, Shared).Policy }

// ParseDirectives reads Cache-Control, Expires, Date and Vary. Where they are malformed or in conflict,
// it takes the reading that caches less.
func ParseDirectives(h http.Header, role Role) Directives {
	directives, targeted := List(h, "Cache-Control"), false
	if role == Targeted {
		if members := targetedDirectives(h); members != nil {
			directives, targeted = slices.Values(members), true
		}
	}

	var d Directives
	var maxAge, sMaxAge time.Duration
	var noCache, mustRevalidate bool
	for directive := range directives {
		name, arg := CutDirective(directive)
		if role == Private && (name == "private" || name == "s-maxage" || name == "proxy-revalidate") {
			continue
		}
		switch name {
		case "no-store":
			d.NoStore = true
		case "private":
			d.ForOneClient = true
		case "public":
			d.Public, d.Authorized = true, true
		case "must-understand":
			d.MustUnderstand = true
		case "no-cache":
			noCache = true
		case "must-revalidate":
			mustRevalidate, d.Authorized = true, true
		case "proxy-revalidate":
			mustRevalidate = true
		case "max-age":
			shorten(&maxAge, arg)
		case "s-maxage":
			shorten(&sMaxAge, arg)
			d.Authorized = true
		case "stale-while-revalidate":
			shorten(&d.StaleWhileRevalidate, arg)
		case "stale-if-error":
			shorten(&d.StaleIfError, arg)
		}
	}
	for name := range List(h, "Vary") {
		d.ForOneClient = d.ForOneClient || name == "*"
	}
	d.NoStore = d.NoStore || d.ForOneClient
	d.NeverStale = noCache || mustRevalidate || sMaxAge != 0

	d.TTL = cmp.Or(sMaxAge, maxAge)
	if d.TTL == 0 && !targeted {
		d.TTL = untilExpires(h)
	}
	if noCache {
		d.TTL = readthrough.None
	}
	switch {
	case noCache || mustRevalidate:
		d.StaleWhileRevalidate, d.StaleIfError = readthrough.None, readthrough.None
	case sMaxAge != 0:
		// s-maxage implies proxy-revalidate, which rules out the cache's own windows. Those that
		// the origin gives beside it can only be meant for us.
		d.StaleWhileRevalidate = cmp.Or(d.StaleWhileRevalidate, readthrough.None)
		d.StaleIfError = cmp.Or(d.StaleIfError, readthrough.None)
	}
	return d
}

// CutDirective returns a directive's name in lower case, and its argument.
func CutDirective(directive string) (name, arg string) {
	name, arg, _ = strings.Cut(directive, "=")
	return strings.ToLower(strings.TrimSpace(name)), arg
}

// The grammar of a member of a dictionary (RFC 9651, section 3.2).
const (
	keyPattern       = `[a-z*][a-z0-9_.*-]*`
	itemPattern      = `(?:-?\d{1,15}(?:\.\d{1,3})?|%?"(?:[^"\\]|\\.)*"|[A-Za-z*][\w!#$%&'*+.^|~:/-]*|:[\w+/=]*:|\?[01]|@-?\d+)`
	parameterPattern = `(?:; *` + keyPattern + `(?:=` + itemPattern + `)?)*`
)

var dictionaryMember = regexp.MustCompile(`^(` + keyPattern + `)(?:=(` + itemPattern + `|\([^()]*\)))?` + parameterPattern + `$`)

// targetedDirectives returns the directives of CDN-Cache-Control, or nil if it is absent, empty or malformed.
func targetedDirectives(h http.Header) (directives []string) {
	for member := range List(h, "Cdn-Cache-Control") {
		parts := dictionaryMember.FindStringSubmatch(member)
		if parts == nil {
			return nil
		}
		name, value := parts[1], parts[2]
		takesSeconds := name == "max-age" || name == "s-maxage" || strings.HasPrefix(name, "stale-")
		if _, err := strconv.ParseInt(value, 10, 64); err != nil && takesSeconds {
			return nil
		}
		if value != "?0" {
			directives = append(directives, name+"="+value)
		}
	}
	return directives
}

// shorten sets a lifetime from a directive's argument, unless an earlier directive gave a shorter one.
func shorten(lifetime *time.Duration, arg string) {
	d := cmp.Or(Seconds(arg), readthrough.None)
	if *lifetime == 0 || d < *lifetime {
		*lifetime = d
	}
}

// maxSeconds stands for any greater number of seconds (RFC 9111, section 1.2.2).
const maxSeconds = 1 << 31

// Seconds parses delta-seconds. It returns 0 for anything else.
func Seconds(text string) time.Duration {
	n, err := strconv.ParseUint(strings.Trim(text, `" `), 10, 64)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(min(n, maxSeconds)) * time.Second
}

func untilExpires(h http.Header) time.Duration {
	lines := h["Expires"]
	if len(lines) == 0 {
		return 0
	}
	expires, date := ParseDate(lines[0]), ParseDate(h.Get("Date"))
	conflict := slices.ContainsFunc(lines, func(line string) bool { return line != lines[0] })
	if conflict || date.IsZero() || !expires.After(date) {
		return readthrough.None
	}
	return min(expires.Sub(date), maxSeconds*time.Second)
}

// dateShape has the three forms of a date (RFC 9110, section 5.6.7). Package time alone takes others too.
var dateShape = regexp.MustCompile(`^(?:` +
	`[A-Z]{3}, \d\d [A-Z]{3} \d{4} \d\d:\d\d:\d\d GMT|` +
	`[A-Z]{6,9}, \d\d-[A-Z]{3}-\d\d \d\d:\d\d:\d\d GMT|` +
	`[A-Z]{3} [A-Z]{3} [ \d]\d \d\d:\d\d:\d\d \d{4})$`)

// ParseDate returns the time in an HTTP date, whatever the case of its letters, or else the zero time.
func ParseDate(text string) time.Time {
	text = strings.ToUpper(text)
	if !dateShape.MatchString(text) {
		return time.Time{}
	}
	date, _ := http.ParseTime(text) // which is zero after an error
	return date
}

// ageAtRequest returns the age that a response had when its request was sent (RFC 9111, section 4.2.3).
func ageAtRequest(h http.Header, sent time.Time) time.Duration {
	first, _, _ := strings.Cut(h.Get("Age"), ",")
	age := Seconds(first)
	if date := ParseDate(h.Get("Date")); !date.IsZero() {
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
