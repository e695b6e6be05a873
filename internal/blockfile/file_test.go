package blockfile

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/readthrough/readthrough/internal/osfile"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noSync(opts *bolt.Options) {
	opts.NoSync = true
	opts.NoGrowSync = true
}

// A testFile is a File with a record of what it should hold. Each block is filled with the low byte of its ID.
type testFile struct {
	*File
	t      *testing.T
	held   map[Name]Block
	lastID uint64
}

func newTestFile(t *testing.T, fault func(string) error) *testFile {
	path := filepath.Join(t.TempDir(), "file")
	f, err := Create(path, osfile.AccessOf(path), Options{Fault: fault, changeBolt: noSync})
	must(t, err)
	file := &testFile{File: f, t: t, held: map[Name]Block{}}
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func (f *testFile) blocks() []Block {
	return slices.SortedFunc(maps.Values(f.held), func(a, b Block) int { return cmp.Compare(a.Seq, b.Seq) })
}

func (f *testFile) commit(add int, remove []Block) ([]Block, error) {
	c := Change{State: []byte("state")}
	for range add {
		f.lastID++
		c.Add = append(c.Add, NewBlock{f.lastID, bytes.Repeat([]byte{byte(f.lastID)}, BlockSize)})
	}
	for _, b := range remove {
		c.Remove = append(c.Remove, b.Name)
	}
	added, err := f.Commit(c)
	if err != nil {
		return nil, err
	}
	for _, b := range remove {
		delete(f.held, b.Name)
	}
	for _, b := range added {
		f.held[b.Name] = b
	}
	return added, nil
}

// reopen requires that Open finds each block where its commit had put it, and that bbolt finds the file sound.
func (f *testFile) reopen() *Contents {
	t := f.t
	t.Helper()
	must(t, f.Close())
	reopened, contents, err := Open(f.path, f.opts, func([]byte) error { return nil })
	must(t, err)
	f.File = reopened
	if !slices.Equal(contents.Blocks, f.blocks()) {
		t.Fatalf("Open found %d blocks, which are not the %d that were committed", len(contents.Blocks), len(f.held))
	}
	f.Map(1 << 30)
	data := make([]byte, BlockSize)
	for _, b := range contents.Blocks {
		must(t, f.Read(new(Residency), b.Offset, 0, data, nil))
		if bytes.Count(data, []byte{byte(b.ID)}) != BlockSize {
			t.Fatalf("block %d has other bytes", b.ID)
		}
	}
	must(t, f.Prepare())
	must(t, f.db.View(func(tx *bolt.Tx) (err error) {
		for fault := range tx.Check() {
			err = errors.Join(err, fault)
		}
		return err
	}))
	return contents
}

func TestBlocksStayInPlaceWhileOthersComeAndGo(t *testing.T) {
	f, rng := newTestFile(t, nil), rand.New(rand.NewPCG(1, 1))
	for round := range 60 {
		blocks := f.blocks()
		rng.Shuffle(len(blocks), func(i, j int) { blocks[i], blocks[j] = blocks[j], blocks[i] })
		remove := min(len(blocks), rng.IntN(20))
		if round%20 == 19 { // the tree shrinks to nothing, or nearly
			remove = len(blocks) - round/40
		}
		_, err := f.commit(rng.IntN(3)*rng.IntN(50), blocks[:remove])
		must(t, err)
		if round%10 == 9 && f.reopen().FreelistDamage != nil {
			t.Fatal("the freelist does not match the tree")
		}
	}
}

func TestBlocksOfOneCommitAreNeighbours(t *testing.T) {
	f := newTestFile(t, nil)
	for range 2 { // at the end of the file, and then in the room of the first
		added, err := f.commit(20, nil)
		must(t, err)
		for i := 1; i < len(added); i++ {
			if added[i].Offset != added[i-1].Offset+BlockSpan {
				t.Fatalf("block %d is not right behind the one before", i)
			}
		}
		_, err = f.commit(0, added)
		must(t, err)
	}
}

func TestFreeBlocksFitWithoutGrowth(t *testing.T) {
	f := newTestFile(t, nil)
	added, err := f.commit(60, nil)
	must(t, err)
	_, err = f.commit(0, slices.DeleteFunc(added, func(b Block) bool { return b.ID%3 == 0 }))
	must(t, err)
	free, pages := f.FreeBlocks(), f.meta.pages
	_, err = f.commit(free, nil)
	must(t, err)
	if free < 36 || f.meta.pages != pages {
		t.Errorf("%d blocks were free after 40 were removed, and the file went from %d pages to %d", free, pages, f.meta.pages)
	}
}

func TestFailedCommitIsUndone(t *testing.T) {
	errSync := errors.New("the sync has failed")
	var failing []string
	f := newTestFile(t, func(op string) error {
		if slices.Contains(failing, op) {
			return errSync
		}
		return nil
	})
	first, err := f.commit(3, nil)
	must(t, err)
	for _, ops := range [][]string{{"committed"}, {"committed", "sync"}, {"commit", "open"}} {
		failing = ops
		for range 2 {
			if _, err := f.commit(2, first[:1]); !errors.Is(err, errSync) {
				t.Fatalf("with %v failing: error %v", ops, err)
			}
		}
		failing = nil
		_, err = f.commit(1, nil)
		must(t, err)
		f.reopen()
	}
}

func TestDamagedFreelistIsRepairedInPlace(t *testing.T) {
	f := newTestFile(t, nil)
	added, err := f.commit(100, nil)
	must(t, err)
	_, err = f.commit(0, added[10:]) // the list now takes several pages
	must(t, err)
	_, err = f.os.WriteAt(make([]byte, PageSize), int64(f.meta.freelist)*PageSize)
	must(t, err)
	if f.reopen().FreelistDamage == nil {
		t.Fatal("the damage went unnoticed")
	}
	if err := f.reopen().FreelistDamage; err != nil || f.FreeBlocks() < 80 {
		t.Errorf("after the repair %d blocks are free, with the error %v", f.FreeBlocks(), err)
	}
}

func TestProbeRefusesAnotherLayout(t *testing.T) {
	path := filepath.Join(t.TempDir(), "probe")
	must(t, Probe(path))
	for name, change := range map[string]func(*bolt.Options){
		"other pages": func(opts *bolt.Options) { opts.PageSize = 2 * PageSize },
		"no freelist": func(opts *bolt.Options) { opts.NoFreelistSync = true },
	} {
		err := probe(path, change)
		if err == nil || !strings.Contains(err.Error(), "go.etcd.io/bbolt") || errors.Is(err, ErrDamaged) {
			t.Errorf("%s: error %v", name, err)
		}
	}
	if _, err := os.Stat(path); err == nil {
		t.Error("the scratch file is still there")
	}
}
