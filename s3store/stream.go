package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// Stream opens the object that key names, whatever its size, for a caller that serves it past the cache.
// The caller closes it. Reading from the start takes one request, and each jump one more.
// Reads end with ctx, and fail rather than mix two versions of the object.
func (s *Store) Stream(ctx context.Context, key []byte) (io.ReadSeekCloser, Info, error) {
	name, err := s.objectName(key)
	if err != nil {
		return nil, Info{}, s.describe(key, err)
	}
	a, err := s.request(ctx, http.MethodGet, name, http.Header{})
	if err != nil {
		return nil, Info{}, s.describe(key, err)
	}
	if a.length < 0 {
		a.body.Close()
		return nil, Info{}, s.describe(key, errors.New("the service did not state the object's size"))
	}
	info := infoOf(a.header)
	return &stream{ctx: ctx, store: s, name: name, info: info, size: a.length, body: a.body}, info, nil
}

// A stream seeks lazily, so that asking for the size and going back, as http.ServeContent does, costs nothing.
type stream struct {
	ctx   context.Context
	store *Store
	name  string
	info  Info
	size  int64

	offset     int64 // of the next Read
	body       io.ReadCloser
	bodyOffset int64
}

func (s *stream) Read(p []byte) (int, error) {
	if s.offset >= s.size {
		return 0, io.EOF
	}
	if s.offset != s.bodyOffset {
		if err := s.reopen(); err != nil {
			return 0, fmt.Errorf("s3store: %q in bucket %s, from byte %d: %w", s.name, s.store.bucket, s.offset, err)
		}
	}
	n, err := s.body.Read(p)
	s.offset += int64(n)
	s.bodyOffset = s.offset
	return n, err
}

// reopen replaces the body with one that starts at offset.
func (s *stream) reopen() error {
	a, err := s.store.request(s.ctx, http.MethodGet, s.name, http.Header{"Range": {fmt.Sprintf("bytes=%d-", s.offset)}})
	if err != nil {
		return err
	}
	body, now := a.body, infoOf(a.header)
	switch {
	case now.ETag != s.info.ETag || s.info.ETag == "" && !now.ModTime.Equal(s.info.ModTime):
		err = errors.New("the object was replaced while it was read")
	case s.offset > 0 && !strings.HasPrefix(a.header.Get("Content-Range"), fmt.Sprintf("bytes %d-", s.offset)):
		err = errors.New("the service ignored the range")
	default:
		body, s.body, s.bodyOffset = s.body, body, s.offset
	}
	body.Close() // whichever of the two is not kept
	return err
}

func (s *stream) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += s.offset
	case io.SeekEnd:
		offset += s.size
	}
	if offset < 0 {
		return 0, fmt.Errorf("s3store: seek to %d, before the start", offset)
	}
	s.offset = offset
	return offset, nil
}

func (s *stream) Close() error { return s.body.Close() }
