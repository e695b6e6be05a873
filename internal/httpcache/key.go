package httpcache

import (
	"crypto/rand"
	"strings"

	"github.com/readthrough/readthrough"
)

// The origin is asked for one of two encodings, whatever a client's Accept-Encoding says.
//
// A URL's key holds the first response that was loaded for it, and if that does not depend on the encoding,
// it serves every client. If it does, clients who want the other encoding go on to a second key.
// A response that depends on any other field has an [Index] in its place.
const (
	Identity = "identity"
	Gzip     = "gzip"
)

// MaxTargetBytes is the longest URL, or path and query, that has a key.
const MaxTargetBytes = readthrough.MaxKeyBytes - len(" "+Identity)

// Key returns the key of a request target, a path and query that starts with a slash. The slash is dropped,
// unless that would leave nothing or another slash, so no two targets have the same key.
func Key(target string) string {
	if len(target) > 1 && target[1] != '/' {
		return target[1:]
	}
	return target
}

// SubKey returns a further key of the URL whose key is given. It is no URL's key, for a URL cannot hold a space.
func SubKey(key, name string) string { return key + " " + name }

// Keys returns a URL's key and those of its encodings. To delete them is to purge the URL.
func Keys(key string) [][]byte {
	return [][]byte{[]byte(key), []byte(SubKey(key, Identity)), []byte(SubKey(key, Gzip))}
}

// Elsewhere is the metadata of an entry that holds no response: an Index, or with no value a load's word that
// its response was for one client. The first release passes a request on to the origin when it reads this
// metadata, so its nodes can be given an Index by others of their fleet.
const Elsewhere = "streamed"

// An Index stands at a key whose responses vary by fields of the request. Its entry's value is the generation and
// the fields, with spaces between.
//
// A variant's key is the ListKey, a space and a digest of those fields. The generation is random, so once the Index
// is deleted no variant can be reached again, on any node.
type Index struct {
	Generation string
	Fields     []string
}

// NewIndex returns an Index of a new generation.
func NewIndex(fields []string) Index { return Index{Generation: rand.Text(), Fields: fields} }

// ParseIndex reports false if e is no Index.
func ParseIndex(e readthrough.Entry) (Index, bool) {
	if string(e.Metadata) != Elsewhere || len(e.Value) == 0 {
		return Index{}, false
	}
	words := strings.Split(string(e.Value), " ")
	return Index{Generation: words[0], Fields: words[1:]}, true
}

// Entry returns the entry that holds x. It needs no lifetime, since each variant has its own.
func (x Index) Entry() readthrough.Entry {
	value := x.Generation + " " + strings.Join(x.Fields, " ")
	return readthrough.Entry{Value: []byte(value), Metadata: []byte(Elsewhere), TTL: readthrough.Forever}
}

// ListKey returns the key of the entry that lists a node's variants of the Index at key. Its value is their digests,
// the oldest first, with spaces between.
func (x Index) ListKey(key string) string { return SubKey(key, x.Generation) }

// A Peeker shows what a cache holds.
type Peeker interface {
	Peek(key []byte) (readthrough.Result, error)
}

// Dependents returns what can be reached only through the entry at key: the keys of variants, and bodies in chunks.
func Dependents(cache Peeker, key string) (keys [][]byte, bodies []Chunks) {
	held, err := cache.Peek([]byte(key))
	if err != nil {
		return nil, nil
	}
	if body := ParseHead(held.Metadata, nil).Chunks; body != nil {
		return nil, []Chunks{*body}
	}
	index, ok := ParseIndex(held.Entry)
	if !ok {
		return nil, nil
	}
	listKey := index.ListKey(key)
	list, err := cache.Peek([]byte(listKey))
	if err != nil {
		return nil, nil
	}
	keys = append(keys, []byte(listKey))
	for digest := range strings.FieldsSeq(string(list.Value)) {
		variantKey := SubKey(listKey, digest)
		moreKeys, moreBodies := Dependents(cache, variantKey)
		keys = append(append(keys, []byte(variantKey)), moreKeys...)
		bodies = append(bodies, moreBodies...)
	}
	return keys, bodies
}
