package httpcache

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// ErrOutsideBase means that a key could name something outside the base URL's path.
var ErrOutsideBase = errors.New("key leaves the base URL's path")

// A Base is a URL under which keys name resources.
type Base struct {
	url  url.URL
	path string // escaped, with no slash at the end
}

// ParseBase checks that text is an http or https URL with a host, and with no query or fragment.
// Its errors never show a password.
func ParseBase(text string) (*Base, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil && strings.Contains(text, "@"):
		return nil, errors.New("not a valid URL")
	case err != nil:
		return nil, err
	case u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, fmt.Errorf("%q does not start with http://HOST or https://HOST", u.Redacted())
	case strings.ContainsAny(text, "?#"):
		return nil, fmt.Errorf("%q has a query or a fragment", u.Redacted())
	}
	return &Base{url: *u, path: strings.TrimRight(u.EscapedPath(), "/")}, nil
}

// String returns the base with a slash at the end, and without its user.
func (b *Base) String() string { return b.url.Scheme + "://" + b.url.Host + b.path + "/" }

// HasUser reports whether the base has a user name or a password.
func (b *Base) HasUser() bool { return b.url.User != nil }

// IsLeftBy reports whether key could name something outside the base's path.
func (b *Base) IsLeftBy(key string) bool {
	path, _, _ := strings.Cut(key, "?")
	return b.path != "" && climbs(escape(path, pathPunctuation))
}

// URL returns the URL that key names. A key is a path and an optional query, with or without its first slash.
// Its escapes stay as they are, and bytes that a URL cannot hold are escaped.
func (b *Base) URL(key string) (*url.URL, error) {
	path, query, hasQuery := strings.Cut(strings.TrimPrefix(key, "/"), "?")
	if b.IsLeftBy(path) {
		return nil, ErrOutsideBase
	}
	path = escape(path, pathPunctuation)
	u := b.url
	u.RawPath = b.path + "/" + path
	u.Path, _ = url.PathUnescape(u.RawPath) // escape leaves no bad escape
	u.RawQuery, u.ForceQuery = escape(query, queryPunctuation), hasQuery
	return &u, nil
}

// TargetOf returns the path, query and fragment by which a client of a proxy for the base reaches the URL in a field
// such as Location. It reports false for a URL that is relative to the request's, or lies outside the base.
func (b *Base) TargetOf(reference string) (string, bool) {
	u, err := url.Parse(reference)
	if err != nil {
		return "", false
	}
	if u.Host != "" {
		scheme := cmp.Or(u.Scheme, b.url.Scheme)
		if Site(scheme, u.Host) != Site(b.url.Scheme, b.url.Host) {
			return "", false
		}
		_, afterSlashes, _ := strings.Cut(reference, "//")
		afterHost := strings.TrimLeftFunc(afterSlashes, func(r rune) bool { return r != '/' && r != '?' && r != '#' })
		reference = "/" + strings.TrimPrefix(afterHost, "/")
	}
	rest, ok := strings.CutPrefix(reference, b.path)
	if !ok || !strings.HasPrefix(reference, "/") || rest != "" && !strings.ContainsAny(rest[:1], "/?#") {
		return "", false
	}
	rest = strings.TrimPrefix(rest, "/")
	if strings.HasPrefix(rest, "/") || strings.HasPrefix(rest, `\`) {
		return "/./" + rest, true // or a browser would take what follows for a host
	}
	return "/" + rest, true
}

// Site returns the same text for each way to write a scheme, host and port.
func Site(scheme, host string) string {
	site := strings.ToLower(scheme + "://" + host)
	if strings.EqualFold(scheme, "https") {
		return strings.TrimSuffix(site, ":443")
	}
	return strings.TrimSuffix(site, ":80")
}

// EscapeTarget escapes the bytes of a path and query that no client could send as they are.
func EscapeTarget(target string) string { return escape(target, queryPunctuation) }

const (
	// pathPunctuation is what net/url sends unchanged in a path. With any other byte there,
	// it would escape the whole path afresh, and turn %2F into a slash.
	pathPunctuation  = "-._~!$&'()*+,;=:@[]/"
	queryPunctuation = pathPunctuation + "?%\"<>\\^`{|}"
)

// escape percent-encodes every byte of s but letters, digits, escapes and the given punctuation.
func escape(s, punctuation string) string {
	var out strings.Builder
	out.Grow(len(s))
	for i, c := range []byte(s) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9',
			strings.IndexByte(punctuation, c) >= 0,
			c == '%' && i+2 < len(s) && isHex(s[i+1]) && isHex(s[i+2]):
			out.WriteByte(c)
		default:
			fmt.Fprintf(&out, "%%%02X", c)
		}
	}
	return out.String()
}

func isHex(c byte) bool { return strings.IndexByte("0123456789abcdefABCDEF", c) >= 0 }

// climbs reports whether some server could find a ".." segment in path. Servers differ: they decode before
// they split, or more than once, take a backslash for a slash, or drop what follows a semicolon or the like.
func climbs(path string) bool {
	plain := make([]byte, 0, len(path))
	for _, c := range []byte(path) {
		plain = append(plain, c)
		// What an escape stands for may complete another.
		for n := len(plain); n >= 3 && plain[n-3] == '%' && isHex(plain[n-2]) && isHex(plain[n-1]); n -= 2 {
			b, _ := strconv.ParseUint(string(plain[n-2:]), 16, 8) // two digits fit
			plain = append(plain[:n-3], byte(b))
		}
	}
	for segment := range bytes.FieldsFuncSeq(plain, func(r rune) bool { return r == '/' || r == '\\' }) {
		if rest, ok := bytes.CutPrefix(segment, []byte("..")); ok && (len(rest) == 0 || strings.IndexByte(";?#\x00", rest[0]) >= 0) {
			return true
		}
	}
	return false
}
