package keylist

import (
	"bytes"
	"encoding/binary"
)

// A key of up to inlineLen bytes lies in its entry. Of a longer one, the entry has the first headLen bytes
// and the number of a chain of cells with the rest. Cells are all one size, so no mix of lengths fragments them.
const (
	inlineLen = 16
	headLen   = inlineLen - 4
	cellLen   = 28
)

type cell struct {
	next uint32
	data [cellLen]byte
}

// storedKey is an entry's part of its key.
type storedKey struct {
	data [inlineLen]byte
	len  uint16
}

func (k *storedKey) firstCell() uint32 {
	return binary.LittleEndian.Uint32(k.data[headLen:])
}

// keyStore holds the tails of long keys.
type keyStore struct {
	cells pool[cell]
	free  uint32 // a chain of unused cells
}

func (s *keyStore) store(k *storedKey, key []byte) {
	k.len = uint16(len(key))
	copy(k.data[:], key)
	if len(key) <= inlineLen {
		return
	}
	var first uint32
	link := &first
	for rest := key[headLen:]; len(rest) > 0; {
		i := s.free
		if i != 0 {
			s.free = s.cells.at(i).next
		} else {
			i = s.cells.grow()
		}
		c := s.cells.at(i)
		n := copy(c.data[:], rest)
		rest = rest[n:]
		*link = i
		link = &c.next
	}
	*link = 0
	binary.LittleEndian.PutUint32(k.data[headLen:], first)
}

func (s *keyStore) release(k *storedKey) {
	if k.len <= inlineLen {
		return
	}
	last := s.cells.at(k.firstCell())
	for last.next != 0 {
		last = s.cells.at(last.next)
	}
	last.next, s.free = s.free, k.firstCell()
}

func (s *keyStore) equal(k *storedKey, key []byte) bool {
	if int(k.len) != len(key) {
		return false
	}
	if len(key) <= inlineLen {
		return bytes.Equal(k.data[:len(key)], key)
	}
	if !bytes.Equal(k.data[:headLen], key[:headLen]) {
		return false
	}
	for i, rest := k.firstCell(), key[headLen:]; i != 0; {
		c, n := s.cells.at(i), min(len(rest), cellLen)
		if !bytes.Equal(c.data[:n], rest[:n]) {
			return false
		}
		i, rest = c.next, rest[n:]
	}
	return true
}

func (s *keyStore) appendTo(dst []byte, k *storedKey) []byte {
	if k.len <= inlineLen {
		return append(dst, k.data[:k.len]...)
	}
	dst = append(dst, k.data[:headLen]...)
	for i, rest := k.firstCell(), int(k.len)-headLen; i != 0; rest -= cellLen {
		c := s.cells.at(i)
		dst, i = append(dst, c.data[:min(rest, cellLen)]...), c.next
	}
	return dst
}
