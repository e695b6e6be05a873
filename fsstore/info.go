package fsstore

import (
	"encoding/binary"
	"errors"
	"time"
)

// timeResolution is the coarsest clock among common file systems. A file read this soon after a write
// can be written again and keep its modification time.
const timeResolution = 2 * time.Second

// Metadata is a tag, then the size, the time's seconds and its nanoseconds, in little-endian order.
const (
	tagSettled   = 'F' // size and time identify the contents
	tagUnsettled = 'f' // they may not, so a refresh reads the file
	metadataLen  = 1 + 8 + 8 + 4
)

// Info describes a file as it was when it was read.
type Info struct {
	Size    int64
	ModTime time.Time
}

// ParseInfo reads the metadata that a [Store] gave with a value: [readthrough.Result].Metadata.
func ParseInfo(metadata []byte) (Info, error) {
	if len(metadata) != metadataLen || metadata[0] != tagSettled && metadata[0] != tagUnsettled {
		return Info{}, errors.New("fsstore: the metadata is not a file's")
	}
	le := binary.LittleEndian
	return Info{
		Size:    int64(le.Uint64(metadata[1:])),
		ModTime: time.Unix(int64(le.Uint64(metadata[9:])), int64(le.Uint32(metadata[17:]))),
	}, nil
}

func (i Info) metadata(readAt time.Time) []byte {
	b := append(make([]byte, 0, metadataLen), tagSettled)
	if !i.isSettled(readAt) {
		b[0] = tagUnsettled
	}
	b = binary.LittleEndian.AppendUint64(b, uint64(i.Size))
	b = binary.LittleEndian.AppendUint64(b, uint64(i.ModTime.Unix()))
	return binary.LittleEndian.AppendUint32(b, uint32(i.ModTime.Nanosecond()))
}

// isSettled reports whether any write after readAt is sure to change the modification time.
func (i Info) isSettled(readAt time.Time) bool {
	return !i.ModTime.IsZero() && readAt.Sub(i.ModTime).Abs() > timeResolution
}

// vouchesFor reports whether a file that now looks like i still holds the value that came with metadata.
func (i Info) vouchesFor(metadata []byte) bool {
	cached, err := ParseInfo(metadata)
	return err == nil && metadata[0] == tagSettled && i.equal(cached)
}

func (i Info) equal(other Info) bool {
	return i.Size == other.Size && i.ModTime.Equal(other.ModTime)
}
