package blockfile

import (
	"bytes"
	"slices"
)

// A checker walks a file that nothing vouches for. bbolt trusts its file: a page that points to itself, say,
// overflows the stack, which no recover catches.
type checker struct {
	file   *File
	used   pageSet
	blocks []Block
}

// An element is an entry of a leaf.
type element struct {
	key, value []byte
	isBucket   bool
}

// A link leads to a page of a tree.
type link struct {
	id  uint64
	key []byte // the first key of that page; nil for a root
}

// check verifies the file, and notes what the next commit must know of it.
func (f *File) check(readState func([]byte) error) (*Contents, error) {
	var err error
	f.meta, err = f.readMeta()
	if err != nil {
		return nil, err
	}
	c := &checker{file: f, used: newPageSet(f.meta.pages)}
	if err := c.used.claim(0, 2); err != nil {
		return nil, err
	}
	top, err := c.topBucket(readState)
	if err != nil {
		return nil, err
	}
	if err := c.findBlocks(top); err != nil {
		return nil, err
	}
	contents := &Contents{Blocks: c.blocks, Bytes: int64(f.meta.pages) * PageSize}
	return contents, c.checkFreelist(contents)
}

// topBucket returns the elements of the top bucket that follow the state.
func (c *checker) topBucket(readState func([]byte) error) ([]element, error) {
	root := c.file.meta.root
	buckets, err := c.elements(root)
	if err != nil {
		return nil, err
	}
	at := slices.IndexFunc(buckets, func(e element) bool { return e.isBucket && string(e.key) == topBucket })
	if at < 0 {
		return nil, damaged("page %d lacks our bucket", root)
	}
	header := buckets[at].value
	c.file.topRoot = ne.Uint64(header)
	var top []element
	if c.file.topRoot == 0 {
		top, err = inlineElements(header)
	} else {
		top, err = c.elements(c.file.topRoot)
	}
	if err != nil {
		return nil, err
	}
	if top[0].isBucket || string(top[0].key) != stateKey {
		return nil, damaged("page %d leads to no state", root)
	}
	if err := readState(top[0].value); err != nil {
		return nil, err
	}
	if len(buckets) > 1 {
		return nil, damaged("page %d has an unknown bucket", root)
	}
	return top[1:], nil
}

// findBlocks lists the blocks, and requires them to be those that the last commit left.
func (c *checker) findBlocks(top []element) error {
	found := names{next: 1}
	for len(top) > 0 && top[0].isBucket && len(top[0].key) == 9 && top[0].key[0] == v1BlockPrefix {
		name := Name{Seq: V1Seq, ID: be.Uint64(top[0].key[1:])}
		if err := c.addBlock(name, ne.Uint64(top[0].value)); err != nil {
			return err
		}
		top = top[1:]
	}
	isV1File := len(top) == 0
	if !isV1File {
		if len(top) != 2 || !top[0].isBucket || string(top[0].key) != dataBucket || top[1].isBucket || string(top[1].key) != namesKey {
			return damaged("the top bucket of commit %d has an unknown element", c.file.meta.commit)
		}
		var err error
		found.next, err = c.dataBucket(top[0].value)
		if err != nil {
			return err
		}
	}
	for _, b := range c.blocks {
		found.digest += b.hash()
	}
	if !isV1File && !bytes.Equal(found.encode(), top[1].value) {
		return damaged("the blocks are not those of commit %d", c.file.meta.commit)
	}
	c.file.names = found
	return nil
}

// dataBucket lists the blocks in the bucket with the given header, and returns the Seq of the next.
func (c *checker) dataBucket(header []byte) (next uint64, err error) {
	c.file.dataRoot = ne.Uint64(header)
	var last []element
	if c.file.dataRoot == 0 {
		last, err = inlineElements(header)
	} else {
		last, err = c.dataTree(c.file.dataRoot)
	}
	if err != nil {
		return 0, err
	}
	hasEnd := len(last) == 3 && len(last[0].key) == 8 && string(last[1].key) == firstEndKey && string(last[2].key) == lastEndKey
	if !hasEnd || slices.ContainsFunc(last, func(e element) bool { return e.isBucket }) {
		return 0, damaged("the blocks of commit %d have a bad end", c.file.meta.commit)
	}
	return be.Uint64(last[0].key), nil
}

// dataTree lists the blocks by the branches alone, and returns the elements of the small leaf that follows them.
func (c *checker) dataTree(root uint64) ([]element, error) {
	leaves, err := c.leaves(root)
	if err != nil {
		return nil, err
	}
	last := len(leaves) - 1
	c.blocks = slices.Grow(c.blocks, last)
	for _, leaf := range leaves[:last] {
		if len(leaf.key) != nameSize {
			return nil, damaged("page %d is not a block", leaf.id)
		}
		name := Name{Seq: be.Uint64(leaf.key), ID: be.Uint64(leaf.key[8:])}
		if err := c.addBlock(name, leaf.id); err != nil {
			return nil, err
		}
	}
	return c.readLeaves(leaves[last:])
}

func (c *checker) addBlock(name Name, pageID uint64) error {
	c.blocks = append(c.blocks, name.at(pageID))
	return c.used.claim(pageID, blockPages)
}

// elements returns all the elements of a tree, in order. There is at least one.
func (c *checker) elements(root uint64) ([]element, error) {
	leaves, err := c.leaves(root)
	if err != nil {
		return nil, err
	}
	return c.readLeaves(leaves)
}

// leaves checks the branches of a tree, a level at a time so that the disk has many reads to do at once.
// Of the leaves it reads only the last: all are equally deep, so that one shows where the branches end.
func (c *checker) leaves(root uint64) ([]link, error) {
	level := []link{{id: root}}
	for range maxDepth {
		last, err := c.file.readTreePage(level[len(level)-1].id)
		if err != nil || last.isLeaf() {
			return level, err
		}
		branches, err := c.readLevel(level, branchPage)
		if err != nil {
			return nil, err
		}
		level = make([]link, 0, countElements(branches))
		for _, p := range branches {
			for i := range p.count() {
				level = append(level, link{id: p.child(i), key: p.key(i)})
			}
		}
	}
	return nil, damaged("the tree at page %d is too deep", root)
}

// readLevel reads and claims the pages of one level of a tree, which must all have the given flags.
func (c *checker) readLevel(level []link, flags uint16) ([]page, error) {
	for _, l := range level {
		c.file.ReadAhead(int64(l.id)*PageSize, PageSize)
	}
	pages := make([]page, 0, len(level))
	var lastKey []byte
	for _, l := range level {
		p, err := c.file.readTreePage(l.id)
		if err != nil {
			return nil, err
		}
		if p.flags() != flags || l.key != nil && !bytes.Equal(p.key(0), l.key) || bytes.Compare(p.key(0), lastKey) <= 0 {
			return nil, damaged("page %d is out of place", l.id)
		}
		if err := c.used.claim(l.id, p.pages()); err != nil {
			return nil, err
		}
		pages = append(pages, p)
		lastKey = p.key(p.count() - 1)
	}
	return pages, nil
}

func (c *checker) readLeaves(leaves []link) ([]element, error) {
	pages, err := c.readLevel(leaves, leafPage)
	return leafElements(pages), err
}

// inlineElements returns the elements of a bucket that is so small that its one leaf follows its header.
func inlineElements(header []byte) ([]element, error) {
	p := page(header[bucketHeaderSize:])
	if err := p.checkElements(); err != nil {
		return nil, err
	}
	if !p.isLeaf() {
		return nil, damaged("an inline page has the flags %#x", uint64(p.flags()))
	}
	if p.id() != 0 { // bbolt would free the page with that number
		return nil, damaged("an inline page has the number %d", p.id())
	}
	return leafElements([]page{p}), nil
}

func leafElements(leaves []page) []element {
	elements := make([]element, 0, countElements(leaves))
	for _, p := range leaves {
		for i := range p.count() {
			elements = append(elements, element{key: p.key(i), value: p.value(i), isBucket: p.isBucket(i)})
		}
	}
	return elements
}

func countElements(pages []page) int {
	n := 0
	for _, p := range pages {
		n += p.count()
	}
	return n
}
