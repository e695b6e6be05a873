package object

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
)

// A head is the entry that describes an object. docs/internals/entries.md has its format.
type head struct {
	id   chunks.ID
	info Info // without the lifetime, which is the entry's own
}

const (
	headPrefix = "object:"
	headFormat = 1

	// The fixed part is the format, the flags, the ID, the size, the time's seconds and nanoseconds, and the version's length.
	headFixedBytes = 1 + 1 + len(chunks.ID{}) + 8 + 8 + 4 + 2

	flagWhole   = 1 << 0
	flagNoCache = 1 << 1
)

var errBadHead = errors.New("the cached description of the object has an unknown format")

func headKey(name string) []byte { return []byte(headPrefix + name) }

func nameOf(key []byte) (string, bool) { return strings.CutPrefix(string(key), headPrefix) }

func (h *head) encode() []byte {
	var flags byte
	if h.info.Whole {
		flags |= flagWhole
	}
	if h.info.NoCache {
		flags |= flagNoCache
	}
	b := append([]byte{headFormat, flags}, h.id[:]...)
	b = binary.BigEndian.AppendUint64(b, uint64(h.info.Size))
	b = binary.BigEndian.AppendUint64(b, uint64(h.info.ModTime.Unix()))
	b = binary.BigEndian.AppendUint32(b, uint32(h.info.ModTime.Nanosecond()))
	b = binary.BigEndian.AppendUint16(b, uint16(len(h.info.Version)))
	b = append(b, h.info.Version...)
	return append(b, h.info.Metadata...)
}

// parseHead decodes a head. Its metadata is a part of b.
func parseHead(b []byte) (head, error) {
	var h head
	if len(b) < headFixedBytes || b[0] != headFormat || b[1]&^(flagWhole|flagNoCache) != 0 {
		return h, errBadHead
	}
	take := func(n int) []byte {
		field := b[:n]
		b = b[n:]
		return field
	}
	flags := take(2)[1]
	h.info.Whole, h.info.NoCache = flags&flagWhole != 0, flags&flagNoCache != 0
	h.id = chunks.ID(take(len(h.id)))
	h.info.Size = int64(binary.BigEndian.Uint64(take(8)))
	seconds := int64(binary.BigEndian.Uint64(take(8)))
	nanoseconds := int64(binary.BigEndian.Uint32(take(4)))
	h.info.ModTime = time.Unix(seconds, nanoseconds).UTC()
	versionLen := int(binary.BigEndian.Uint16(take(2)))
	if versionLen > len(b) {
		return head{}, errBadHead
	}
	h.info.Version = string(take(versionLen))
	if len(b) > 0 {
		h.info.Metadata = b
	}
	if h.info.check() != nil {
		return head{}, errBadHead
	}
	return h, nil
}

// response returns the head as an entry, with the lifetime in its Info.
func (h *head) response() readthrough.Response {
	return readthrough.Response{
		Entry: readthrough.Entry{
			Value: h.encode(),
			// An entry with metadata is kept past its lifetime, for a revalidation.
			Metadata:             []byte{headFormat},
			Age:                  h.info.Age,
			TTL:                  h.info.TTL,
			StaleWhileRevalidate: h.info.StaleWhileRevalidate,
			StaleIfError:         h.info.StaleIfError,
		},
		Unshareable: h.info.NoCache,
	}
}

func (i *Info) setLifetime(e *readthrough.Entry) {
	i.Age, i.TTL = e.Age, e.TTL
	i.StaleWhileRevalidate, i.StaleIfError = e.StaleWhileRevalidate, e.StaleIfError
}

// cachedHead returns the head that this node holds for name, however stale.
func (c *Cache) cachedHead(name string) (head, bool) {
	result, err := c.local.Peek(headKey(name))
	if err != nil {
		return head{}, false
	}
	h, err := parseHead(result.Value)
	return h, err == nil
}

// forget removes an outdated head from this node, unless another has taken its place, and lets its chunks go.
// The other nodes of a fleet find out for themselves.
func (c *Cache) forget(name string, h head) {
	if cached, ok := c.cachedHead(name); ok && cached.id == h.id {
		_ = c.local.Delete(context.Background(), headKey(name)) // it is hidden whatever the error
	}
	c.chunks.Drop(h.id, h.info.Size)
}

// forgetVersion is forget for a version that the Source no longer has. A later head may be of that version too,
// if h was deleted or evicted while a Reader went on with it.
func (c *Cache) forgetVersion(name string, h head) {
	c.forget(name, h)
	if h.info.Version == "" || h.info.Size < 0 {
		return // a chunk was lost, which says nothing of the Source
	}
	if later, ok := c.cachedHead(name); ok && later.info.Version == h.info.Version {
		c.forget(name, later)
	}
}

// keepHead counts as a use of name's head. Only an Open reads the head, so during a long read it would otherwise be
// evicted before the chunks, which are of no use without it.
func (c *Cache) keepHead(name string) {
	key := headKey(name)
	if c.local.Contains(key) {
		_, _ = c.local.Get(context.Background(), key)
	}
}
