package keylist

// Victims collects copies of evicted keys, in memory that the next eviction reuses. The zero value is empty.
type Victims struct {
	keys [][]byte
	data []byte
	size int64
}

// Add records one victim.
func (v *Victims) Add(key []byte, size int64) {
	start := len(v.data)
	v.data = append(v.data, key...)
	v.keys = append(v.keys, v.data[start:len(v.data):len(v.data)])
	v.size += size
}

// Take returns the keys added since the last Take, valid until the next Add, and the sum of their sizes.
func (v *Victims) Take() (keys [][]byte, size int64) {
	keys, size = v.keys, v.size
	// One large entry may evict a quarter of all keys. Do not keep room for that once evictions are small again.
	const alwaysKept = 256 << 10
	if room := footprint(cap(v.keys), cap(v.data)); room > alwaysKept && room/8 > footprint(len(v.keys), len(v.data)) {
		*v = Victims{}
	} else {
		*v = Victims{keys: v.keys[:0], data: v.data[:0]}
	}
	return keys, size
}

func footprint(keys, data int) int {
	const sliceHeader = 24
	return keys*sliceHeader + data
}
