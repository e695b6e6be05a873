package readthrough_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	bolt "go.etcd.io/bbolt"

	rt "github.com/readthrough/readthrough"
)

const (
	pageSize   = 4096
	damageKeys = 400
)

var ne = binary.NativeEndian

// A specimen is a directory's files at two moments. In between, a third of the keys were deleted and a third set to version 2.
type specimen struct {
	old, now, lock []byte
	pages          map[string]int // the first page of each type that is in use
}

func makeSpecimen(t *testing.T, valueSize int) *specimen {
	dir, opts := t.TempDir(), rt.Options{AsyncInvalidation: true}
	read := func(name string) []byte {
		b, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		return b
	}
	s := &specimen{pages: map[string]int{}}
	c := mustOpen(t, dir, nil, opts)
	setRange(t, c, 0, damageKeys, valueSize)
	mustClose(t, c, dir)
	s.old = read(dataFile)
	c = mustOpen(t, dir, nil, opts)
	for i := 0; i+1 < damageKeys; i += 3 {
		must(t, c.Delete(bg, keyOf(i)))
		setVersion(t, c, keyOf(i+1), 2, valueSize)
	}
	mustClose(t, c, dir)
	s.now, s.lock = read(dataFile), read(lockFile)

	db, err := bolt.Open(filepath.Join(dir, dataFile), 0, &bolt.Options{ReadOnly: true, PreLoadFreelist: true})
	must(t, err)
	defer db.Close()
	must(t, db.View(func(tx *bolt.Tx) error {
		s.now = s.now[:tx.Size()]
		s.pages["newest meta"], s.pages["top"] = tx.ID()%2, int(tx.Bucket([]byte("readthrough")).Root())
		for id := 2; id*pageSize < len(s.now); id++ {
			info, err := tx.Page(id)
			if err != nil {
				return err
			}
			if info.Type != "free" {
				s.pages[fmt.Sprint(info.Type, info.OverflowCount)] = id
				id += info.OverflowCount
			}
		}
		return nil
	}))
	return s
}

func pageAt(b []byte, id int) []byte { return b[id*pageSize:][:pageSize] }

// The kinds of block, as docs/format.md numbers them.
const (
	fillsKind   = 0
	deathsKind  = 2
	orderKind   = 3
	summaryKind = 5
)

// blocksOf returns the blocks of a kind in a data file, each from its first page to the end of the file.
// Those that bbolt has freed are among them.
func blocksOf(data []byte, kind uint64) [][]byte {
	var blocks [][]byte
	for id := range len(data) / pageSize {
		p := pageAt(data, id)
		isV2 := string(p[64:79]) == "readthrough:blk" && binary.BigEndian.Uint64(p[56:])>>46 == kind
		isV1 := string(p[32:48]) == "readthrough:data" && binary.LittleEndian.Uint64(p[56:])>>46 == kind
		if isV1 || isV2 {
			blocks = append(blocks, data[id*pageSize:])
		}
	}
	return blocks
}

// zeroHeads zeroes the first page of each block.
func zeroHeads(blocks [][]byte) {
	for _, b := range blocks {
		clear(b[:pageSize])
	}
}

// openDamaged opens the given data file, and requires that it serves nothing wrong and then works as usual.
// It returns how many keys were held, and how many corruptions were counted.
func (s *specimen) openDamaged(t *testing.T, data, lock []byte) (held int, corruptions int64) {
	t.Helper()
	dir, log := t.TempDir(), &logBook{}
	must(t, os.WriteFile(filepath.Join(dir, dataFile), data, 0o600))
	must(t, os.WriteFile(filepath.Join(dir, lockFile), lock, 0o600))
	c := mustOpen(t, dir, nil, rt.Options{Logger: log.logger()})
	for i := range damageKeys - 1 {
		if value, err := c.Get(bg, keyOf(i)); err == nil {
			held++
			wantEqual(t, fmt.Sprint("version of key ", i), versionOf(keyOf(i), value), []int{0, 2, 1}[i%3])
		}
	}
	corruptions = c.Stats().Corruptions
	wantEqual(t, "times logged", log.count("msg=\"readthrough: the disk tier is damaged")+log.count("dropped a damaged"), int(min(corruptions, 1)))

	setVersion(t, c, keyOf(0), 3, 20)
	must(t, c.Close())
	c = mustOpen(t, dir, nil, rt.Options{})
	wantVersion(t, c, keyOf(0), 3)
	wantEqual(t, "held the next time", countHeld(c, 1, damageKeys-1), held)

	// Once the damaged blocks have been dropped, bbolt must find the file sound.
	must(t, c.DeletePrefix(bg, []byte("key-")))
	setVersion(t, c, keyOf(0), 4, 64*kiB)
	wantEqual(t, "corruptions the next time", c.Stats().Corruptions, 0)
	mustClose(t, c, dir)
	must(t, os.RemoveAll(dir))
	return held, corruptions
}

const allHeld = 266 // of a specimen's keys

func inPlace(damage func(b []byte)) func([]byte) []byte {
	return func(b []byte) []byte {
		damage(b)
		return b
	}
}

func TestDamageThatMayHideADeleteStartsEmpty(t *testing.T) {
	s := makeSpecimen(t, 16*kiB) // enough blocks for a branch page
	block, leaf, branch := s.pages["leaf15"], s.pages["top"], s.pages["branch0"]
	if block == 0 || leaf == 0 || branch == 0 {
		t.Fatalf("the specimen lacks a type of page: %v", s.pages)
	}
	for name, damage := range map[string]func([]byte) []byte{
		"no bytes":           func(b []byte) []byte { return nil },
		"all zeros":          inPlace(func(b []byte) { clear(b) }),
		"cut in a page":      func(b []byte) []byte { return b[:100] },
		"cut at the deaths":  func(b []byte) []byte { return b[:len(b)-len(blocksOf(b, deathsKind)[0])] },
		"an older copy":      func([]byte) []byte { return s.old },
		"newest meta bad":    inPlace(func(b []byte) { pageAt(b, s.pages["newest meta"])[40]++ }),
		"older meta bad":     inPlace(func(b []byte) { pageAt(b, 1-s.pages["newest meta"])[40]++ }),
		"both metas bad":     inPlace(func(b []byte) { clear(b[:2*pageSize]) }),
		"older metas":        inPlace(func(b []byte) { copy(b, s.old[:2*pageSize]) }),
		"zeroed leaf":        inPlace(func(b []byte) { clear(pageAt(b, leaf)) }),
		"zeroed branch":      inPlace(func(b []byte) { clear(pageAt(b, branch)) }),
		"zeroed deaths":      inPlace(func(b []byte) { zeroHeads(blocksOf(b, deathsKind)) }),
		"wild offset":        inPlace(func(b []byte) { ne.PutUint32(pageAt(b, leaf)[20:], 1<<31) }),
		"huge overflow":      inPlace(func(b []byte) { ne.PutUint32(pageAt(b, leaf)[12:], 1<<32-1) }),
		"branch to itself":   inPlace(func(b []byte) { ne.PutUint64(pageAt(b, branch)[24:], uint64(branch)) }),
		"branch loses a leg": inPlace(func(b []byte) { pageAt(b, branch)[10]-- }),
		"the deaths from before the deletes": inPlace(func(b []byte) { // sound in itself, as in a mix of two copies
			for _, p := range blocksOf(b, deathsKind) {
				header := p[96:]
				binary.LittleEndian.PutUint16(header[16:], 20)
				binary.LittleEndian.PutUint64(header, xxhash.Sum64(header[8:20]))
			}
		}),
		"swapped pages": inPlace(func(b []byte) {
			p := slices.Clone(pageAt(b, leaf))
			copy(pageAt(b, leaf), pageAt(b, block))
			copy(pageAt(b, block), p)
		}),
	} {
		t.Run(name, func(t *testing.T) {
			held, corruptions := s.openDamaged(t, damage(slices.Clone(s.now)), s.lock)
			wantEqual(t, "held and corruptions", [2]int64{int64(held), corruptions}, [2]int64{0, 1})
		})
	}
}

func TestOtherDamageCostsOnlyWhatItTouches(t *testing.T) {
	s := makeSpecimen(t, 16*kiB)
	freelist := s.pages["freelist0"]
	valueAt := bytes.Index(s.now, valueOf(keyOf(2), 1, 16*kiB)[:32])
	block := 0 // the page at which the block of that value begins
	for _, b := range blocksOf(s.now, fillsKind) {
		if start := len(s.now) - len(b); start < valueAt {
			block = start / pageSize
		}
	}
	for name, test := range map[string]struct {
		damage   func([]byte) []byte
		maxLost  int
		unharmed bool // nothing that is ever read has changed
	}{
		"a bit of a value":  {damage: inPlace(func(b []byte) { b[valueAt+20] ^= 1 }), maxLost: 1},
		"a key":             {damage: inPlace(func(b []byte) { b[valueAt-10] ^= 1 }), maxLost: 1},
		"a whole block":     {damage: inPlace(func(b []byte) { clear(b[block*pageSize:][:16*pageSize]) }), maxLost: 5},
		"a block's lead":    {damage: inPlace(func(b []byte) { clear(pageAt(b, block)[:96]) }), unharmed: true},
		"a block's length":  {damage: inPlace(func(b []byte) { ne.PutUint32(pageAt(b, block)[12:], 1<<30) }), unharmed: true},
		"the summaries":     {damage: inPlace(func(b []byte) { zeroHeads(blocksOf(b, summaryKind)) })},
		"the order":         {damage: inPlace(func(b []byte) { zeroHeads(blocksOf(b, orderKind)) })},
		"zeroed freelist":   {damage: inPlace(func(b []byte) { clear(pageAt(b, freelist)) })},
		"freelist too long": {damage: inPlace(func(b []byte) { copy(pageAt(b, freelist)[10:], "\xFF\xFF\x00\x00\x00\x00\xFF\xFF\xFF\xFF\xFF") })},
		"used page is free": {damage: inPlace(func(b []byte) { ne.PutUint64(pageAt(b, freelist)[16:], uint64(block)) })},
		"a block and its listing": {maxLost: 5, damage: inPlace(func(b []byte) {
			zeroHeads(blocksOf(b, summaryKind))
			clear(pageAt(b, block))
		})},
	} {
		t.Run(name, func(t *testing.T) {
			held, corruptions := s.openDamaged(t, test.damage(slices.Clone(s.now)), nil)
			lost := allHeld - held
			if lost > test.maxLost || lost < min(test.maxLost, 1) || test.unharmed != (corruptions == 0) {
				t.Errorf("%d keys are lost, with %d corruptions", lost, corruptions)
			}
		})
	}
}

func TestRandomDamageServesNothingWrong(t *testing.T) {
	t.Parallel()
	s := makeSpecimen(t, 200)
	pages, rng := len(s.now)/pageSize, rand.New(rand.NewPCG(1, 2))
	outcomes := map[[2]bool]int{}
	for id := range pages {
		b := slices.Clone(s.now)
		switch p := pageAt(b, id); rng.IntN(6) {
		case 0:
			clear(p)
		case 1:
			for i := range p {
				p[i] = byte(rng.Uint32())
			}
		case 2:
			p[rng.IntN(128)] ^= 1 << rng.IntN(8)
		case 3:
			copy(p, pageAt(s.now, rng.IntN(pages)))
		case 4:
			copy(b[id*pageSize:], s.old[min(id*pageSize, len(s.old)):])
		case 5:
			b = b[:id*pageSize+rng.IntN(pageSize)]
		}
		held, corruptions := s.openDamaged(t, b, s.lock)
		if held < allHeld && corruptions == 0 {
			t.Fatalf("page %d: only %d keys held, and no corruption counted", id, held)
		}
		outcomes[[2]bool{held > 0, corruptions > 0}]++
	}
	wantEqual(t, "kinds of outcome: harmless, some values lost, all lost", len(outcomes), 3)
}

// The cleaner meets this damage, since nothing reads the entries.
func TestCleanerDropsOnlyTheDamagedEntries(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{WarmBytes: miB, AsyncInvalidation: true}, rt.Seams{Tight: true})
	fill := func(from, to int) { // a few survivors in each block
		for i := from; i < to; i++ {
			setVersion(t, c, keyOf(i), 1, 20)
			setAsNew(t, c, []byte("filler"), 10000)
		}
		must(t, c.Sync(bg))
	}
	fill(0, 50)
	f, err := os.OpenFile(filepath.Join(dir, dataFile), os.O_RDWR, 0)
	must(t, err)
	data, err := io.ReadAll(f)
	must(t, err)
	for at := range data {
		if bytes.HasPrefix(data[at:], keyOf(8)) && bytes.Contains(data[at:][:80], valueOf(keyOf(8), 1, 20)) {
			_, err = f.WriteAt(make([]byte, 12), int64(at-12)) // the lengths, so that no later entry can be found either
			must(t, err)
		}
	}
	must(t, f.Close())
	c.DropHot()
	fill(50, 600)
	s := c.Stats()
	wantEqual(t, "corruptions and items", [2]int64{s.Corruptions, s.NumItems}, [2]int64{1, 600})
	wantEqual(t, "held", countHeld(c, 0, 600), 599)
	mustClose(t, c, dir)
}

func TestDamageWhileOpenCostsOnlyHits(t *testing.T) {
	for name, damage := range map[string]func(f *os.File) error{
		"truncated": func(f *os.File) error { return f.Truncate(0) },
		"zeroed": func(f *os.File) error {
			_, err := f.WriteAt(make([]byte, 2*miB), 2*pageSize)
			return err
		},
	} {
		for _, seams := range []rt.Seams{{}, {NoMap: true}} {
			t.Run(name, func(t *testing.T) {
				dir, removed := t.TempDir(), &removalLog{}
				c := mustOpen(t, dir, &origin{size: 1000}, rt.Options{OnRemove: removed.add}, seams)
				read := func() {
					for i := range 1000 {
						wantVersion(t, c, keyOf(i), 0)
					}
				}
				read()
				must(t, c.Sync(bg))
				f, err := os.OpenFile(filepath.Join(dir, dataFile), os.O_RDWR, 0)
				must(t, err)
				must(t, errors.Join(damage(f), f.Close()))
				c.DropHot()
				wantVersion(t, c, keyOf(0), 0)
				must(t, c.Sync(bg)) // bbolt meets the damage here
				read()
				mustClose(t, c, dir)
				if c.Stats().Corruptions < 2 || removed.reasons[rt.Damaged] != 1 {
					t.Errorf("%d corruptions, and removals %v", c.Stats().Corruptions, removed)
				}
				wantEqual(t, "held afterwards", countHeld(mustOpen(t, dir, nil, rt.Options{}), 0, 1000), 1000)
			})
		}
	}
}

func TestForeignFileIsNeverDeleted(t *testing.T) {
	other := filepath.Join(t.TempDir(), "other.db")
	db, err := bolt.Open(other, 0o600, nil)
	must(t, err)
	must(t, db.Update(func(tx *bolt.Tx) error {
		b, err := tx.CreateBucket([]byte("accounts"))
		return errors.Join(err, b.Put([]byte("note"), []byte("readthrough")))
	}))
	must(t, db.Close())
	otherBolt, err := os.ReadFile(other)
	must(t, err)

	for _, foreign := range [][]byte{[]byte("dear diary"), otherBolt} {
		dir := t.TempDir()
		path := filepath.Join(dir, dataFile)
		wantKept := func(path string) {
			t.Helper()
			b, err := os.ReadFile(path)
			must(t, err)
			wantEqual(t, "untouched", bytes.Equal(b, foreign), true)
		}
		must(t, os.WriteFile(path, foreign, 0o600))
		for range 2 {
			_, err := rt.Open(dir, nil, nil)
			wantErrText(t, err, "is not a readthrough file")
			wantKept(path)
		}

		// In a directory that has been a cache it may be our own file, wrecked. It must not stop every Open.
		must(t, os.Remove(path))
		mustClose(t, mustOpen(t, dir, nil, rt.Options{}), dir)
		must(t, os.WriteFile(path, foreign, 0o600))
		_, err := rt.OpenExisting(dir)
		wantErrText(t, err, "damaged")
		wantKept(path)
		mustClose(t, mustOpen(t, dir, nil, rt.Options{}), dir)
		aside, err := filepath.Glob(path + ".unknown-*")
		must(t, err)
		wantEqual(t, "files set aside", len(aside), 1)
		wantKept(aside[0])
	}
}

func TestNewerVersionIsRefusedAndLeftAlone(t *testing.T) {
	newer := append(binary.LittleEndian.AppendUint32(nil, 3), "whatever it needs"...)
	newer = binary.LittleEndian.AppendUint64(newer, xxhash.Sum64(newer))
	for _, name := range []string{dataFile, lockFile} {
		dir := t.TempDir()
		mustClose(t, mustOpen(t, dir, nil, rt.Options{}), dir)
		path := filepath.Join(dir, name)
		if name == lockFile {
			must(t, os.WriteFile(path, append([]byte("readthrough\n"), newer...), 0o600))
		} else {
			db, err := bolt.Open(path, 0, nil)
			must(t, err)
			must(t, db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("readthrough")).Put([]byte("about"), newer) }))
			must(t, db.Close())
		}
		before, err := os.ReadFile(path)
		must(t, err)
		_, err = rt.Open(dir, nil, nil)
		wantErrText(t, err, "format version 3")
		after, err := os.ReadFile(path)
		must(t, err)
		wantEqual(t, "untouched", bytes.Equal(before, after), true)
	}
}

func TestDamageMetInAScanKeepsTheAccounts(t *testing.T) {
	dir := t.TempDir()
	c := mustOpen(t, dir, nil, rt.Options{})
	setVersion(t, c, keyOf(1), 1, 16)
	must(t, c.Close())
	c = mustOpen(t, dir, nil, rt.Options{})
	path := filepath.Join(dir, dataFile)
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, func() error {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = f.WriteAt(bytes.ReplaceAll(data, keyOf(1), keyOf(2)), 0)
		return err
	}())
	must(t, c.DeletePrefix(bg, []byte("key-")))
	must(t, c.Sync(bg))
	wantEqual(t, "corruptions", c.Stats().Corruptions, 1)
	wantEqual(t, "NumItems", c.Stats().NumItems, 0)
}
