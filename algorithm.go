package readthrough

import "iter"

// An Algorithm decides which entries the cache keeps. It holds keys and sizes, never values.
//
// An Algorithm is called under a lock, so it needs none of its own, and it must not block or call the cache.
// It copies the keys that it keeps. Keys that it returns are valid until the next call.
// One Algorithm serves one open Cache at a time.
//
// One that knows more than All can say may also be an [encoding.BinaryMarshaler] and [encoding.BinaryUnmarshaler].
// Close then saves up to 4 bytes for each key, a 64th of Size and 64 KiB besides, and Open offers them back after the keys.
// They may be another Algorithm's, or for other keys: it should then return an error, which is ignored.
type Algorithm interface {
	// Cap returns the capacity in bytes. It never changes.
	Cap() int64

	// Len returns the number of keys held.
	Len() int64

	// Size returns the sum of their sizes. Between calls it is at most Cap.
	Size() int64

	// Get records a use of key and returns its size, or -1 if it is not held.
	Get(key []byte) int64

	// PutAndEvict adds key or changes its size, and returns the keys that must leave to make room,
	// with the sum of their sizes. They may include key itself.
	PutAndEvict(key []byte, size int64) (evicted [][]byte, evictedBytes int64)

	// PutOnStartup adds key without evicting another, and reports whether there was room.
	PutOnStartup(key []byte, size int64) bool

	// Remove forgets key and reports whether it was held.
	Remove(key []byte) bool

	// Empty forgets every key.
	Empty()

	// All lists the keys held, the least useful first, each with a count of its uses from 0 to 15.
	// A key is valid until the next is yielded, and no other method is called meanwhile.
	//
	// The cache saves this list. The next Open calls Empty and then, for each key in the same order,
	// PutOnStartup once and Get once for each use. A smaller cache leaves out the front of the list.
	All() iter.Seq2[[]byte, int]
}

// maxNotes returns how many bytes a may have saved beside its order. They fit in the file's spare room.
func maxNotes(a Algorithm) int64 { return 4*a.Len() + a.Size()/64 + 64<<10 }
