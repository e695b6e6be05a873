package warm

import (
	"fmt"

	"github.com/cespare/xxhash/v2"
)

const formatVersion = 2

// A state describes a file as of one commit.
type state struct {
	commit   uint64 // counts commits, and carries on from one file to the next
	capacity int64
	clock    Clock
	serial   uint64 // no block's id has a higher one

	journalDigest uint64
	journalStart  blockID // blocks of deaths with lower ids have been dropped
	v1Serial      uint64  // the blocks up to this serial number were written by version 1

	// A state of version 1 has no journalDigest. It has the sum of the checksums of all blocks.
	isV1     bool
	v1Digest uint64
}

func (s state) encode() []byte {
	b := le.AppendUint32(nil, formatVersion)
	for _, field := range []uint64{
		s.commit, uint64(s.capacity), uint64(s.clock.Now), uint64(s.clock.Lead), s.serial,
		s.journalDigest, uint64(s.journalStart), s.v1Serial,
	} {
		b = le.AppendUint64(b, field)
	}
	return le.AppendUint64(b, xxhash.Sum64(b))
}

func parseState(b []byte) (state, error) {
	version, body, err := parseVersioned(b, formatVersion)
	if err != nil {
		return state{}, err
	}
	const v1Fields, fields = 6, 8
	isV1 := version == 1 && len(body) == 8*v1Fields
	isCurrent := version == formatVersion && len(body) == 8*fields
	if !isV1 && !isCurrent {
		return state{}, fmt.Errorf("%w: the state is malformed", ErrDamaged)
	}
	field := func(i int) uint64 { return le.Uint64(body[8*i:]) }
	s := state{
		commit:   field(0),
		capacity: int64(field(1)),
		clock:    Clock{Now: int64(field(2)), Lead: int64(field(3))},
		serial:   field(4),
		isV1:     isV1,
	}
	if isV1 {
		s.v1Digest = field(5)
		s.v1Serial = s.serial
	} else {
		s.journalDigest = field(5)
		s.journalStart = blockID(field(6))
		s.v1Serial = field(7)
	}
	if s.capacity <= 0 || s.serial > serialMask/2 || s.v1Serial > s.serial {
		return state{}, fmt.Errorf("%w: the state is out of range", ErrDamaged)
	}
	return s, nil
}

// parseVersioned takes bytes that begin with their version and end with their checksum, as they will in every version.
// It returns what is between the two, or an error if the version is after the latest that this program reads.
func parseVersioned(b []byte, latest uint32) (version uint32, body []byte, err error) {
	end := len(b) - 8
	if end < 4 || le.Uint64(b[end:]) != xxhash.Sum64(b[:end]) {
		return 0, nil, fmt.Errorf("%w: the state fails its checksum", ErrDamaged)
	}
	version = le.Uint32(b)
	if version > latest {
		return 0, nil, fmt.Errorf("format version %d is newer than version %d, the last that this program reads", version, latest)
	}
	return version, b[4:end], nil
}
