package readthrough

import (
	"bytes"
	"testing"
	"time"
)

func FuzzStamp(f *testing.F) {
	f.Add((&stamp{born: 1, ttl: Forever}).appendTo(nil))
	f.Add(append((&stamp{born: -1, ttl: Forever - 1, revalidate: Forever, ifError: time.Hour}).appendTo(nil), "etag"...))
	f.Add([]byte{flagTTL | flagNotFound, 1, 2, 3, 4, 5, 6, 7, 8, 9})
	f.Fuzz(func(t *testing.T, meta []byte) {
		var s, again stamp
		metadata := s.parse(meta)
		if rest := again.parse(append(s.appendTo(nil), metadata...)); again != s || !bytes.Equal(rest, metadata) {
			t.Errorf("%+v came back as %+v", s, again)
		}
		if s.after(0) < s.born || s.after(s.ifError) < s.after(0) {
			t.Errorf("a deadline of %+v has overflowed", s)
		}
	})
}
