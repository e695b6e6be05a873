package keyfile

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
)

const (
	// sniffBytes is how much of a file's start is looked at to tell its compression and encoding.
	sniffBytes = 512

	// maxWindowBytes bounds the memory that a zstd or xz file may ask for. It is enough for each tool's highest level.
	maxWindowBytes = 128 << 20
)

// A stream is a reader whose start is known.
type stream struct {
	io.Reader
	head    []byte
	decoded bool // from another encoding into UTF-8
}

func sniff(r io.Reader) (stream, error) {
	buffered := bufio.NewReaderSize(r, 64<<10)
	head, err := buffered.Peek(sniffBytes)
	if errors.Is(err, io.EOF) {
		return stream{Reader: bytes.NewReader(head), head: head}, nil // A terminal would give its end only once.
	}
	return stream{Reader: buffered, head: bytes.Clone(head)}, err
}

// A packing is a kind of compression, or of container.
type packing struct {
	name  string
	magic string                                 // a regular expression for the file's start, with one rune for each byte
	open  func(io.Reader) (io.ReadCloser, error) // nil for one that is only named, in a refusal
}

func packings() []packing {
	return []packing{
		{"gzip", `\x1f\x8b\x08`, openGzip},
		{"zstd", `\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18`, openZstd}, // pzstd starts with a frame to skip
		{"bzip2", `BZh[1-9](1AY&SY|\x17\x72\x45\x38)`, openBzip2},      // a block, or the end of an empty file
		{"xz", `\xfd7zXZ\x00`, openXZ},
		{"an lz4 file", `\x04\x22\x4d\x18`, nil},
		{"a zip archive or a workbook", `PK\x03\x04`, nil},
		{"a tar archive", `.{257}ustar(\x00|  \x00)`, nil},
		{"a 7z archive", `7z\xbc\xaf`, nil},
		{"a workbook", `\xd0\xcf\x11\xe0`, nil},
		{"a Parquet file", `PAR1\x15`, nil},
		{"an SQLite database", `SQLite format 3\x00`, nil},
		{"a PDF", `%PDF-\d`, nil},
	}
}

func findPacking(head []byte) (p packing, ok bool) {
	runes := make([]rune, len(head))
	for i, b := range head {
		runes[i] = rune(b)
	}
	for _, p := range packings() {
		if regexp.MustCompile(`(?s)^(` + p.magic + `)`).MatchString(string(runes)) {
			return p, true
		}
	}
	return packing{}, false
}

func openGzip(r io.Reader) (io.ReadCloser, error) { return gzip.NewReader(r) }

func openBzip2(r io.Reader) (io.ReadCloser, error) { return io.NopCloser(bzip2.NewReader(r)), nil }

func openXZ(r io.Reader) (io.ReadCloser, error) {
	reader, err := xz.NewReader(r, maxWindowBytes)
	return io.NopCloser(reader), err
}

func openZstd(r io.Reader) (io.ReadCloser, error) {
	decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxWindowBytes))
	if err != nil {
		return nil, err
	}
	return decoder.IOReadCloser(), nil
}

// decompress undoes one layer of compression, if r has one. Unless it fails, the caller closes unpacking after reading.
func decompress(r io.Reader) (data stream, unpacking io.Closer, err error) {
	data, err = sniff(r)
	if err != nil {
		return stream{}, nil, err
	}
	outer, packed := findPacking(data.head)
	if !packed {
		return data, io.NopCloser(nil), nil
	}
	if outer.open == nil {
		return stream{}, nil, fmt.Errorf("this is %s, which is not read: unpack it, or export it as text", outer.name)
	}

	reader, err := outer.open(data)
	if err != nil {
		return stream{}, nil, outer.explain(err)
	}
	data, err = sniff(unpacker{reader, outer})
	if inner, packed := findPacking(data.head); err == nil && packed {
		err = fmt.Errorf("this is %s inside %s, and only one layer is unpacked", inner.name, outer.name)
	}
	if err != nil {
		reader.Close()
		return stream{}, nil, err
	}
	return data, reader, nil
}

// An unpacker gives a decompressor's errors in the user's terms.
type unpacker struct {
	reader  io.Reader
	packing packing
}

func (u unpacker) Read(b []byte) (int, error) {
	n, err := u.reader.Read(b)
	if err != nil && !errors.Is(err, io.EOF) {
		err = u.packing.explain(err)
	}
	return n, err
}

func (p packing) explain(err error) error {
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, xz.ErrBuf):
		return fmt.Errorf("the %s data is cut short", p.name)
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded), errors.Is(err, xz.ErrMemlimit):
		return fmt.Errorf("the %s data needs a window over the limit of %d MiB: unpack it into a pipe", p.name, maxWindowBytes>>20)
	}
	return fmt.Errorf("the %s data cannot be unpacked: %w", p.name, err)
}
