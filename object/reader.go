package object

import (
	"bytes"
	"fmt"
	"io"

	"github.com/readthrough/readthrough/internal/chunks"
)

// A Reader reads one version of an object. It is an [io.ReaderAt], an [io.ReadSeekCloser] and an [io.WriterTo].
//
// ReadAt, Info and Close are safe for concurrent use. Read, Seek and WriteTo share a position, and are for one goroutine
// at a time. A read that fails leaves the Reader usable: the next one tries again.
type Reader struct {
	name string
	info Info
	body *chunks.Reader
}

// Info describes the version that r reads.
func (r *Reader) Info() Info {
	info := r.info
	info.Metadata = bytes.Clone(info.Metadata)
	return info
}

// Read reads at the position, and moves it on. It returns as soon as it has any bytes.
func (r *Reader) Read(p []byte) (int, error) {
	n, err := r.body.Read(p)
	return n, r.describe("read", err)
}

// ReadAt fills p from the given offset, or else returns an error: [io.EOF] if the object ends first.
// It leaves the position alone. Calls that follow on from one another are read ahead, for up to 16 such runs at once.
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.body.ReadAt(p, offset)
	return n, r.describe("read", err)
}

// Seek sets the position, which may be past the end. It fetches nothing.
func (r *Reader) Seek(offset int64, whence int) (int64, error) {
	position, err := r.body.Seek(offset, whence)
	return position, r.describe("seek", err)
}

// WriteTo writes the object from the position to its end, as the bytes arrive, and moves the position on.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	n, err := r.body.WriteTo(w)
	return n, r.describe("copy", err)
}

// Close ends the reads under way, and the downloads that no other Reader needs. Later reads fail with [io/fs.ErrClosed].
// It always returns nil.
func (r *Reader) Close() error { return r.body.Close() }

// describe names the object in err.
func (r *Reader) describe(op string, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // callers compare it
		return err
	}
	return fmt.Errorf("object: %s %.200q: %w", op, r.name, err)
}
