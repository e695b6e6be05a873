package readthrough

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/keylist"
	"github.com/readthrough/readthrough/internal/reuse"
	"github.com/readthrough/readthrough/internal/tiers"
)

// SizeAware is an [Algorithm] that evicts the entries with the fewest expected hits per byte. It has nothing to tune:
// it learns from the requests how soon a key comes back, given how often it was used and how long it has been idle.
// The idea is that of LHD (Beckmann, Chen and Cidon, 2018), here with a memory of evicted keys and no sampling.
//
// It aims at the most hits, not the most bytes hit, so it prefers many small entries to one large one.
// The same calls always give the same results.
//
// An entry larger than the capacity, or of 4 GiB or more, is evicted by its own put and displaces no other.
type SizeAware struct {
	// There is a list for each class of use count and power of two in size, in order of last use.
	// Entries on one list differ little but in age, so only the oldest of each is a candidate for eviction.
	ledger
	target  int64 // the size that an eviction goes down to
	lastUse keylist.Column[reuse.Time]
	model   reuse.Model
	history reuse.History

	// ranking has every list that is not empty, by the score of its oldest entry.
	// Scores drift as time passes, so now and then all are computed anew.
	ranking  keylist.Ranking
	ranked   [keylist.RankedLists]keylist.ID // the entry that each was scored by, which may have been used or removed since
	rankedAt reuse.Time

	restoring keylist.ID // the entry from the last PutOnStartup, as long as only its uses have followed
}

// The ranking is computed anew this many times in a turnover of the cache, but a small one spreads the work over more ticks.
const (
	rankingsPerTurnover = 64
	listsPerTick        = 2
)

// sizeAwareList returns the list for an entry. Among equal scores, the larger and less used go first.
func sizeAwareList(c reuse.Class, size int64) int {
	return bits.Len32(uint32(size/2))*reuse.Classes + int(reuse.Classes-1-c)
}

func sizeAwareClass(list int) reuse.Class {
	return reuse.Class(reuse.Classes - 1 - list%reuse.Classes)
}

// NewSizeAware returns a SizeAware of capacity bytes.
func NewSizeAware(capacity int64) *SizeAware {
	l := newLedger(capacity, keylist.RankedLists)
	return &SizeAware{ledger: l, target: lessRatio(l.capacity, defaultEvictRatio)}
}

// Cap returns the capacity in bytes.
func (s *SizeAware) Cap() int64 { return s.capacity }

// Len returns the number of keys held.
func (s *SizeAware) Len() int64 { return s.table.TotalLen() }

// Size returns the sum of the sizes of the keys held.
func (s *SizeAware) Size() int64 { return s.table.TotalSize() }

// Get records a use of key and returns its size, or -1 if it is not held.
func (s *SizeAware) Get(key []byte) int64 {
	id, _ := s.table.Find(key)
	if id == 0 {
		return -1
	}
	s.use(id)
	return s.table.At(id).Size()
}

// PutAndEvict records a use of key with this size, and returns the keys evicted with the sum of their sizes.
func (s *SizeAware) PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64) {
	s.restoring = 0
	if !s.canHold(key, size) {
		s.Remove(key)
		return s.refuse(key, size)
	}
	if id, hash := s.table.Find(key); id != 0 {
		s.table.Resize(id, size)
		s.use(id)
	} else {
		s.add(key, hash, size)
	}
	if s.Size() <= s.capacity {
		return nil, 0
	}
	s.rankAllIfDue()
	for s.Size() > s.capacity {
		s.evictOne()
	}
	minEntries := s.Len() - maxSpareVictims
	for s.Size() > s.target && s.Len() > minEntries {
		s.evictOne()
	}
	return s.victims.Take()
}

func (s *SizeAware) limitEntries(maxEntries int64) (evicted [][]byte, evictedBytes int64) {
	if s.Len() <= maxEntries {
		return nil, 0
	}
	s.rankAllIfDue()
	target := entryTarget(maxEntries, defaultEvictRatio)
	for s.Len() > target {
		s.evictOne()
	}
	return s.victims.Take()
}

func (s *SizeAware) rankAllIfDue() {
	ticks := int64(s.model.Now() - s.rankedAt)
	if ticks <= s.Len()/rankingsPerTurnover || ticks*listsPerTick <= int64(s.ranking.Len()) {
		return
	}
	s.rankedAt = s.model.Now()
	for list := range s.ranking.All() {
		s.rank(list)
	}
}

// PutOnStartup adds key if there is room, and reports whether there was. It replaces what was known of key.
// The Gets of key that directly follow restore its count of uses, as All gave it.
func (s *SizeAware) PutOnStartup(key []byte, size int64) bool {
	s.restoring = 0
	hash := s.forget(key)
	if !s.canHold(key, size) || size > s.capacity-s.Size() {
		return false
	}
	s.restoring = s.add(key, hash, size)
	return true
}

// Remove forgets key and reports whether it was held.
func (s *SizeAware) Remove(key []byte) bool {
	before := s.Len()
	s.forget(key)
	return s.Len() < before
}

// Empty forgets every key and all that was learnt, and frees their memory.
func (s *SizeAware) Empty() { *s = *NewSizeAware(s.capacity) }

// All lists the keys in the order in which they would be evicted now. Their uses are on a logarithmic scale.
func (s *SizeAware) All() iter.Seq2[[]byte, int] { return s.list(nil) }

// list merges the lists by the scores of their next entries.
func (s *SizeAware) list(pause func()) iter.Seq2[[]byte, int] {
	return func(yield func([]byte, int) bool) {
		order := s.table.Order(keylist.RankedLists, pause)
		defer order.Close()
		var ranking keylist.Ranking
		var next [keylist.RankedLists]keylist.ID
		advance := func(list int) {
			id, fetched := order.Advance(list)
			s.lastUse.Fetch(fetched)
			next[list] = id
			if id == 0 {
				ranking.Clear(list)
			} else {
				ranking.Set(list, s.score(list, id))
			}
		}
		for list := range next {
			advance(list)
		}
		for list, ok := ranking.Lowest(); ok; list, ok = ranking.Lowest() {
			id := next[list]
			if order.Has(id) && !yield(s.table.Key(id), int(sizeAwareClass(list))) {
				return
			}
			advance(list)
		}
	}
}

func (s *SizeAware) memoryBytes() int64 {
	return s.table.MemoryBytes() + s.lastUse.MemoryBytes() + s.history.MemoryBytes()
}

func (s *SizeAware) add(key []byte, hash keylist.Hash, size int64) keylist.ID {
	s.model.Tick(s.Len())
	class, lastUse, known := s.history.Take(key)
	if known {
		class = s.model.Again(class, lastUse, s.Len())
	} else {
		s.model.First()
	}
	list := sizeAwareList(class, size)
	id := s.table.Add(key, hash, size, list)
	s.arrived(id, list)
	return id
}

func (s *SizeAware) use(id keylist.ID) {
	e := s.table.At(id)
	class := sizeAwareClass(e.List())
	if id == s.restoring {
		class = s.model.Raise(class)
	} else {
		s.restoring = 0
		class = s.model.Again(class, *s.lastUse.At(id), s.Len())
	}
	list := sizeAwareList(class, e.Size())
	s.table.Move(id, list)
	s.arrived(id, list)
}

// arrived notes the time of an entry that has become the newest of a list.
func (s *SizeAware) arrived(id keylist.ID, list int) {
	*s.lastUse.At(id) = s.model.Now()
	if s.table.Oldest(list) == id {
		s.rank(list)
	}
}

// evictOne evicts the entry with the lowest score, unless it finds the ranking out of date: then it only corrects that.
func (s *SizeAware) evictOne() {
	list, _ := s.ranking.Lowest()
	id := s.table.Oldest(list)
	if id != s.ranked[list] {
		s.rank(list)
		return
	}
	s.history.Add(s.table.Key(id), sizeAwareClass(list), *s.lastUse.At(id), s.Len())
	s.addVictim(id)
	s.table.Delete(id)
	s.rank(list)
}

// rank scores a list by its oldest entry, or takes it out of the ranking if it is empty.
func (s *SizeAware) rank(list int) {
	id := s.table.Oldest(list)
	s.ranked[list] = id
	if id == 0 {
		s.ranking.Clear(list)
	} else {
		s.ranking.Set(list, s.score(list, id))
	}
}

// score returns an entry's expected hits for each byte and tick.
func (s *SizeAware) score(list int, id keylist.ID) float32 {
	return s.model.Worth(sizeAwareClass(list), *s.lastUse.At(id)) / float32(max(s.table.At(id).Size(), 1))
}

const sizeAwareMagic = "SizeAware 1\n"

var errOtherState = errors.New("readthrough: the state is not that of a SizeAware with these keys")

// MarshalBinary returns what All leaves out: what s has learnt, when each key was last used, and as many of the
// evicted keys as may be saved. See [Algorithm].
func (s *SizeAware) MarshalBinary() ([]byte, error) {
	b := s.model.AppendTo([]byte(sizeAwareMagic))
	var digest uint64
	for key := range s.All() {
		digest += xxhash.Sum64(key)
		id, _ := s.table.Find(key)
		b = binary.LittleEndian.AppendUint32(b, uint32(*s.lastUse.At(id)))
	}
	b = binary.LittleEndian.AppendUint64(b, digest)
	return s.history.AppendTo(b, (tiers.MaxNotesBytes(s)-int64(len(b)))/reuse.GhostSize), nil
}

// UnmarshalBinary takes up the result of MarshalBinary, right after the same keys have been restored in the order of All.
// With an error it changes nothing.
func (s *SizeAware) UnmarshalBinary(data []byte) error {
	data, ok := bytes.CutPrefix(data, []byte(sizeAwareMagic))
	end := reuse.ModelSize + 4*s.Len() + 8
	if extra := int64(len(data)) - end; !ok || extra < 0 || extra%reuse.GhostSize != 0 {
		return errOtherState
	}
	model, ok := reuse.ParseModel((*[reuse.ModelSize]byte)(data), s.Len())
	times, digest := data[reuse.ModelSize:end-8], binary.LittleEndian.Uint64(data[end-8:])
	for id := range keylist.ID(s.Len()) { // a new table numbers its entries from 1
		digest -= xxhash.Sum64(s.table.Key(id + 1))
	}
	if !ok || digest != 0 {
		return errOtherState
	}
	s.model, s.rankedAt, s.restoring = model, model.Now(), 0
	s.history.Restore(data[end:], s.Len())
	for id := range keylist.ID(s.Len()) {
		*s.lastUse.At(id + 1) = reuse.Time(binary.LittleEndian.Uint32(times[4*id:]))
	}
	for list := range s.ranking.All() {
		s.rank(list)
	}
	return nil
}
