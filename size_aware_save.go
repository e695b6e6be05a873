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

// MarshalBinary returns what All leaves out: what s has learnt, and when each key was last used. See [Algorithm].
func (s *SizeAware) MarshalBinary() ([]byte, error) {
	b := s.model.AppendTo([]byte(sizeAwareMagic))
	var digest uint64
	for key := range s.All() {
		digest += xxhash.Sum64(key)
		id, _ := s.table.Find(key)
		b = binary.LittleEndian.AppendUint32(b, uint32(*s.lastUse.At(id)))
	}
	return binary.LittleEndian.AppendUint64(b, digest), nil
}

// UnmarshalBinary takes up the result of MarshalBinary, right after the same keys have been restored in the order of All.
// With an error it changes nothing.
func (s *SizeAware) UnmarshalBinary(data []byte) error {
	data, ok := bytes.CutPrefix(data, []byte(sizeAwareMagic))
	if n := s.Len(); !ok || int64(len(data)) != reuse.ModelSize+4*n+8 {
		return errOtherState
	}
	model, ok := reuse.ParseModel((*[reuse.ModelSize]byte)(data), s.Len())
	times, digest := data[reuse.ModelSize:len(data)-8], binary.LittleEndian.Uint64(data[len(data)-8:])
	for id := range keylist.ID(s.Len()) { // a new table numbers its entries from 1
		digest -= xxhash.Sum64(s.table.Key(id + 1))
	}
	if !ok || digest != 0 {
		return errOtherState
	}
	s.model, s.rankedAt, s.restoring = model, model.Now(), 0
	for id := range keylist.ID(s.Len()) {
		*s.lastUse.At(id + 1) = reuse.Time(binary.LittleEndian.Uint32(times[4*id:]))
	}
	for list := range s.ranking.All() {
		s.rank(list)
	}
	return nil
}
