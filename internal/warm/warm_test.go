package warm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(dir string, capacity int64) (*Tier, error) {
	tier, err := Open(Config{
		Dir: dir, Capacity: capacity, Logger: slog.New(slog.DiscardHandler),
		Clock:   func() Clock { return Clock{} },
		Resume:  func(Clock) {},
		Expires: func([]byte) int64 { return Never },
		Keep:    func([]byte, int) bool { return true },
		OnLoss:  func() {},
	})
	if err != nil {
		return nil, err
	}
	return tier, tier.Start(func([]byte, int64, int) bool { return true })
}

func mustStart(t testing.TB, dir string, capacity int64) *Tier {
	t.Helper()
	tier, err := start(dir, capacity)
	must(t, err)
	return tier
}

func put(tier *Tier, key string, value []byte) bool {
	r := NewRecord([]byte(key), []byte("meta"), value)
	ok := tier.Reserve(context.Background(), &r)
	if ok {
		tier.Put(&r)
	}
	return ok
}

// flush sits out a stall, which a busy machine can cause.
func flush(tier *Tier) error {
	for {
		if err := tier.Wait(context.Background(), tier.Ticket()); !errors.Is(err, ErrStalled) {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func TestShardMatchesAMap(t *testing.T) {
	var s shard
	want, rng := map[uint64]place{}, rand.New(rand.NewPCG(1, 1))
	for step := range 200000 {
		// Homes cluster at both ends of the table, and the table grows and shrinks in turn.
		hash := rng.Uint64N(300)<<32 | uint64(uint32(int32(rng.IntN(8)-4)<<26))
		var got place
		old := want[hash]
		if rng.IntN(100) < []int{90, 3}[step/20000%2] {
			want[hash] = place{hash: hash, entryLen: 1, slot: uint32(step)}
			got = s.set(want[hash])
		} else {
			got = s.remove(hash)
			delete(want, hash)
		}
		if got != old || s.get(hash) != want[hash] || int(s.count) != len(want) || len(s.places) > 4*len(want)+40 {
			t.Fatalf("step %d: got %+v, want %+v; %d of %d places used", step, got, old, s.count, len(s.places))
		}
	}
}

// A few keys stay while many others come and go in the same blocks. So the cleaner has to move the few,
// and the journal has to keep the deaths that count while it drops those that do not.
func TestChurnKeepsTheFileWithinItsLimit(t *testing.T) {
	for _, size := range []int{0, 700, 40000, 150000} {
		t.Run(fmt.Sprint(size, " bytes"), func(t *testing.T) {
			const capacity = 2 << 20
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(2, uint64(size)))
			tier, want := mustStart(t, dir, capacity), map[string]byte{}
			keys, value := capacity/(size+50), make([]byte, size)
			for i := range 20 * keys {
				key := fmt.Sprint(rng.IntN(1 + rng.IntN(keys)))
				if want[key] = byte(i); size > 0 {
					value[0], value[size-1] = byte(i), byte(i)
				}
				if !put(tier, key, value) {
					must(t, flush(tier)) // the machine is so busy that a commit has stalled
					put(tier, key, value)
				}
				if i%7 == 0 {
					tier.Delete([]byte(key))
					delete(want, key)
				}
				if i%keys == 0 {
					must(t, flush(tier))
				}
			}
			l := tier.log.Load()
			must(t, tier.Close())
			if l.streams[moves].serial == 0 && size < 1000 || l.excess() > 4 || int64(len(l.journal)-4)*deathsPerBlock > 2*l.dead {
				t.Errorf("%d blocks of moves, %d over the limit, %d for %d deaths", l.streams[moves].serial, l.excess(), len(l.journal), l.dead)
			}

			tier = mustStart(t, dir, capacity)
			defer tier.Close()
			for item := range tier.All() {
				n, _, err := tier.Read(item.Key, value, make([]byte, 4))
				mark, ok := want[string(item.Key)]
				if must(t, err); !ok || n != size || size > 0 && (value[0] != mark || value[size-1] != mark) {
					t.Fatalf("key %s is back, or has an old value", item.Key)
				}
				delete(want, string(item.Key))
			}
			if len(want) > 0 {
				t.Errorf("%d keys are lost", len(want))
			}
		})
	}
}

func TestCallerThatNeverEvictsCannotPassTheBound(t *testing.T) {
	const capacity = 1 << 20
	dir := t.TempDir()
	tier := mustStart(t, dir, capacity)
	for i := 0; put(tier, fmt.Sprint(i), make([]byte, 100000)); i++ {
		if i > 1000 {
			t.Fatal("the tier takes records without end")
		}
	}
	if err := tier.Close(); !errors.Is(err, errNoRoom) || tier.Stats().DiskBytes > diskBound(capacity) {
		t.Errorf("error %v, with %d bytes on disk", err, tier.Stats().DiskBytes)
	}
}

// sampleFile returns a data file with a block of each kind but moves.
func sampleFile(t testing.TB) []byte {
	dir := t.TempDir()
	tier := mustStart(t, dir, 1<<20)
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
		f.Add(page, uint16(20), []byte{255, 255})
	}
	f.Fuzz(func(t *testing.T, page, offset uint16, patch []byte) {
		dir, b := t.TempDir(), bytes.Clone(sample)
		copy(b[(int(page)*pageSize+int(offset)%pageSize)%len(b):], patch)
		must(t, os.WriteFile(filepath.Join(dir, dataName), b, 0o600))
		must(t, os.WriteFile(filepath.Join(dir, markerName), []byte("used"), 0o600))
		tier := mustStart(t, dir, 1<<20)
		value := make([]byte, 20000)
		for _, key := range []string{"a", "b", "c"} {
			n, _, err := tier.Read([]byte(key), value, make([]byte, 4))
			if err == nil && (n != len(value) || bytes.Count(value, []byte(key)) != n) {
				t.Errorf("key %s has wrong bytes", key)
			}
		}
		before := tier.Stats().Corruptions
		tier.Delete([]byte("b"))
		put(tier, "d", make([]byte, 70000))
		if must(t, tier.Close()); tier.Stats().Corruptions != before {
			t.Error("the check let through damage that a commit then met")
		}
	})
}

// FuzzBlocks gives load blocks whose checksums are right and whose content is anything.
func FuzzBlocks(f *testing.F) {
	r := NewRecord([]byte("key"), []byte("meta"), make([]byte, blockSize))
	e := make([]byte, r.entryLen())
	r.putEntry(e)
	f.Add(e, uint16(r.entryLen()+blockHead), le.AppendUint64(nil, uint64(makeDeath(2, blockHead))), []byte(Order{}.Append(r.Key, 3)))
	f.Add(append(e, e...), uint16(0), []byte{1}, []byte{2})
	f.Fuzz(func(t *testing.T, entries []byte, carry uint16, dead, saved []byte) {
		file := &layout{state: state{capacity: 1 << 20, serial: 2}}
		for i, id := range []blockID{1, 2, makeID(deaths, 1), makeID(order, 1)} {
			b := &buffer{id: id, back: blockSize}
			b.front = blockHead + uint16(copy(b.data[blockHead:], [][]byte{entries, entries, dead, saved}[i]))
			if id == 2 {
				b.carry = carry
			}
			b.finish()
			if head(b.data[:b.front]).check(id) != nil {
				return
			}
			file.blocks = append(file.blocks, storedBlock{id, 1, b.data[:b.front]})
		}
		tier := &Tier{cfg: Config{
			Capacity: 1 << 20, Expires: func([]byte) int64 { return Never }, Keep: func([]byte, int) bool { return true },
		}}
		tier.cfg.seed = maphash.MakeSeed()
		l := newLog(&tier.mu, &tier.cfg)
		c, err := l.load(file)
		if err != nil {
			return
		}
		for r := range c.all {
			if int(r.valueOff)+int(r.firstLen) > blockSize || r.valueOff < r.entryOff+r.entryLen || !l.remove(r.hash) {
				t.Fatalf("record %+v is out of its block, or not in the index", r)
			}
		}
		for id := range l.blocks.slots {
			if id.holdsRecords() {
				t.Errorf("block %d stays with no record", id)
			}
		}
	})
}

func FuzzStateAndMarker(f *testing.F) {
	f.Add(state{1, 2, Clock{3, 4}, 5, 6}.encode()[:stateSize-8])
	f.Add([]byte{1, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0, 1})
	f.Add([]byte{2, 0, 0, 0})
	f.Fuzz(func(t *testing.T, body []byte) {
		b := le.AppendUint64(bytes.Clone(body), xxhash.Sum64(body))
		if s, err := parseState(b); err == nil && !bytes.Equal(s.encode(), b) {
			t.Errorf("%x reads as %+v", b, s)
		}
		var m marker
		if err := m.parse(append([]byte(markerMagic), b...)); (err != nil) != (len(body) >= 4 && le.Uint32(body) > formatVersion) {
			t.Errorf("%x gives error %v", b, err)
		}
	})
}
