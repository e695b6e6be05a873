// Package blockfile keeps blocks of one size in a bbolt database, and reads them straight from its pages.
//
// bbolt writes a page again whenever anything on it changes. So each block is a leaf of its own, which is written
// once and stays in place until the block is removed. A reader then needs only an offset, and no transaction.
//
// This is the only package that knows how bbolt lays out a file. Probe checks what it assumes, and docs/format.md
// describes the result. What a block holds is the caller's business.
package blockfile

import (
	"errors"
	"fmt"
	"math"
	"os"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	// PageSize is the size of bbolt's pages in these files, on every system.
	PageSize = 4096

	// BlockSpan is how much of the file a block takes.
	BlockSpan = blockPages * PageSize

	// BlockSize is the length of a block. The rest of its span is bbolt's.
	BlockSize = BlockSpan - leadSize

	// V1BlockSize is the length of a block that format version 1 wrote.
	V1BlockSize = BlockSpan - v1LeadSize

	// V1Seq is the Seq of every block that format version 1 wrote.
	V1Seq = math.MaxUint64
)

var (
	// ErrDamaged means that a file is not as it was written.
	ErrDamaged = errors.New("damaged")

	// ErrRemoved means that the path of an open file now leads to another file, or to none.
	ErrRemoved = errors.New("the data file has been removed or replaced")

	// ErrInUse means that another program has the database open through bbolt.
	ErrInUse = bolterrors.ErrTimeout
)

func damaged(format string, number uint64) error {
	return fmt.Errorf("%w: "+format, ErrDamaged, number)
}

// A Name identifies a block in a file.
type Name struct {
	Seq uint64 // counts the blocks that were added, from 1
	ID  uint64 // the caller's
}

// A Block is a block that is in a file.
type Block struct {
	Name
	Offset int64 // of its first byte
}

// Options say how a file is opened.
type Options struct {
	ReadOnly bool

	// Fault is for tests. It is called before each file operation, which fails with its error.
	Fault func(op string) error

	changeBolt func(*bolt.Options)
}

// A File is an open database of blocks.
//
// Any number of goroutines may call the methods that read a block. The others belong to one goroutine at a time,
// and no read may be under way at Close. A block's pages are used again after it has been removed, so a reader has to
// check afterwards that its block was not.
//
// bbolt has the file only while the last commit is known to be on the disk: from Prepare until a commit fails.
type File struct {
	reader
	opts Options
	path string
	db   *bolt.DB // nil while bbolt does not have the file

	// These describe the last commit that succeeded.
	meta       meta
	topRoot    uint64 // the root pages of the two buckets, or 0 for one that has no page of its own
	dataRoot   uint64
	names      names
	freeBlocks int

	repairedFreelist page // to be written by Prepare
	failed           bool // a commit or Prepare has failed since Open
	panicked         bool // db may hold its locks for ever
}

// Contents is what Open found in a file.
type Contents struct {
	Blocks    []Block
	Bytes     int64 // the pages that are in use or free
	FreeBytes int64

	// FreelistDamage says what was wrong with the list of free pages, if anything was. Prepare writes a new list.
	FreelistDamage error
}

// Open checks every page of a file that bbolt could follow, but for the blocks' own. It changes nothing.
//
// It calls readState with the state of the last commit before it looks at the blocks, and returns any error from that.
func Open(path string, opts Options, readState func([]byte) error) (*File, *Contents, error) {
	f := &File{opts: opts, path: path}
	flags := os.O_RDWR
	if opts.ReadOnly {
		flags = os.O_RDONLY
	}
	err := f.do("read", func() (err error) {
		f.os, err = os.OpenFile(path, flags, 0)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	f.startReading()
	contents, err := f.check(readState)
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	return f, contents, nil
}

// Create makes a file that must not exist yet. Open accepts it after its first commit.
func Create(path string, access osfile.Access, opts Options) (*File, error) {
	f := &File{opts: opts, path: path, names: names{next: 1}}
	var err error
	f.os, err = access.Create(path, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	f.startReading()
	err = f.openBolt()
	if err == nil {
		f.meta, err = f.readMeta()
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// do runs a file operation, unless a test makes it fail.
func (f *File) do(op string, run func() error) error {
	if f.opts.Fault != nil {
		if err := f.opts.Fault(op); err != nil {
			return err
		}
	}
	return run()
}

// Map maps the file for reading, up to the size that it may grow to, where the system allows it.
// It is optional, and comes before the first read.
func (f *File) Map(size int64) {
	if !f.opts.ReadOnly { // Linux tells which pages are in memory only to those who may write the file
		f.mapping = mapFile(f.os, size)
	}
}

// Size returns the length of the file, or 0 if that cannot be had.
func (f *File) Size() int64 {
	info, err := f.os.Stat()
	if err != nil {
		return 0
	}
	return info.Size()
}

// FreeBlocks returns how many blocks the next commit can add without making the file longer.
func (f *File) FreeBlocks() int { return f.freeBlocks }

// Close releases the file.
func (f *File) Close() error {
	if f.panicked {
		// Give back the space, which bbolt's mapping would hold if its Close hung.
		_ = f.os.Truncate(0)
		go f.db.Close()
		return f.stopReading()
	}
	return errors.Join(f.closeBolt(), f.stopReading())
}
