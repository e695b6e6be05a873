package fleet

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/readthrough/readthrough/internal/osfile"
)

const (
	stateName     = "readthrough.fleet"
	stateMagic    = "rtfleet"
	stateVersion  = 1
	maxStateBytes = 2 << 20 // more than a full backlog takes
)

var errBadState = errors.New("the file is damaged")

// A state is what a node keeps across a restart.
//
// The file is the magic, a byte of version, and at the end a checksum of all before it: that much holds for every
// version. Between them are the position, the time, the namespace, and an op and a key for each change.
// Numbers are big-endian, and a string follows its length in two bytes.
type state struct {
	namespace string
	position  position  // the disk reflects every event up to here
	trustedAt time.Time // and has missed none from before then; zero if that is not known
	backlog   []change
}

func (s state) encode() []byte {
	b := append([]byte(stateMagic), stateVersion)
	for _, n := range []uint64{s.position.epoch, s.position.seq, s.position.tag, uint64(s.trustedAt.UnixMicro())} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	b = appendString(b, s.namespace)
	for _, ch := range s.backlog {
		b = appendString(b, string(ch.op))
		b = appendString(b, ch.key)
	}
	return binary.BigEndian.AppendUint64(b, xxhash.Sum64(b))
}

func appendString(b []byte, s string) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(s)))
	return append(b, s...)
}

// decodeStrings reports false unless b is a whole number of strings.
func decodeStrings(b []byte) (texts []string, ok bool) {
	for len(b) >= 2 {
		end := 2 + int(binary.BigEndian.Uint16(b))
		if end > len(b) {
			return nil, false
		}
		texts = append(texts, string(b[2:end]))
		b = b[end:]
	}
	return texts, len(b) == 0
}

func decodeState(b []byte) (state, error) {
	end := len(b) - checksumBytes
	if end <= len(stateMagic) || !bytes.HasPrefix(b, []byte(stateMagic)) {
		return state{}, errBadState
	}
	if binary.BigEndian.Uint64(b[end:]) != xxhash.Sum64(b[:end]) {
		return state{}, errBadState
	}
	if v := b[len(stateMagic)]; v != stateVersion {
		return state{}, fmt.Errorf("the file has format version %d, and this program reads version %d", v, stateVersion)
	}
	b = b[len(stateMagic)+1 : end]
	var numbers [4]uint64
	n, err := binary.Decode(b, binary.BigEndian, &numbers)
	if err != nil {
		return state{}, errBadState
	}
	texts, ok := decodeStrings(b[n:])
	if !ok || len(texts)%2 != 1 {
		return state{}, errBadState
	}
	s := state{
		namespace: texts[0],
		position:  position{numbers[0], numbers[1], numbers[2]},
		trustedAt: time.UnixMicro(int64(numbers[3])),
	}
	for i := 1; i < len(texts); i += 2 {
		s.backlog = append(s.backlog, parseChange(texts[i], texts[i+1]))
	}
	return s, nil
}

// A stateFile is the state's place on disk. The local cache's lock on the directory covers it.
type stateFile struct {
	path         string
	turn         chan struct{} // holds a token while the file is being written
	overwritable bool          // this process has written the file, and last without a backlog; turn guards it

	// Cache.mu guards these.
	synced progress // how far the local cache's disk is known to be
	saved  progress // what the file has
}

// A progress tells how new a state is.
type progress struct {
	position  position
	trustedAt time.Time
	backlog   uint64 // its version
}

// covers reports whether m is as new as o in every part.
func (m progress) covers(o progress) bool {
	return !m.position.before(o.position) && !m.trustedAt.Before(o.trustedAt) && m.backlog >= o.backlog
}

func (f *stateFile) read() (state, error) {
	file, err := os.Open(f.path)
	if err != nil {
		return state{}, err
	}
	defer file.Close()
	b, err := io.ReadAll(io.LimitReader(file, maxStateBytes))
	if err != nil {
		return state{}, err
	}
	return decodeState(b)
}

// write stores s. Without a backlog the file keeps its size, which is less than a sector, and is overwritten:
// that is much cheaper, and a torn write would cost only the local entries. Otherwise it is replaced in one step,
// and keeps its owner and mode.
func (f *stateFile) write(s state) (err error) {
	if f.overwritable && len(s.backlog) == 0 {
		err = osfile.WriteSynced(f.path, 0, s.encode())
	} else {
		err = osfile.Replace(f.path, s.encode())
	}
	f.overwritable = err == nil && len(s.backlog) == 0
	return err
}
