package chunks

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"

	"github.com/readthrough/readthrough"
)

// An ID names the chunks of one body.
type ID [16]byte

// NewID returns an ID that has never been used.
func NewID() ID {
	var id ID
	_, _ = rand.Read(id[:]) // it never fails
	return id
}

// A chunk's key is keyPrefix, the ID, the chunk size in 4 bytes and the index in 8, both big-endian.
// The chunk size is there so that chunks of another size are never found.
const (
	keyPrefix = "\x00chunk"
	keyBytes  = len(keyPrefix) + len(ID{}) + 4 + 8

	// sizeIndex is the index of the entry that holds a size which was not known at first, in 8 big-endian bytes.
	sizeIndex = -1
)

// IsKey reports whether key is one of this package's.
func IsKey(key []byte) bool { return len(key) == keyBytes && bytes.HasPrefix(key, []byte(keyPrefix)) }

// IDOf returns the ID of the body that key belongs to, if key is one of this package's.
func IDOf(key []byte) (ID, bool) {
	if !IsKey(key) {
		return ID{}, false
	}
	return ID(key[len(keyPrefix):]), true
}

func (s *Store) key(id ID, index int64) []byte {
	key := make([]byte, 0, keyBytes)
	key = append(key, keyPrefix...)
	key = append(key, id[:]...)
	key = binary.BigEndian.AppendUint32(key, uint32(s.cfg.ChunkBytes))
	return binary.BigEndian.AppendUint64(key, uint64(index))
}

// count returns the number of chunks that size bytes take.
func (s *Store) count(size int64) int64 {
	if size <= 0 {
		return 0
	}
	return (size-1)/s.cfg.ChunkBytes + 1
}

// put stores an entry with no lifetime, and reports whether it could: a sick disk costs hits, not answers.
func (s *Store) put(id ID, index int64, value []byte) bool {
	key := s.key(id, index)
	if s.cache.Contains(key) {
		return true // to store it again would count as a use
	}
	entry := readthrough.Entry{Value: value, TTL: readthrough.Forever}
	return s.cache.SetEntry(context.Background(), key, entry) == nil
}

func (s *Store) putSize(id ID, size int64) {
	s.put(id, sizeIndex, binary.BigEndian.AppendUint64(nil, uint64(size)))
}

// savedSize returns what putSize stored, or -1.
func (s *Store) savedSize(ctx context.Context, id ID) int64 {
	key := s.key(id, sizeIndex)
	if !s.cache.Contains(key) {
		return -1
	}
	value, err := s.cache.Get(ctx, key)
	if err != nil || len(value) != 8 {
		return -1
	}
	return max(-1, int64(binary.BigEndian.Uint64(value)))
}
