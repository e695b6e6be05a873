package blockfile

import "bytes"

// locate finds blocks through the branches of the last commit. It reads every page that bbolt needs to remove them,
// many at a time, so that a commit finds them in memory and has no series of reads to wait for.
func (f *File) locate(names []Name) ([]Block, error) {
	var current, v1 []Name
	for _, name := range names {
		if name.isV1() {
			v1 = append(v1, name)
		} else {
			current = append(current, name)
		}
	}
	blocks, err := f.locateCurrent(current)
	if err != nil {
		return nil, err
	}
	v1Blocks, err := f.locateV1(v1)
	return append(blocks, v1Blocks...), err
}

func (f *File) locateCurrent(names []Name) ([]Block, error) {
	if len(names) == 0 {
		return nil, nil
	}
	leaves, err := f.descend(f.dataRoot, []byte(lastEndKey), names)
	if err != nil {
		return nil, err
	}
	blocks := make([]Block, len(names))
	for i, name := range names {
		if !bytes.Equal(leaves[i].key, name.key()) {
			return nil, damaged("block %#x is not in the tree", name.ID)
		}
		blocks[i] = name.at(leaves[i].id)
	}
	return blocks, nil
}

func (f *File) locateV1(names []Name) ([]Block, error) {
	if len(names) == 0 {
		return nil, nil
	}
	steps, err := f.descend(f.topRoot, []byte(stateKey), names)
	if err != nil {
		return nil, err
	}
	leaves, err := f.readSteps(steps)
	if err != nil {
		return nil, err
	}
	blocks := make([]Block, len(names))
	for i, name := range names {
		p := leaves[steps[i].id]
		at := p.search(name.key())
		if !p.isLeaf() || !bytes.Equal(p.key(at), name.key()) || !p.isBucket(at) {
			return nil, damaged("block %#x is not in the tree", name.ID)
		}
		blocks[i] = name.at(ne.Uint64(p.value(at)))
	}
	return blocks, nil
}

// A step is how far the search for one key has come.
type step struct {
	link
	sibling uint64 // the page that bbolt would merge this one with, or 0
}

// descend returns the last step to the leaf of each name, without reading those leaves.
// It reads the leaf of the key guide instead, to see where the branches end.
func (f *File) descend(root uint64, guide []byte, names []Name) ([]step, error) {
	keys := [][]byte{guide}
	for _, name := range names {
		keys = append(keys, name.key())
	}
	steps := make([]step, len(keys))
	for i := range steps {
		steps[i].id = root
	}
	for range maxDepth {
		guidePage, err := f.readTreePage(steps[0].id)
		if err != nil || guidePage.isLeaf() {
			return steps[1:], err
		}
		branches, err := f.readSteps(steps)
		if err != nil {
			return nil, err
		}
		for i, key := range keys {
			p := branches[steps[i].id]
			if p.isLeaf() {
				return nil, damaged("page %d is out of place", p.id())
			}
			steps[i] = p.stepTo(key)
		}
	}
	return nil, damaged("the tree at page %d is too deep", root)
}

func (p page) stepTo(key []byte) step {
	at := p.search(key)
	s := step{link: link{id: p.child(at), key: p.key(at)}}
	if at > 0 {
		s.sibling = p.child(at - 1)
	} else if p.count() > 1 {
		s.sibling = p.child(1)
	}
	return s
}

// readSteps reads the pages that the steps lead to, and starts reading their siblings.
func (f *File) readSteps(steps []step) (map[uint64]page, error) {
	pages := map[uint64]page{}
	for _, s := range steps {
		if _, seen := pages[s.id]; !seen {
			pages[s.id] = nil
			f.ReadAhead(int64(s.id)*PageSize, PageSize)
			f.ReadAhead(int64(s.sibling)*PageSize, PageSize)
		}
	}
	for id := range pages {
		p, err := f.readTreePage(id)
		if err != nil {
			return nil, err
		}
		pages[id] = p
	}
	return pages, nil
}

// hasLead reports whether what stands before b is what bbolt should have written.
func (f *File) hasLead(b Block) bool {
	want := b.lead()
	got := make([]byte, len(want))
	err := f.readNow(got, int64(b.pageID())*PageSize)
	return err == nil && bytes.Equal(got, want)
}

// prepareRemoval makes it safe and quick for bbolt to remove blocks. Nothing has checked their first pages so far.
// One that is damaged is written again, since all that bbolt needs from it follows from the block's name.
func (f *File) prepareRemoval(names []Name) error {
	blocks, err := f.locate(names)
	if err != nil {
		return err
	}
	for _, b := range blocks {
		if b.pageID() < 2 || b.pageID() > f.meta.pages-blockPages {
			return damaged("block %#x is out of range", b.ID)
		}
		f.ReadAhead(int64(b.pageID())*PageSize, PageSize)
	}
	for _, b := range blocks {
		if f.hasLead(b) {
			continue
		}
		p := make([]byte, PageSize)
		_ = f.readNow(p, int64(b.pageID())*PageSize) // what can still be read stays
		copy(p, b.lead())
		if _, err := f.os.WriteAt(p, int64(b.pageID())*PageSize); err != nil {
			return err
		}
	}
	return nil
}
