package blockfile

import (
	"math"
	"math/bits"
	"slices"
)

// longCount is in the header of a freelist whose true count follows the header.
const longCount = math.MaxUint16

// A pageSet has a bit for each page of a file.
type pageSet struct {
	words []uint64
	pages uint64
}

func newPageSet(pages uint64) pageSet { return pageSet{make([]uint64, (pages+63)/64), pages} }

// claim adds n pages that must have no other use, which also rules out a cycle.
func (s pageSet) claim(first, n uint64) error {
	if first >= s.pages || n > s.pages-first {
		return damaged("page %d is out of range", first)
	}
	for id, end := first, first+n; id < end; {
		count := min(end-id, 64-id%64)
		mask := (uint64(1)<<count - 1) << (id % 64)
		if s.words[id/64]&mask != 0 {
			return damaged("page %d has two uses", id)
		}
		s.words[id/64] |= mask
		id += count
	}
	return nil
}

// unclaimed lists the pages that are not in the set.
func (s pageSet) unclaimed() []uint64 {
	var ids []uint64
	for i, word := range s.words {
		for rest := ^word; rest != 0; rest &= rest - 1 {
			id := uint64(i)*64 + uint64(bits.TrailingZeros64(rest))
			if id < s.pages {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// freelistPages returns how many pages a freelist of n ids needs.
func freelistPages(n uint64) uint64 { return (pageHeaderSize + 8 + 8*n + PageSize - 1) / PageSize }

// readFreelist returns the free pages of the last commit, and how many pages the list itself takes.
func (f *File) readFreelist() (ids []uint64, pages uint64, err error) {
	p, err := f.readPage(f.meta.freelist, freelistPages(f.meta.pages)+1)
	if err != nil {
		return nil, 0, err
	}
	list, count := p[pageHeaderSize:], uint64(p.count())
	if count == longCount {
		list, count = list[8:], ne.Uint64(list)
	}
	if p.flags() != freelistPage || count > uint64(len(list)/8) {
		return nil, 0, damaged("freelist page %d is bad", p.id())
	}
	ids = make([]uint64, count)
	for i := range ids {
		ids[i] = ne.Uint64(list[8*i:])
	}
	return ids, p.pages(), nil
}

// countFreeBlocks returns how many blocks fit in the free pages, beside the next two copies of the freelist.
func countFreeBlocks(ids []uint64) int {
	blocks, run := 0, 0
	for i, id := range ids {
		if i > 0 && id != ids[i-1]+1 {
			run = 0
		}
		run++
		if run == blockPages {
			blocks++
			run = 0
		}
	}
	listBlocks := int(freelistPages(uint64(len(ids)))/blockPages) + 1
	return max(0, blocks-2*listBlocks)
}

// checkFreelist requires the free pages to be exactly those that the tree does not use.
// If they are not, it makes a new list from the tree, to go in the same place.
func (c *checker) checkFreelist(contents *Contents) error {
	f, at := c.file, c.file.meta.freelist
	unused := c.used.unclaimed()
	ids, pages, err := f.readFreelist()
	if err == nil {
		want, fits := withoutRun(unused, at, pages)
		if !fits || !slices.Equal(ids, want) {
			err = damaged("freelist page %d does not match the tree", at)
		}
	}
	if err != nil {
		contents.FreelistDamage = err
		pages = 1
		for freelistPages(uint64(len(unused))-min(pages, uint64(len(unused)))) > pages {
			pages++
		}
		var fits bool
		ids, fits = withoutRun(unused, at, pages)
		if !fits {
			return err
		}
		f.repairedFreelist = encodeFreelist(at, pages, ids)
	}
	contents.FreeBytes = int64(len(ids)) * PageSize
	f.freeBlocks = countFreeBlocks(ids)
	return nil
}

// withoutRun returns the sorted ids less the n pages from first on, or false if they are not all there.
func withoutRun(ids []uint64, first, n uint64) ([]uint64, bool) {
	start, _ := slices.BinarySearch(ids, first)
	end, _ := slices.BinarySearch(ids, first+n)
	if uint64(end-start) != n {
		return nil, false
	}
	return slices.Concat(ids[:start], ids[end:]), true
}

func encodeFreelist(at, pages uint64, ids []uint64) page {
	count := min(len(ids), longCount)
	p := appendPageHeader(make([]byte, 0, pages*PageSize), at, freelistPage, uint16(count), uint32(pages))
	if count == longCount {
		p = ne.AppendUint64(p, uint64(len(ids)))
	}
	for _, id := range ids {
		p = ne.AppendUint64(p, id)
	}
	return p[:pages*PageSize]
}
