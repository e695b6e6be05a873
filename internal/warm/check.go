package warm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"runtime"
	"runtime/debug"
	"slices"

	"golang.org/x/sync/errgroup"
)

// bbolt's file format, version 2, which is in the machine's byte order.
const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	pageHead    = 16 // id, flags, count, overflow
	elementSize = 16
	bucketSize  = 16 // root page, sequence
	metaSize    = 56 // before its checksum

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketFlag   = 0x01

	maxDepth = 16
)

var ne = binary.NativeEndian

// A page is a bbolt page with its overflow.
type page []byte

func (p page) id() uint64    { return ne.Uint64(p) }
func (p page) flags() uint16 { return ne.Uint16(p[8:]) }
func (p page) count() int    { return int(ne.Uint16(p[10:])) }
func (p page) pages() uint64 { return uint64(ne.Uint32(p[12:])) + 1 }

// field returns size bytes that lie pos bytes after the element i.
func (p page) field(i int, pos, size uint64) ([]byte, bool) {
	start := uint64(pageHead+i*elementSize) + pos
	if size == 0 || start+size > uint64(len(p)) {
		return nil, false
	}
	return p[start : start+size], true
}

// A storedBlock is a block in a file.
type storedBlock struct {
	id     blockID
	offset int64
	head   head
}

// A layout is what checkPages finds.
type layout struct {
	state  state
	blocks []storedBlock // by id
	end    int64         // of the pages in use or free
}

// A checker walks a file that nothing vouches for.
type checker struct {
	layout
	r       *reader
	claimed []bool // by page
	lastKey []byte
}

func damaged(format string, page uint64) error { return fmt.Errorf("%w: "+format, ErrDamaged, page) }

// checkPages verifies every page that bbolt could follow, and the head of every block. bbolt trusts its file:
// a page that points to itself, say, overflows the stack, which no recover catches. The caller defers catchFault.
func checkPages(r *reader) (*layout, error) {
	c := &checker{r: r}
	root, freelist, err := c.metas()
	if err != nil {
		return nil, err
	}
	err = c.tree(root, nil, 0, func(flags uint32, key, value []byte) error {
		if flags != bucketFlag || string(key) != topBucket || len(value) < bucketSize {
			return damaged("page %d has an unknown bucket", root)
		}
		c.lastKey = nil
		defer func() { c.lastKey = key }()
		if ne.Uint64(value) == 0 {
			return c.node(value[bucketSize:], nil, maxDepth, c.element) // inline, so a leaf
		}
		return c.tree(ne.Uint64(value), nil, 0, c.element)
	})
	if err == nil && c.state.capacity == 0 {
		err = damaged("page %d leads to no state", root)
	}
	if err == nil {
		err = c.freelist(freelist)
	}
	if err == nil {
		err = c.heads()
	}
	return &c.layout, err
}

// metas requires both meta pages to be sound: bbolt would pass over a bad one, and so undo a commit in silence.
func (c *checker) metas() (root, freelist uint64, err error) {
	size := c.r.size()
	if size < 2*pageSize {
		return 0, 0, damaged("the file has only %d bytes", uint64(size))
	}
	var metas [2][]byte
	for i := range uint64(2) {
		b, err := c.r.view(int64(i)*pageSize, pageSize)
		if err != nil {
			return 0, 0, err
		}
		m := b[pageHead:]
		sum := fnv.New64a()
		sum.Write(m[:metaSize])
		if page(b).id() != i || page(b).flags() != metaPage || ne.Uint32(m) != boltMagic || ne.Uint32(m[4:]) != boltVersion ||
			ne.Uint32(m[8:]) != pageSize || ne.Uint64(m[48:])%2 != i || ne.Uint64(m[metaSize:]) != sum.Sum64() {
			return 0, 0, damaged("meta page %d is bad", i)
		}
		metas[i] = m
	}
	m, before := metas[0], metas[1]
	if ne.Uint64(m[48:]) < ne.Uint64(before[48:]) {
		m, before = before, m
	}
	if tx := ne.Uint64(m[48:]); tx != ne.Uint64(before[48:])+1 {
		return 0, 0, damaged("the meta pages disagree on commit %d", tx)
	}
	pages := ne.Uint64(m[40:])
	if pages < 2 || pages > uint64(size/pageSize) {
		return 0, 0, damaged("the file is shorter than its %d pages", pages)
	}
	c.end, c.claimed = int64(pages)*pageSize, make([]bool, pages)
	return ne.Uint64(m[16:]), ne.Uint64(m[32:]), c.claim(0, 2)
}

// claim marks n pages as having one use, which also rules out a cycle.
func (c *checker) claim(id, n uint64) error {
	if id >= uint64(len(c.claimed)) || n > uint64(len(c.claimed))-id {
		return damaged("page %d is out of range", id)
	}
	for i := id; i < id+n; i++ {
		if c.claimed[i] {
			return damaged("page %d has two uses", i)
		}
		c.claimed[i] = true
	}
	return nil
}

func (c *checker) page(id uint64) (page, error) {
	if err := c.claim(id, 1); err != nil {
		return nil, err
	}
	p, err := c.r.view(int64(id)*pageSize, pageSize)
	if err != nil {
		return nil, err
	}
	if page(p).id() != id {
		return nil, damaged("page %d has another's id", id)
	}
	if n := page(p).pages(); n > 1 {
		if err := c.claim(id+1, n-1); err != nil {
			return nil, err
		}
		return c.r.view(int64(id)*pageSize, int(n)*pageSize)
	}
	return p, nil
}

type visitor func(flags uint32, key, value []byte) error

// tree visits the elements under a page in order. first is the key that its parent has for it.
func (c *checker) tree(id uint64, first []byte, depth int, visit visitor) error {
	p, err := c.page(id)
	if err != nil {
		return err
	}
	return c.node(p, first, depth, visit)
}

func (c *checker) node(p page, first []byte, depth int, visit visitor) error {
	if len(p) < pageHead {
		return damaged("an inline page has only %d bytes", uint64(len(p)))
	}
	branch := p.flags() == branchPage && depth < maxDepth
	if !branch && p.flags() != leafPage || p.count() == 0 || pageHead+p.count()*elementSize > len(p) {
		return damaged("page %d has a bad header", p.id())
	}
	for i := range p.count() {
		e := p[pageHead+i*elementSize:]
		word := func(n int) uint64 { return uint64(ne.Uint32(e[4*n:])) }
		var key, value []byte
		var ok bool
		if branch { // position, key size, page
			key, ok = p.field(i, word(0), word(1))
		} else if key, ok = p.field(i, word(1), word(2)); ok { // flags, position, key size, value size
			value, ok = p.field(i, word(1)+word(2), word(3))
		}
		if !ok || i == 0 && first != nil && !bytes.Equal(key, first) || bytes.Compare(key, c.lastKey) <= 0 {
			return damaged("page %d has a bad element", p.id())
		}
		var err error
		if branch {
			err = c.tree(ne.Uint64(e[8:]), key, depth+1, visit)
		} else {
			c.lastKey = key
			err = visit(uint32(word(0)), key, value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// element takes one element of the top bucket. The state sorts first, so a newer version is seen before all else.
func (c *checker) element(flags uint32, key, value []byte) (err error) {
	if flags == 0 && string(key) == stateKey {
		c.state, err = parseState(value)
		return err
	}
	if flags != bucketFlag || len(key) != 9 || key[0] != blockPrefix || len(value) != bucketSize {
		return damaged("element %d of the top bucket is unknown", uint64(len(c.blocks)))
	}
	id, root := blockID(binary.BigEndian.Uint64(key[1:])), ne.Uint64(value)
	if serial := id & serialMask; id >= makeID(kinds, 0) || serial == 0 || serial > c.state.serial {
		return damaged("block %#x is out of range", uint64(id))
	}
	if err := c.claim(root, blockPages); err != nil {
		return err
	}
	c.r.readAhead(int64(root)*pageSize, pageSize)
	c.blocks = append(c.blocks, storedBlock{id: id, offset: int64(root)*pageSize + blockLead})
	return nil
}

// freelist requires the free pages to be exactly those that the tree does not use.
func (c *checker) freelist(id uint64) error {
	p, err := c.page(id)
	if err != nil {
		return err
	}
	ids, n := p[pageHead:], uint64(p.count())
	if n == 0xFFFF {
		ids, n = ids[8:], ne.Uint64(ids)
	}
	if p.flags() != freelistPage || n > uint64(len(ids)/8) {
		return damaged("freelist page %d is bad", id)
	}
	for i := range n {
		if err := c.claim(ne.Uint64(ids[8*i:]), 1); err != nil {
			return err
		}
	}
	for i, claimed := range c.claimed {
		if !claimed {
			return damaged("page %d is neither used nor free", uint64(i))
		}
	}
	return nil
}

// heads reads the blocks' heads. Its time goes to page faults, so a large file is shared out among the cores.
func (c *checker) heads() error {
	var group errgroup.Group
	for part := range slices.Chunk(c.blocks, max(256, len(c.blocks)/runtime.GOMAXPROCS(0)+1)) {
		group.Go(func() error { return c.readHeads(part) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	var digest uint64
	for _, b := range c.blocks {
		digest += b.head.sum()
	}
	if digest != c.state.digest {
		return damaged("the blocks are not those of commit %d", c.state.seq)
	}
	return nil
}

// readHeads makes two passes, so that a cold disk has many reads under way at once.
func (c *checker) readHeads(blocks []storedBlock) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	fronts := make([]int, len(blocks))
	for i, b := range blocks {
		root := uint64(b.offset / pageSize)
		p, err := c.r.view(b.offset-blockLead, blockLead+blockHead)
		if err != nil {
			return err
		}
		if !bytes.Equal(p[:blockLead], leadOf(root)) {
			return damaged("page %d is not a block", root)
		}
		if fronts[i] = min(head(p[blockLead:]).front(), blockSize); blockLead+fronts[i] > pageSize {
			c.r.readAhead(b.offset, fronts[i])
		}
	}
	for i := range blocks {
		b := &blocks[i]
		if b.head, err = c.r.view(b.offset, fronts[i]); err != nil {
			return err
		}
		if err := b.head.check(b.id); err != nil {
			return err
		}
	}
	return nil
}

// leadOf returns what bbolt writes before a block at the given page: a leaf's header, its one element, and the key.
func leadOf(root uint64) []byte {
	b := ne.AppendUint64(make([]byte, 0, blockLead), root)
	b = ne.AppendUint16(ne.AppendUint16(b, leafPage), 1)
	for _, n := range [...]uint32{blockPages - 1, 0, elementSize, uint32(len(dataKey)), blockSize} {
		b = ne.AppendUint32(b, n)
	}
	return append(b, dataKey...)
}
