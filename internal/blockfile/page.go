package blockfile

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"sort"
)

// bbolt's file format, version 2, which is in the machine's byte order.
const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	pageHeaderSize   = 16 // id, flags, count, overflow
	elementSize      = 16
	bucketHeaderSize = 16 // root page, sequence

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketFlag   = 0x01

	maxDepth     = 16
	maxTreePages = 256 // for a page of the tree with its overflow
)

var ne = binary.NativeEndian

// A page is a bbolt page with its overflow. The methods for elements may be called once checkElements has passed.
type page []byte

func (p page) id() uint64    { return ne.Uint64(p) }
func (p page) flags() uint16 { return ne.Uint16(p[8:]) }
func (p page) count() int    { return int(ne.Uint16(p[10:])) }
func (p page) pages() uint64 { return uint64(ne.Uint32(p[12:])) + 1 }
func (p page) isLeaf() bool  { return p.flags() == leafPage }

func appendPageHeader(b []byte, id uint64, flags, count uint16, pages uint32) []byte {
	b = ne.AppendUint64(b, id)
	b = ne.AppendUint16(b, flags)
	b = ne.AppendUint16(b, count)
	return ne.AppendUint32(b, pages-1)
}

// bounds returns where the key of element i begins, and where it and the value end.
// A branch's element is a position, a key size and a page. A leaf's is flags, a position, a key size and a value size.
func (p page) bounds(i int) (start, keyEnd, valueEnd uint64) {
	at := pageHeaderSize + i*elementSize
	field := func(n int) uint64 { return uint64(ne.Uint32(p[at+4*n:])) }
	if p.isLeaf() {
		start = uint64(at) + field(1)
		return start, start + field(2), start + field(2) + field(3)
	}
	start = uint64(at) + field(0)
	return start, start + field(1), start + field(1)
}

func (p page) key(i int) []byte {
	start, end, _ := p.bounds(i)
	return p[start:end]
}

func (p page) value(i int) []byte {
	_, start, end := p.bounds(i)
	return p[start:end]
}

func (p page) child(i int) uint64 { return ne.Uint64(p[pageHeaderSize+i*elementSize+8:]) }

// isBucket reports whether element i of a leaf is a nested bucket.
func (p page) isBucket(i int) bool { return p.elementFlags(i) == bucketFlag }

func (p page) elementFlags(i int) uint32 { return ne.Uint32(p[pageHeaderSize+i*elementSize:]) }

// isKnownElement reports whether element i of a leaf is a plain value, or a bucket that has room for its header.
func (p page) isKnownElement(i int) bool {
	return p.elementFlags(i) == 0 || p.isBucket(i) && len(p.value(i)) >= bucketHeaderSize
}

// search returns the last element whose key is not after key, or else the first. That is the one that bbolt follows.
func (p page) search(key []byte) int {
	after := sort.Search(p.count(), func(i int) bool { return bytes.Compare(p.key(i), key) > 0 })
	return max(after-1, 0)
}

// checkElements requires a branch or a leaf whose elements lie inside it, and are in order.
func (p page) checkElements() error {
	if len(p) < pageHeaderSize {
		return damaged("a page has only %d bytes", uint64(len(p)))
	}
	if p.flags() != branchPage && !p.isLeaf() || p.count() == 0 || pageHeaderSize+p.count()*elementSize > len(p) {
		return damaged("page %d has a bad header", p.id())
	}
	var lastKey []byte
	for i := range p.count() {
		_, _, end := p.bounds(i)
		if end > uint64(len(p)) || bytes.Compare(p.key(i), lastKey) <= 0 || p.isLeaf() && !p.isKnownElement(i) {
			return damaged("page %d has a bad element", p.id())
		}
		lastKey = p.key(i)
	}
	return nil
}

// readPage reads a page with its overflow, which together may be up to limit pages.
func (f *File) readPage(id, limit uint64) (page, error) {
	if id >= f.meta.pages {
		return nil, damaged("page %d is out of range", id)
	}
	p := make(page, PageSize)
	if err := f.readNow(p, int64(id)*PageSize); err != nil {
		return nil, err
	}
	if p.id() != id || p.pages() > min(limit, f.meta.pages-id) {
		return nil, damaged("page %d has a bad header", id)
	}
	if p.pages() == 1 {
		return p, nil
	}
	p = append(p, make([]byte, (p.pages()-1)*PageSize)...)
	return p, f.readNow(p[PageSize:], int64(id+1)*PageSize)
}

// readTreePage reads a branch or a leaf, other than a block's.
func (f *File) readTreePage(id uint64) (page, error) {
	p, err := f.readPage(id, maxTreePages)
	if err != nil {
		return nil, err
	}
	return p, p.checkElements()
}

// A meta is what the file's first two pages say about the last commit.
type meta struct {
	raw                   []byte // both pages
	commit                uint64
	root, freelist, pages uint64
}

// readMeta requires both meta pages to be sound: bbolt would pass over a bad one, and so undo a commit in silence.
func (f *File) readMeta() (meta, error) {
	raw := make([]byte, 2*PageSize)
	if err := f.readNow(raw, 0); err != nil {
		return meta{}, err
	}
	var metas [2]meta
	for id := range uint64(2) {
		p := page(raw[id*PageSize:])
		body := p[pageHeaderSize:]
		const checksumAt = 56
		sum := fnv.New64a()
		sum.Write(body[:checksumAt])
		m := meta{
			raw:      raw,
			root:     ne.Uint64(body[16:]),
			freelist: ne.Uint64(body[32:]),
			pages:    ne.Uint64(body[40:]),
			commit:   ne.Uint64(body[48:]),
		}
		isMeta := p.id() == id && p.flags() == metaPage && ne.Uint64(body[checksumAt:]) == sum.Sum64()
		isKnown := ne.Uint32(body) == boltMagic && ne.Uint32(body[4:]) == boltVersion && ne.Uint32(body[8:]) == PageSize
		if !isMeta || !isKnown || m.commit%2 != id || m.pages < 2 || m.pages > maxFilePages {
			return meta{}, damaged("meta page %d is bad", id)
		}
		metas[id] = m
	}
	older, newer := metas[0], metas[1]
	if newer.commit < older.commit {
		older, newer = newer, older
	}
	if newer.commit != older.commit+1 {
		return meta{}, damaged("the meta pages disagree on commit %d", newer.commit)
	}
	return newer, nil
}
