package tiers

import "encoding/binary"

// packedKeys is a list of keys in one slice, each after its length, so that it holds no pointers.
type packedKeys []byte

const packedLenBytes = 2

func packedSize(key []byte) int { return packedLenBytes + len(key) }

func (p packedKeys) add(key []byte) packedKeys {
	p = binary.LittleEndian.AppendUint16(p, uint16(len(key)))
	return append(p, key...)
}

// cut splits a list that is not empty into its first key and the rest.
func (p packedKeys) cut() (first []byte, rest packedKeys) {
	end := packedLenBytes + int(binary.LittleEndian.Uint16(p))
	return p[packedLenBytes:end:end], p[end:]
}

func (p packedKeys) all(yield func(key []byte) bool) {
	for len(p) > 0 {
		key, rest := p.cut()
		if !yield(key) {
			return
		}
		p = rest
	}
}
