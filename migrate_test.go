package readthrough_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"

	rt "github.com/readthrough/readthrough"
)

// testdata/v1-churned.zip was written in format version 1, with a capacity of 12 MiB. Each key was set to version 1.
// Then a third of the keys were deleted, and a third set to version 2.
const (
	churnedFixture = "v1-churned.zip"
	churnedKeys    = 240
	churnedHeld    = 160
)

var churnedOptions = rt.Options{WarmBytes: 12 * miB, AsyncInvalidation: true}

// churnedValue is mostly zeros, so that the fixture is small.
func churnedValue(i, version int) []byte {
	value := make([]byte, []int{0, 200, 5000, 70000, 150000}[i%5])
	for at := 0; at < len(value); at += 4000 {
		copy(value[at:], fmt.Sprint(i, " ", version, " ", at))
	}
	return value
}

// countChurned returns how many of the fixture's entries c has, and requires that it has nothing else under those keys.
func countChurned(t *testing.T, c *rt.Cache) (held int) {
	t.Helper()
	for i := range churnedKeys {
		r, err := c.Peek(keyOf(i))
		if errors.Is(err, rt.ErrNotFound) {
			continue
		}
		must(t, err)
		version := []int{0, 2, 1}[i%3]
		if version == 0 || !bytes.Equal(r.Value, churnedValue(i, version)) {
			t.Fatalf("key %d has a value that it should not have", i)
		}
		held++
	}
	return held
}

func wantChurnedWhole(t *testing.T, dir string) {
	t.Helper()
	c := mustOpen(t, dir, nil, churnedOptions)
	wantEqual(t, "held", countChurned(t, c), churnedHeld)
	wantEqual(t, "corruptions", c.Stats().Corruptions, 0)
	mustClose(t, c, dir)
}

// addFreeSpace leaves a file of version 1 as a large purge would: with a long freelist.
func addFreeSpace(t *testing.T, dir string, size int) {
	db, err := bolt.Open(filepath.Join(dir, dataFile), 0, &bolt.Options{NoSync: true})
	must(t, err)
	name := []byte("purged")
	must(t, db.Update(func(tx *bolt.Tx) error {
		b, err := tx.CreateBucket(name)
		return errors.Join(err, b.Put(name, make([]byte, size)))
	}))
	must(t, db.Update(func(tx *bolt.Tx) error { return tx.DeleteBucket(name) }))
	must(t, db.Close())
}

// openAndCrashAtEachStep opens and closes dir, and returns what a kill -9 before each file operation would have left.
func openAndCrashAtEachStep(t *testing.T, dir string, opts rt.Options) (crashes []string) {
	mustClose(t, mustOpen(t, dir, nil, opts, rt.Seams{Fault: func(op string) error {
		if op != "mkdir" && op != "lock" && op != "read" && op != "open" { // these change nothing here
			crashes = append(crashes, crashCopy(t, dir))
		}
		return nil
	}}), dir)
	return crashes
}

func TestMigrationSurvivesACrashAtEveryStep(t *testing.T) {
	dir := unpackFixture(t, churnedFixture)
	for _, crashed := range openAndCrashAtEachStep(t, dir, churnedOptions) {
		wantChurnedWhole(t, crashed)
	}
	wantChurnedWhole(t, dir)
}

func TestVersion1WithMuchFreeSpaceIsRewritten(t *testing.T) {
	dir := unpackFixture(t, churnedFixture)
	addFreeSpace(t, dir, 65*miB)
	opts := rt.Options{WarmBytes: 100 * miB}

	// The first try fails as a full disk would make it.
	c := mustOpen(t, crashCopy(t, dir), nil, opts, rt.Seams{Fault: func(op string) error {
		if op == "rename" {
			return errDisk
		}
		return nil
	}})
	wantEqual(t, "held after a failed rewrite", countChurned(t, c), churnedHeld)
	must(t, c.Close())

	mustClose(t, mustOpen(t, dir, nil, opts), dir)
	if size := dirSize(t, dir); size > 16*miB {
		t.Errorf("the directory has %d bytes", size)
	}
	wantChurnedWhole(t, dir)
}

func TestMigrationOnAFullDiskLosesNothing(t *testing.T) {
	dir, fill := smallDisk(t)
	must(t, os.CopyFS(dir, os.DirFS(unpackFixture(t, churnedFixture))))
	free := fill()
	for _, capacity := range []int64{12 * miB, 12 * miB, 7500 * kiB} { // the last makes Open try to shrink the file
		c := mustOpen(t, dir, nil, rt.Options{WarmBytes: capacity})
		wantEqual(t, "held", countChurned(t, c), churnedHeld)
		_ = c.Close() // it may not find room to save the order
	}
	free()
	wantChurnedWhole(t, dir)
}

func TestBlocksOfVersion1AreCleanedAndRemoved(t *testing.T) {
	dir := unpackFixture(t, churnedFixture)
	for range 2 {
		c := mustOpen(t, dir, nil, churnedOptions, rt.Seams{Tight: true})
		for i := range 200 { // an entry that stays in each block, so that the file reaches its limit
			setAsNew(t, c, keyOf(1000+i), 15000)
			setAsNew(t, c, []byte("filler"), 45000)
		}
		must(t, c.Sync(bg))
		wantEqual(t, "the cleaner has run", c.Moved() > 0, true)
		wantEqual(t, "held", countChurned(t, c), churnedHeld)
		mustClose(t, c, dir)
	}
	wantChurnedWhole(t, dir)

	c := mustOpen(t, dir, nil, churnedOptions)
	must(t, c.DeletePrefix(bg, []byte("key-")))
	mustClose(t, c, dir)
	wantEqual(t, "items after a purge", mustOpen(t, dir, nil, churnedOptions).Stats().NumItems, 1)
}

func TestDamageToVersion1CostsOnlyWhatItTouches(t *testing.T) {
	for name, test := range map[string]struct {
		damage           func(data []byte)
		minHeld, maxHeld int
	}{
		"the heads of four blocks": {func(data []byte) { zeroHeads(blocksOf(data, fillsKind)[20:24]) }, churnedHeld - 10, churnedHeld - 1},
		"the deaths":               {func(data []byte) { zeroHeads(blocksOf(data, deathsKind)) }, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			dir := unpackFixture(t, churnedFixture)
			path := filepath.Join(dir, dataFile)
			data, err := os.ReadFile(path)
			must(t, err)
			test.damage(data)
			must(t, os.WriteFile(path, data, 0o600))
			c := mustOpen(t, dir, nil, churnedOptions)
			held := countChurned(t, c)
			if held < test.minHeld || held > test.maxHeld || c.Stats().Corruptions == 0 {
				t.Errorf("%d entries are held, with %d corruptions", held, c.Stats().Corruptions)
			}
			mustClose(t, c, dir)
		})
	}
}

func TestOpenExistingMigratesOnlyWhenItChangesSomething(t *testing.T) {
	dir := unpackFixture(t, churnedFixture)
	readData := func() []byte {
		data, err := os.ReadFile(filepath.Join(dir, dataFile))
		must(t, err)
		return data
	}
	before := readData()
	c, err := rt.OpenExisting(dir)
	must(t, err)
	wantEqual(t, "held", countChurned(t, c), churnedHeld)
	wantEqual(t, "capacity", c.Stats().Capacity, 12*miB)
	must(t, c.Close())
	wantEqual(t, "the file is unchanged", bytes.Equal(before, readData()), true)

	c, err = rt.OpenExisting(dir)
	must(t, err)
	must(t, c.Delete(bg, keyOf(1)))
	mustClose(t, c, dir)
	wantEqual(t, "held after a delete", countChurned(t, mustOpen(t, dir, nil, churnedOptions)), churnedHeld-1)
}
