package readthrough

import "encoding/binary"

// packedKeys is a list of keys in one slice, each after its length, so that it holds no pointers.
type packedKeys []byte

func (p packedKeys) add(key []byte) packedKeys {
	return append(binary.LittleEndian.AppendUint16(p, uint16(len(key))), key...)
}

func (p packedKeys) all(yield func(key []byte) bool) {
	for len(p) > 0 {
		end := 2 + int(binary.LittleEndian.Uint16(p))
		if !yield(p[2:end:end]) {
			return
		}
		p = p[end:]
	}
}
