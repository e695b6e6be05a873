package hot_test

import (
	"bytes"
	"compress/gzip"
	"flag"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough/hot"
)

var update = flag.Bool("update", false, "write the newest fixtures anew; only after a change of the formats")

// fixtureEntries are what the fixtures hold, among records that are overwritten, deleted and expired.
func fixtureEntries() map[string]hot.Entry {
	entries := map[string]hot.Entry{
		"empty":   {},
		"meta":    {Value: []byte("value"), Metadata: []byte("metadata")},
		"lasting": {Value: []byte("value"), TTL: 200 * 365 * 24 * time.Hour},
		"chunked": {Value: value(nil, 0, 60*kib), Metadata: []byte("metadata")},
	}
	for i := range 40 {
		entries[string(key(i))] = hot.Entry{Value: value(key(i), 1, 50)}
	}
	return entries
}

func fixturePath(kind string) string { return filepath.Join("testdata", kind+"-v1.gz") }

func writeFixtures(t *testing.T) {
	paths := map[string]string{"mapped-clock": tempPath(t), "snapshot-clock": tempPath(t)}
	c := open(t, hot.Config{MaxBytes: mib, Path: paths["mapped-clock"]})
	fill(t, c, 0, 60, 8*kib)
	for k, e := range fixtureEntries() {
		must(t, c.SetEntry([]byte(k), e))
	}
	for i := 40; i < 60; i++ {
		c.Delete(key(i))
	}
	must(t, c.SetEntry([]byte("expired"), hot.Entry{TTL: time.Second}))
	must(t, c.SaveToFile(paths["snapshot-clock"]))
	must(t, c.Close())
	for kind, path := range paths {
		var b bytes.Buffer
		w := gzip.NewWriter(&b)
		_, err := w.Write(readFile(t, path))
		must(t, err)
		must(t, w.Close())
		writeFile(t, fixturePath(kind), b.Bytes())
	}
}

func readFixture(t testing.TB, kind string) []byte {
	r, err := gzip.NewReader(bytes.NewReader(readFile(t, fixturePath(kind))))
	must(t, err)
	b, err := io.ReadAll(r)
	must(t, err)
	return b
}

// rightEntries returns how many entries c has, and fails unless each is the fixtures' last value of its key.
func rightEntries(t *testing.T, c *hot.Cache) (n int) {
	t.Helper()
	entries, meta := fixtureEntries(), make([]byte, 100)
	for k, v := range c.All() {
		_, metaLen, _ := c.Read(k, nil, meta)
		if e, ok := entries[string(k)]; !ok || !bytes.Equal(v, e.Value) || !bytes.Equal(meta[:metaLen], e.Metadata) {
			t.Fatalf("%q has %.40q, %q", k, v, meta[:metaLen])
		}
		n++
	}
	return n
}

func TestFilesOfVersion1StayReadable(t *testing.T) {
	if *update {
		synctest.Test(t, writeFixtures) // in the year 2000, so that no clock is behind theirs
		t.Skip("fixtures written")
	}
	// The files of the first release have no reading of the clock.
	for _, suffix := range []string{"", "-clock"} {
		mapped, snapshot := tempPath(t), tempPath(t)
		writeFile(t, mapped, readFixture(t, "mapped"+suffix))
		writeFile(t, snapshot, readFixture(t, "snapshot"+suffix))
		for _, c := range []*hot.Cache{open(t, hot.Config{MaxBytes: mib, Path: mapped}), load(t, snapshot, hot.Config{MaxBytes: mib})} {
			if n, st := rightEntries(t, c), c.Stats(); n != len(fixtureEntries()) || st.Corruptions != 0 {
				t.Errorf("fixtures %q: %d entries; %+v", suffix, n, st)
			}
		}
	}
}

// patch changes a file in place, as a failing disk would, whether or not it is mapped.
func patch(t *testing.T, path string, offset int, b ...byte) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer f.Close()
	_, err = f.WriteAt(b, int64(offset))
	must(t, err)
}

func TestDamagedRecordIsOneMissAndUncoversNothing(t *testing.T) {
	good := readFixture(t, "mapped")
	const before = 16 // a record's checksum, seal and header
	k := key(17)
	live := bytes.Index(good, slices.Concat(k, value(k, 1, 50))) - before
	dead := bytes.Index(good, slices.Concat(k, value(k, 0, 50))) - before
	cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
	for _, whileOpen := range []bool{false, true} {
		for _, at := range []int{0, 4, 8, 9, 10, 11, 13, 15, before, before + 30} {
			var c *hot.Cache
			if writeFile(t, cfg.Path, good); whileOpen {
				c = open(t, cfg)
			}
			patch(t, cfg.Path, live+at, good[live+at]^2)
			patch(t, cfg.Path, dead+8, good[dead+8]^2) // the flag that says so
			if !whileOpen {
				c = open(t, cfg)
			}
			wantMiss(t, c, k)
			if n, st := rightEntries(t, c), c.Stats(); n != len(fixtureEntries())-1 || st.Corruptions == 0 || st.Entries != int64(n) {
				t.Fatalf("byte %d, open: %v: %d entries; %+v", at, whileOpen, n, st)
			}
			must(t, c.Close())
		}
	}
}

// survivesDamage checks that a cache over a damaged fixture has no wrong entry, and goes on working.
func survivesDamage(t *testing.T, c *hot.Cache) {
	rightEntries(t, c)
	for i := range 70 {
		c.Get(nil, key(i))
		fill(t, c, 100+i, 101+i, 16*kib)
		wantValue(t, c, key(100+i), value(key(100+i), 0, 16*kib))
	}
	for i := range 70 {
		c.Delete(key(100 + i))
	}
	rightEntries(t, c)
	must(t, c.Close())
}

func TestDamagedPagesGiveNoWrongValue(t *testing.T) {
	const page = 4096
	good, path := readFixture(t, "mapped"), tempPath(t)
	for seed := range 24 {
		t.Logf("seed %d", seed)
		source := rand.NewChaCha8([32]byte{byte(seed)})
		rng, b := rand.New(source), slices.Clone(good)
		somePage := func() []byte { return b[page*(1+rng.IntN(len(b)/page-1)):][:page] }
		for range 40 {
			switch seed % 4 {
			case 0:
				clear(somePage())
			case 1:
				_, _ = source.Read(somePage())
			case 2:
				copy(somePage(), somePage())
			}
		}
		cfg := hot.Config{MaxBytes: mib << (seed / 4 % 2), Path: path, OnRemove: func([]byte, hot.RemoveReason) {}}
		if seed%4 == 3 {
			b = b[:[]int{12, 56, rng.IntN(len(b))}[seed%3]]
		} else if seed >= 16 && cfg.MaxBytes == mib {
			writeFile(t, path, good)
			c := open(t, cfg)
			patch(t, path, page, b[page:]...)
			survivesDamage(t, c)
			continue
		}
		writeFile(t, path, b)
		survivesDamage(t, open(t, cfg))
	}
}

// FuzzMappedFile changes the fixture at two places after its magic and version.
func FuzzMappedFile(f *testing.F) {
	good, path := readFixture(f, "mapped"), tempPath(f)
	f.Add(uint32(24), []byte{1}, uint32(0), []byte{})
	f.Add(uint32(4096), []byte{1, 0, 0, 0, 0, 0, 2}, uint32(4096+16), []byte{2})
	f.Add(uint32(4096+4), []byte{0xff, 0xff, 0xff, 0x7f}, uint32(4096+128*kib+17), bytes.Repeat([]byte{0xff}, 7))
	f.Fuzz(func(t *testing.T, at1 uint32, xor1 []byte, at2 uint32, xor2 []byte) {
		b := slices.Clone(good)
		for at, xor := range map[uint32][]byte{at1: xor1, at2: xor2} {
			for i, x := range xor {
				b[max((at+uint32(i))%uint32(len(b)), 12)] ^= x
			}
		}
		writeFile(t, path, b)
		survivesDamage(t, open(t, hot.Config{MaxBytes: mib, Path: path}))
	})
}

// A disk may give wrong bytes once, and the right ones the next time.
func TestDamageThatPassesBringsNoDeletedValueBack(t *testing.T) {
	good, k := readFixture(t, "mapped"), key(17)
	const before = 16 // a record's checksum, seal and header
	live := bytes.Index(good, slices.Concat(k, value(k, 1, 50))) - before
	cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
	for _, whileOpen := range []bool{false, true} {
		for _, at := range []int{live, live + 4, live + 8, live + 13, live + before + 30} {
			var c *hot.Cache
			if writeFile(t, cfg.Path, good); whileOpen {
				c = open(t, cfg)
			}
			patch(t, cfg.Path, at, good[at]^2)
			if !whileOpen {
				c = open(t, cfg)
			}
			c.Delete(k)
			must(t, c.Close())

			c = open(t, cfg)
			if n, st := rightEntries(t, c), c.Stats(); n != len(fixtureEntries())-1 || st.Corruptions != 0 {
				t.Errorf("byte %d, open: %v: the damage was not mended: %d entries; %+v", at-live, whileOpen, n, st)
			}
			must(t, c.Close())

			patch(t, cfg.Path, at, good[at])
			c = open(t, cfg)
			wantMiss(t, c, k)
			must(t, c.Close())
		}
	}
}

func TestKeyMisreadWhileTheIndexGrowsIsStillDeleted(t *testing.T) {
	cfg, k := hot.Config{MaxBytes: mib, Path: tempPath(t)}, []byte("misread")
	c := open(t, cfg)
	must(t, c.Set(k, nil))
	at := bytes.Index(readFile(t, cfg.Path), k)
	patch(t, cfg.Path, at, k[0]^2)
	fill(t, c, 0, 2000, 1)
	patch(t, cfg.Path, at, k[0])
	c.Delete(k)
	must(t, c.Close())

	c = open(t, cfg)
	wantMiss(t, c, k)
	if n := survivors(t, c, 0, 2000, 1); n != 2000 {
		t.Errorf("%d of the other 2000 entries are left", n)
	}
}

func TestDamagedKeyDoesNotRepeatAnotherInAnIteration(t *testing.T) {
	cfg := hot.Config{MaxBytes: mib, Path: tempPath(t)}
	c := open(t, cfg)
	must(t, c.Set(key(1), nil))
	must(t, c.Set(key(2), nil))
	patch(t, cfg.Path, bytes.Index(readFile(t, cfg.Path), key(2)), key(1)...)
	if keys := slices.Collect(c.Keys()); len(keys) != 1 {
		t.Errorf("Keys gave %q", keys)
	}
}
