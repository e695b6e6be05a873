package keyfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// sniffBytes is how much of a file's start is looked at to tell its packing and encoding.
const sniffBytes = 512

// decode undoes gzip and the text's encoding. Text that nothing marks or names is left as the bytes that it is.
func decode(r io.Reader, encodingName string) (io.Reader, error) {
	var named encoding.Encoding
	if encodingName != "" {
		var err error
		if named, err = htmlindex.Get(encodingName); err != nil {
			return nil, fmt.Errorf("unknown encoding %q: want a name such as windows-1252, shift_jis or utf-16le", encodingName)
		}
	}

	r, head, err := sniff(r)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		if r, err = gzip.NewReader(r); err == nil {
			r, head, err = sniff(r)
		}
		if err != nil {
			return nil, readError(err)
		}
	}
	if kind := packing(head); kind != "" {
		return nil, fmt.Errorf("this is %s: only text is read, plain or in one layer of gzip", kind)
	}

	if marked := wideEncoding(head); marked != nil {
		return marked.NewDecoder().Reader(r), nil
	}
	if named != nil && !bytes.HasPrefix(head, []byte(byteOrderMark)) {
		return named.NewDecoder().Reader(r), nil
	}
	return r, nil
}

// sniff returns the start of r, and a reader of all of r.
func sniff(r io.Reader) (io.Reader, []byte, error) {
	buffered := bufio.NewReaderSize(r, 64<<10)
	head, err := buffered.Peek(sniffBytes)
	if errors.Is(err, io.EOF) {
		return bytes.NewReader(head), head, nil // A terminal would give its end only once.
	}
	return buffered, head, err
}

// packing names the kind of file that starts with head, if it is one that people mistake for text.
func packing(head []byte) string {
	for magic, kind := range map[string]string{
		"\x1f\x8b":         "gzip inside gzip",
		"\x28\xb5\x2f\xfd": "a zstd file",
		"\xfd7zXZ":         "an xz file",
		"BZh91AY&SY":       "a bzip2 file",
		"PK\x03\x04":       "a zip archive or a workbook",
		"\xd0\xcf\x11\xe0": "a workbook",
	} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return kind
		}
	}
	return ""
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

func readError(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the gzip data is cut short: %w", err)
	}
	return err
}
