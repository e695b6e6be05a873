package keyfile

import (
	"bytes"
	"fmt"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// decode turns text into UTF-8. Text that nothing marks or names is left as the bytes that it is.
func decode(data stream, encodingName string) (stream, error) {
	chosen := wideEncoding(data.head)
	if encodingName != "" {
		named, err := htmlindex.Get(encodingName)
		if err != nil {
			return stream{}, fmt.Errorf("unknown encoding %q: want a name such as windows-1252, shift_jis or utf-16le", encodingName)
		}
		if chosen == nil && !bytes.HasPrefix(data.head, []byte(byteOrderMark)) {
			chosen = named
		}
	}
	if chosen == nil {
		return data, nil
	}
	text, err := sniff(chosen.NewDecoder().Reader(data))
	text.decoded = true
	return text, err
}

// wideEncoding recognizes UTF-32 by its byte-order mark, and UTF-16 by that or by the zero halves of ASCII.
func wideEncoding(head []byte) encoding.Encoding {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), bytes.HasPrefix(head, []byte("\xfe\xff")):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zeros[1] > len(head)/4 && zeros[0] <= zeros[1]/8:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case zeros[0] > len(head)/4 && zeros[1] <= zeros[0]/8:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
