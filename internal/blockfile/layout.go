package blockfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"

	"github.com/cespare/xxhash/v2"
)

// The keys in the database. The top bucket has the state, the bucket of blocks, and the names.
//
// A block is two elements: a short one and the data. bbolt never splits a leaf into parts of fewer than two elements,
// and it ends a part that has two as soon as a page is full. So every such pair becomes a leaf.
//
// New blocks sort after all others, and must not be put into the leaf of the last block, which would then be written
// again. So the bucket ends in a small leaf whose first key is the next Seq. New blocks go there and are split off,
// and bbolt allocates their pages in order. The two end keys give that leaf enough elements to be split.
const (
	topBucket  = "readthrough"
	stateKey   = "about" // it sorts first in every version
	dataBucket = "data"
	namesKey   = "names"

	blockMagic  = "readthrough:blk" // the value of the short element, and of the last leaf's
	nameSize    = 16
	firstEndKey = "end1"
	lastEndKey  = "end2"

	// In version 1, each block is a bucket in the top one, with one element.
	v1BlockPrefix = 'b'
	v1DataKey     = "readthrough:data"

	blockPages   = 16
	maxFilePages = 32 << 40 / PageSize

	// A lead is what bbolt writes before a block's first byte.
	leadSize   = pageHeaderSize + 2*elementSize + nameSize + 15 + nameSize + 1 // 15 for blockMagic
	v1LeadSize = pageHeaderSize + elementSize + 16                             // 16 for v1DataKey
)

var be = binary.BigEndian

func seqKey(seq uint64) []byte { return be.AppendUint64(make([]byte, 0, nameSize+1), seq) }

func (n Name) isV1() bool { return n.Seq == V1Seq }

// key returns the key of the block's short element, or in version 1 of its bucket.
func (n Name) key() []byte {
	if n.isV1() {
		return be.AppendUint64([]byte{v1BlockPrefix}, n.ID)
	}
	return be.AppendUint64(seqKey(n.Seq), n.ID)
}

func (n Name) dataKey() []byte { return append(n.key(), 0) }

// at returns the block n, whose leaf is at the given page.
func (n Name) at(pageID uint64) Block {
	if n.isV1() {
		return Block{n, int64(pageID)*PageSize + v1LeadSize}
	}
	return Block{n, int64(pageID)*PageSize + leadSize}
}

func (b Block) pageID() uint64 { return uint64(b.Offset / PageSize) }

// lead returns what bbolt has written before b: a leaf's header, its elements, and all keys and values but the data.
func (b Block) lead() []byte {
	appendElement := func(lead []byte, position, keySize, valueSize int) []byte {
		for _, field := range [...]int{0, position, keySize, valueSize} {
			lead = ne.AppendUint32(lead, uint32(field))
		}
		return lead
	}
	lead := make([]byte, 0, leadSize)
	if b.isV1() {
		lead = appendPageHeader(lead, b.pageID(), leafPage, 1, blockPages)
		lead = appendElement(lead, elementSize, len(v1DataKey), V1BlockSize)
		return append(lead, v1DataKey...)
	}
	lead = appendPageHeader(lead, b.pageID(), leafPage, 2, blockPages)
	lead = appendElement(lead, 2*elementSize, nameSize, len(blockMagic))
	lead = appendElement(lead, elementSize+nameSize+len(blockMagic), nameSize+1, BlockSize)
	lead = append(lead, b.key()...)
	lead = append(lead, blockMagic...)
	return append(lead, b.dataKey()...)
}

// names describes the set of blocks in a file. bbolt's pages have no checksums, so this is what shows
// that a page of the tree has lost a block, or is from another time.
type names struct {
	next   uint64 // the Seq of the next block
	digest uint64 // the sum of the hashes of the blocks' names
}

func (n names) encode() []byte { return be.AppendUint64(be.AppendUint64(nil, n.next), n.digest) }

func (n Name) hash() uint64 {
	var b [nameSize]byte
	be.PutUint64(b[:], n.Seq)
	be.PutUint64(b[8:], n.ID)
	return xxhash.Sum64(b[:])
}

// IsOurs reports whether a file, however damaged, has one of our keys where bbolt would put it, or nothing but zeros.
func IsOurs(path string) (bool, error) {
	f, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer f.Close()
	p, zeros := make(page, PageSize), make([]byte, PageSize)
	blank := true
	for {
		n, err := io.ReadFull(f, p)
		clear(p[n:])
		hasBucket := bytes.HasPrefix(p[pageHeaderSize+elementSize:], []byte(topBucket))
		hasBlock := bytes.HasPrefix(p[pageHeaderSize+2*elementSize+nameSize:], []byte(blockMagic))
		if p.isLeaf() && (hasBucket || hasBlock) {
			return true, nil
		}
		blank = blank && bytes.Equal(p, zeros)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return blank, nil
		}
		if err != nil {
			return false, err
		}
	}
}
