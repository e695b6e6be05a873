package readthrough

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/keylist"
	"github.com/readthrough/readthrough/internal/reuse"
)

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
	return s.history.AppendTo(b, (maxNotes(s)-int64(len(b)))/reuse.GhostSize), nil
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
