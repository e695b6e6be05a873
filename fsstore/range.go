package fsstore

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/readthrough/readthrough/object"
)

// unsettled ends the version of a file that was read so soon after a write that it could change again and look the same.
// The next revalidation finds a version without it, and so reads the file again.
const unsettled = " unsettled"

// ReadRange implements [object.Source]. A name is a key, and [ParseInfo] reads the metadata. A version is made of the
// file's size and modification time, and on Linux its change time. Reads of the body fail once the file has changed.
//
// A file that has no time, or cannot seek, is read whole. [Options.MaxBytes] does not apply.
func (s *Store) ReadRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	body, info, err := s.readRange(ctx, r)
	if err != nil {
		return nil, object.Info{}, describe(r.Name, err)
	}
	return body, info, nil
}

func (s *Store) readRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	if r.Offset < 0 || r.Length < 1 {
		return nil, object.Info{}, fmt.Errorf("%w: a range of %d bytes at offset %d", fs.ErrInvalid, r.Length, r.Offset)
	}
	if err := ctx.Err(); err != nil {
		return nil, object.Info{}, err
	}
	if _, err := s.stat(r.Name); err != nil {
		return nil, object.Info{}, err
	}
	now := time.Now()
	f, err := s.open(r.Name)
	if err != nil {
		return nil, object.Info{}, err
	}

	file := f.info()
	info := object.Info{Size: file.Size, ModTime: file.ModTime, Metadata: file.metadata(now)}
	if !file.ModTime.IsZero() {
		info.Version = fmt.Sprintf("%d %d %d", file.Size, file.ModTime.UnixNano(), changeTime(f.opened))
		// The rest of a read belongs with its start, however much time has passed.
		if strings.HasSuffix(r.Version, unsettled) || r.Version == "" && !file.isSettled(now) {
			info.Version += unsettled
		}
	}
	seeker, canSeek := f.File.(io.Seeker)
	if r.AllowWhole && (info.Version == "" || !canSeek) {
		info.Whole = true
		return rangeBody{ctx, io.LimitReader(f, file.Size), f}, info, nil
	}

	offset := min(r.Offset, file.Size)
	if canSeek {
		_, err = seeker.Seek(offset, io.SeekStart)
	} else {
		_, err = io.CopyN(io.Discard, rangeBody{ctx, f, f}, offset)
	}
	if err != nil {
		f.Close()
		return nil, object.Info{}, err
	}
	return rangeBody{ctx, io.LimitReader(f, min(r.Length, file.Size-offset)), f}, info, nil
}

// A rangeBody looks at its context before each read.
type rangeBody struct {
	ctx    context.Context
	reader io.Reader
	io.Closer
}

func (b rangeBody) Read(p []byte) (int, error) {
	if err := b.ctx.Err(); err != nil {
		return 0, err
	}
	return b.reader.Read(p)
}
