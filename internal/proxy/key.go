package proxy

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// The origin is asked for one of two encodings, whatever a client's Accept-Encoding says.
//
// A URL's key holds the first response that was loaded for it, and if that does not depend on the encoding,
// it serves every client. If it does, clients who want the other encoding go on to a second key.
const (
	identity = "identity"
	gzip     = "gzip"
)

// MaxTargetBytes is the longest path and query that has a key.
const MaxTargetBytes = readthrough.MaxKeyBytes - len(" "+identity)

// Key returns the key of a request target, a path and query that starts with a slash. The slash is dropped,
// unless that would leave nothing or another slash, so no two targets have the same key.
func Key(target string) string {
	if len(target) > 1 && target[1] != '/' {
		return target[1:]
	}
	return target
}

// Keys returns Key(target), and then the other keys that may hold a response for target.
func Keys(target string) [][]byte {
	key := Key(target)
	return [][]byte{[]byte(key), []byte(variantKey(key, identity)), []byte(variantKey(key, gzip))}
}

// variantKey is no target's key, for a target cannot hold a space.
func variantKey(key, encoding string) string { return key + " " + encoding }

// Target returns r's path and query as the client sent them. It starts with a slash if there is a path.
func Target(r *http.Request) string {
	if r.URL.Scheme == "" || r.URL.Opaque != "" {
		return r.RequestURI
	}
	// The absolute form: whatever host it names, there is one origin.
	_, rest, _ := strings.Cut(r.RequestURI, "://")
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		return "/" + strings.TrimPrefix(rest[i:], "/")
	}
	return "/"
}

// encodingFor returns gzip if a request accepts it, and otherwise identity.
func encodingFor(h http.Header) string {
	encoding := identity
	for member := range httpcache.List(h, "Accept-Encoding") {
		name, weight, _ := strings.Cut(member, ";")
		name = strings.TrimSpace(name)
		accepted := identity
		if _, q, ok := strings.Cut(weight, "="); !ok || positive(q) {
			accepted = gzip
		}
		if strings.EqualFold(name, gzip) || strings.EqualFold(name, "x-gzip") {
			return accepted
		}
		if name == "*" {
			encoding = accepted
		}
	}
	return encoding
}

func positive(number string) bool {
	q, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	return err == nil && q > 0
}
