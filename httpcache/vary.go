package httpcache

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/readthrough/readthrough"
	stored "github.com/readthrough/readthrough/internal/httpcache"
)

const (
	// maxVariants is how many variants of an index a node keeps. One more evicts the oldest.
	maxVariants = 64

	// credentialsField stands among the fields of an index for all that look like credentials. No field has its name.
	credentialsField = ":credentials"

	// privateKey is the key, under a URL's, at which a private cache starts for a request with credentials.
	privateKey = "private"
)

// A place is a key at which a request's response may be.
type place struct {
	key    string
	fields []string // those of the request that the key accounts for
	isURL  bool     // it is the URL's own key

	listKey, digest string // if it is a variant of an index
}

func (t *Transport) firstPlace(q *query) place {
	if t.opts.Private && q.credentials {
		return place{key: stored.SubKey(q.key, privateKey)}
	}
	return place{key: q.key, isURL: true}
}

// nextPlace returns the key to which an entry sends q on, or false if the entry is the response for q.
func nextPlace(q *query, at place, out *outcome) (place, bool) {
	if index, ok := stored.ParseIndex(out.Entry); ok {
		return variantPlace(q, at.key, index), true
	}
	if !at.isURL {
		return place{}, false
	}
	variant := stored.ParseHead(out.Metadata, nil).Variant
	if variant == "" || variant == q.encoding || out.failed && variant == stored.Identity {
		return place{}, false
	}
	return place{key: stored.SubKey(at.key, q.encoding), fields: []string{"Accept-Encoding"}}, true
}

func variantPlace(q *query, indexKey string, index stored.Index) place {
	var selection []byte
	for _, name := range index.Fields {
		for _, value := range selectingValues(q, name) {
			selection = strconv.AppendQuote(selection, value)
		}
		selection = append(selection, ';')
	}
	sum := sha256.Sum256(append(selection, index.Generation...))
	at := place{fields: index.Fields, listKey: index.ListKey(indexKey), digest: hex.EncodeToString(sum[:16])}
	at.key = stored.SubKey(at.listKey, at.digest)
	return at
}

// selectingValues returns what the origin would see of a field, in a form that is the same for requests which mean the same
// (RFC 9111, section 4.1). It is empty only if the field is absent.
func selectingValues(q *query, name string) []string {
	h := q.req.Header
	switch name {
	case "Accept-Encoding":
		return []string{q.encoding}
	case "Host":
		return []string{strings.ToLower(q.req.Host)}
	case "X-Forwarded-For": // to which a proxy adds the client
		client, _, _ := net.SplitHostPort(q.req.RemoteAddr)
		return append([]string{client}, h[name]...)
	case credentialsField:
		var values []string
		for _, name := range slices.Sorted(maps.Keys(h)) {
			if looksLikeCredential(name) {
				values = append(values, name, strings.Join(h[name], "\n"))
			}
		}
		return values
	}
	if h[name] == nil || looksLikeCredential(name) {
		return h[name]
	}
	members := slices.Collect(stored.List(h, name))
	if name == "Accept-Language" {
		for i, member := range members {
			members[i] = strings.ToLower(strings.ReplaceAll(member, " ", ""))
		}
	}
	return []string{strings.Join(members, ",")}
}

// selectingFields returns the fields of q by which a response varies, and that its key does not account for.
func (t *Transport) selectingFields(q *query, at place, h http.Header) []string {
	fields := slices.Clone(t.opts.Vary)
	for member := range stored.List(h, "Vary") {
		for name := range strings.FieldsSeq(member) { // some origins leave out the commas
			fields = append(fields, http.CanonicalHeaderKey(name))
		}
	}
	if h.Get("Content-Encoding") != "" { // some origins forget to send Vary with it
		fields = append(fields, "Accept-Encoding")
	}
	if t.opts.Private && q.credentials {
		fields = append(fields, credentialsField)
	}
	slices.Sort(fields)
	return slices.DeleteFunc(slices.Compact(fields), func(name string) bool { return slices.Contains(at.fields, name) })
}

// listVariant notes that this node has stored a variant, and evicts the oldest if there are too many.
func (t *Transport) listVariant(at place) {
	t.listsMu.Lock()
	defer t.listsMu.Unlock()
	list, _ := t.local.Peek([]byte(at.listKey)) // with none, the list is empty
	digests := strings.Fields(string(list.Value))
	if slices.Contains(digests, at.digest) {
		return
	}
	digests = append(digests, at.digest)
	if len(digests) > maxVariants {
		t.evict(stored.SubKey(at.listKey, digests[0]))
		digests = digests[1:]
	}
	entry := readthrough.Entry{Value: []byte(strings.Join(digests, " ")), TTL: readthrough.Forever}
	_ = t.local.SetEntry(context.Background(), []byte(at.listKey), entry) // without it, eviction still bounds the variants
}

func isFieldName(name string) bool {
	isSeparator := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}*`, r) }
	return name != "" && !strings.ContainsFunc(name, isSeparator)
}
