package warm

import (
	"bytes"
	"hash/maphash"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/blockfile"
)

// sampleFile returns a data file with a block of each kind but moves.
func sampleFile(t testing.TB) []byte {
	dir := t.TempDir()
	tier := mustStart(t, testConfig(dir, 1<<20))
	for _, key := range []string{"a", "b", "a", "c"} {
		put(tier, key, bytes.Repeat([]byte(key), 20000))
	}
	tier.SaveOrder(Order{}.Append([]byte("b"), 0).Append([]byte("a"), 2), []byte("notes"))
	must(t, tier.Close())
	b, err := os.ReadFile(filepath.Join(dir, dataName))
	must(t, err)
	return b
}

// FuzzFile writes bytes over a page of a sound file. Whatever Open then takes, bbolt must be able to commit to.
func FuzzFile(f *testing.F) {
	sample := sampleFile(f)
	for page := range uint16(8) {
		f.Add(page, uint16(8), []byte{1, 0, 200, 0})
		f.Add(page, uint16(16), []byte{0x31}) // flags that bbolt takes for a bucket's
		f.Add(page, uint16(20), []byte{255, 255})
	}
	f.Fuzz(func(t *testing.T, page, offset uint16, patch []byte) {
		dir, b := t.TempDir(), bytes.Clone(sample)
		copy(b[(int(page)*pageSize+int(offset)%pageSize)%len(b):], patch)
		must(t, os.WriteFile(filepath.Join(dir, dataName), b, 0o600))
		must(t, os.WriteFile(filepath.Join(dir, markerName), []byte("used"), 0o600))
		tier := mustStart(t, testConfig(dir, 1<<20))
		value := make([]byte, 20000)
		for _, key := range []string{"a", "b", "c"} {
			n, _, err := tier.Read([]byte(key), value, make([]byte, 4))
			if err == nil && (n != len(value) || bytes.Count(value, []byte(key)) != n) {
				t.Errorf("key %s has wrong bytes", key)
			}
		}
		before := tier.Stats().Corruptions
		for _, key := range []string{"a", "b", "c"} {
			tier.Delete([]byte(key))
		}
		put(tier, "d", make([]byte, 70000))
		must(t, tier.Close())
		if tier.Stats().Corruptions != before {
			t.Error("the check let through damage that a commit then met")
		}
	})
}

// FuzzListing requires that whatever passes as a block of records has a listing which says the same.
func FuzzListing(f *testing.F) {
	b := &buffer{used: headerSize}
	for _, meta := range []string{"", "meta", "beta", "a meta that is longer than the prefix in a listing"} {
		r := NewRecord([]byte("key"), []byte(meta), []byte("value"))
		b.appendEntry(&r)
		b.append(r.Value)
	}
	f.Add(b.data[headerSize:b.used], uint16(0), false)
	f.Add(b.data[headerSize:][:15], uint16(100), true)
	f.Fuzz(func(t *testing.T, data []byte, carry uint16, isV1 bool) {
		m := image{id: 1, carry: int(carry) % blockRoom, data: append(make([]byte, headerSize), data[:min(len(data), blockRoom)]...)}
		if isV1 {
			m.layout = v1Layout
		}
		listed, err := m.appendListing(nil)
		if err != nil {
			return
		}
		type record struct {
			place
			key, meta string
		}
		var want, got []record
		must(t, m.eachEntry(func(e entry, p place) { want = append(want, record{p, string(e.key()), string(e.metaPrefix())}) }))
		must(t, listed.eachItem(m.layout, func(it *item) { got = append(got, record{it.place, string(it.key), string(it.meta)}) }))
		if !slices.Equal(got, want) || listed.count() != len(want) || len(listed) > len(m.data) {
			t.Errorf("the listing has %v in %d bytes, want %v", got, len(listed), want)
		}
	})
}

// FuzzLoad gives load listings, deaths and an order that have passed their checksums, and whose content is anything.
func FuzzLoad(f *testing.F) {
	r := NewRecord([]byte("key"), []byte("meta"), make([]byte, blockSize))
	b := &buffer{used: headerSize}
	items := appendItem(nil, b.appendEntry(&r), nil)
	f.Add(items, uint16(r.entryLen()+headerSize), uint64(recordDeath(2, headerSize)), []byte(Order{}.Append(r.Key, 3)))
	f.Add(append(items, items...), uint16(0), uint64(1), []byte{2})
	f.Fuzz(func(t *testing.T, items []byte, carry uint16, dead uint64, saved []byte) {
		cfg := testConfig("", 1<<20)
		cfg.seed = maphash.MakeSeed()
		l := newLog(new(sync.Mutex), &cfg)
		s := &survey{log: l, state: state{serial: 2}, deaths: []death{death(dead)}}
		must(t, s.addBlocks([]blockfile.Block{
			{Name: blockfile.Name{Seq: 1, ID: 1}},
			{Name: blockfile.Name{Seq: 2, ID: 2}},
			{Name: blockfile.Name{Seq: 3, ID: uint64(makeID(order, 1))}},
		}))
		s.mapSlots()
		first := append(make([]byte, listingHeaderSize), items[:min(len(items), blockRoom)]...)
		second := bytes.Clone(first)
		le.PutUint16(second[8:], carry)
		s.contents = [][]byte{first, second, saved}
		c, err := l.load(s)
		if err != nil {
			return
		}
		checkAccounts(t, l)
		for i := range c.ranks {
			r := c.ranked(i)
			if int(r.valueOff)+int(r.firstLen) > blockSize || r.valueOff < r.entryOff+r.entryLen || !l.remove(r.hash) {
				t.Fatalf("record %+v is out of its block, or not in the index", r)
			}
		}
		checkAccounts(t, l)
	})
}

func FuzzStateAndMarker(f *testing.F) {
	encoded := state{commit: 1, capacity: 2, clock: Clock{3, 4}, serial: 5, journalDigest: 6, journalStart: 7}.encode()
	f.Add(encoded[:len(encoded)-8])
	f.Add([]byte{1, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0, 1})
	f.Add([]byte{3, 0, 0, 0})
	f.Fuzz(func(t *testing.T, body []byte) {
		b := le.AppendUint64(bytes.Clone(body), xxhash.Sum64(body))
		if s, err := parseState(b); err == nil && !s.isV1 && !bytes.Equal(s.encode(), b) {
			t.Errorf("%x reads as %+v", b, s)
		}
		var m marker
		isNewer := len(body) >= 4 && le.Uint32(body) > markerVersion
		if err := m.parse(append([]byte(markerMagic), b...)); (err != nil) != isNewer {
			t.Errorf("%x gives error %v", b, err)
		}
	})
}
