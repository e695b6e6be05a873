package blockfile

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/readthrough/readthrough/internal/osfile"
)

// Probe checks that the bbolt in this program lays out a file as this package assumes, since a user's build may select
// a newer one. It adds and removes blocks in a scratch file at path, which it then removes.
// If the disk does not let it find out, it returns nil: every commit checks its own blocks too.
// Once the check has passed, later calls only remove any file at path.
func Probe(path string) error {
	_ = os.Remove(path) // there may be none
	if layoutConfirmed.Load() {
		return nil
	}
	return probe(path, func(*bolt.Options) {})
}

var layoutConfirmed atomic.Bool

func probe(path string, changeBolt func(*bolt.Options)) error {
	defer os.Remove(path)
	err := tryLayout(path, Options{changeBolt: func(opts *bolt.Options) {
		opts.NoSync = true
		opts.NoGrowSync = true
		changeBolt(opts)
	}})
	if err == nil {
		layoutConfirmed.Store(true)
	}
	if errors.Is(err, ErrDamaged) {
		// The cause is only text here. No file of the user's is damaged.
		return fmt.Errorf("this program's version of go.etcd.io/bbolt does not lay out its pages as readthrough needs (%s); "+
			"build with the version in readthrough's go.mod", err.Error())
	}
	return nil
}

func tryLayout(path string, opts Options) error {
	newBlock := func(id uint64) NewBlock { return NewBlock{id, bytes.Repeat([]byte{byte(id)}, BlockSize)} }
	state := []byte("probe")
	f, err := Create(path, osfile.AccessOf(path), opts)
	if err != nil {
		return err
	}
	defer f.Close()
	first, err := f.Commit(Change{State: state, Add: []NewBlock{newBlock(1), newBlock(2), newBlock(3)}})
	if err != nil {
		return err
	}
	second, err := f.Commit(Change{State: state, Add: []NewBlock{newBlock(4)}, Remove: []Name{first[1].Name}})
	if err != nil {
		return err
	}

	// The neighbours of the removed block and of the new one must be where they were.
	contents, err := f.check(func([]byte) error { return nil })
	if err != nil {
		return err
	}
	if contents.FreelistDamage != nil {
		return contents.FreelistDamage
	}
	if !slices.Equal(contents.Blocks, []Block{first[0], first[2], second[0]}) {
		return fmt.Errorf("%w: a block has moved", ErrDamaged)
	}
	data := make([]byte, BlockSize)
	for _, b := range contents.Blocks {
		if err := f.readNow(data, b.Offset); err != nil {
			return err
		}
		if !bytes.Equal(data, newBlock(b.ID).Data) {
			return damaged("block %d has other bytes", b.ID)
		}
	}
	return nil
}
