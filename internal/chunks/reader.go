package chunks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"sync/atomic"

	"github.com/readthrough/readthrough"
)

// errLost fails a chunk that is not cached, and cannot be fetched. Reader.lost turns it into what the caller sees.
var errLost = errors.New("the chunk is lost")

// copyBytes is the size of the buffer that a WriteTo uses when it cannot borrow the chunk's own.
const copyBytes = 32 << 10

// A Reader reads one body. ReadAt, WriteRange, Size and Close are safe for concurrent use.
// Read, Seek and WriteTo share a position, and are for one goroutine at a time.
type Reader struct {
	store *Store
	body  *body
	spec  Body

	ctx          context.Context // ends with the caller's, and at Close
	cancel       context.CancelCauseFunc
	stopWatching func() bool

	position int64
	limit    atomic.Int64 // 0 until Limit is called

	// These are guarded by Store.mu.
	cursors  []*cursor
	reads    int // under way
	closed   bool
	released bool
	moves    int // from one chunk to another
}

func (s *Store) newReader(ctx context.Context, spec Body) (*Reader, error) {
	r := &Reader{store: s, spec: spec}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		r.cancel(nil)
		return nil, readthrough.ErrClosed
	}
	r.body = s.body(&spec)
	r.body.readers++
	s.stats.Readers++
	if awaiting := r.body.awaiting; awaiting != nil {
		awaiting.Stop()
		r.body.awaiting = nil
	}
	r.stopWatching = context.AfterFunc(r.ctx, func() { r.Close() })
	return r, nil
}

// Close ends the reads under way, and the downloads that no other Reader needs. It always returns nil.
func (r *Reader) Close() error {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	r.stopWatching()
	r.cancel(fs.ErrClosed)
	r.closed = true
	r.release()
	return nil
}

// release gives up what a closed Reader holds, once its last read has ended. mu is held.
func (r *Reader) release() {
	if r.reads > 0 || r.released {
		return
	}
	s := r.store
	r.released = true
	r.body.readers--
	s.stats.Readers--
	for _, cur := range r.cursors {
		s.releaseCursor(cur)
	}
	r.cursors = nil
	s.tidyBody(r.body)
}

// Size returns the size of the body, or -1 while that is unknown.
func (r *Reader) Size() int64 {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	return r.body.size
}

// Arriving reports whether a download of the body is under way.
func (r *Reader) Arriving() bool {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	return len(r.body.downloads) > 0
}

// WaitSize returns the size of the body. If that is unknown, it has the body downloaded to its end.
// Past limit bytes it gives up with [readthrough.ErrValueTooLarge].
func (r *Reader) WaitSize(limit int64) (int64, error) {
	for offset := int64(0); ; {
		if size := r.Size(); size >= 0 {
			return size, nil
		}
		if offset > limit {
			return 0, fmt.Errorf("%w: a body of unknown length is over %d bytes", readthrough.ErrValueTooLarge, limit)
		}
		v, err := r.next(span{offset: offset, end: offset + 1, limit: unbounded, inSequence: true}, math.MaxInt)
		if err == nil {
			offset += int64(len(v.bytes))
			r.done(v, 0)
		} else if !errors.Is(err, io.EOF) {
			return 0, err
		}
	}
}

// Limit says that the reads from now on go in sequence up to the offset end. Read-ahead then starts at once, and stops there.
func (r *Reader) Limit(end int64) { r.limit.Store(end) }

// span describes a read of n bytes at offset.
func (r *Reader) span(offset int64, n int) span {
	want := span{offset: offset, end: offset + min(int64(n), math.MaxInt64-offset), limit: math.MaxInt64}
	if limit := r.limit.Load(); limit > 0 {
		want.limit, want.inSequence = limit, true
	}
	return want
}

// Read implements [io.Reader]. It returns as soon as it has any bytes.
func (r *Reader) Read(p []byte) (int, error) {
	n, err := r.read(p, r.position, min(1, len(p)))
	r.position += int64(n)
	return n, err
}

// ReadAt implements [io.ReaderAt].
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, fmt.Errorf("%w: the offset %d is negative", fs.ErrInvalid, offset)
	}
	return r.read(p, offset, len(p))
}

// read copies at least atLeast bytes at offset to p, or else returns an error.
func (r *Reader) read(p []byte, offset int64, atLeast int) (n int, err error) {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := r.check(); err != nil || len(p) == 0 {
		return 0, err
	}
	cur := r.takeCursor(offset)
	want := r.span(offset, len(p))
	for n < atLeast && err == nil {
		var v view
		v, err = r.pin(cur, want)
		if err == nil {
			s.mu.Unlock()
			copied := copy(p[n:], v.bytes)
			s.mu.Lock()
			r.unpin(v, copied)
			n += copied
			want.offset += int64(copied)
		}
	}
	r.putCursor(cur, want.offset, n)
	if errors.Is(err, errTooLong) {
		return 0, err // the bytes so far may be from that answer too
	}
	return n, err
}

// Seek implements [io.Seeker]. It fetches nothing. It cannot seek from the end while the size is unknown.
func (r *Reader) Seek(offset int64, whence int) (int64, error) {
	r.store.mu.Lock()
	size, err := r.body.size, r.check()
	r.store.mu.Unlock()
	var base int64
	switch {
	case err != nil:
		return 0, err
	case whence == io.SeekStart:
	case whence == io.SeekCurrent:
		base = r.position
	case whence != io.SeekEnd:
		return 0, fmt.Errorf("%w: seek with whence %d", fs.ErrInvalid, whence)
	case size < 0:
		return 0, fmt.Errorf("%w: seek from an end that is not yet known", fs.ErrInvalid)
	default:
		base = size
	}
	if base+offset < 0 {
		return 0, fmt.Errorf("%w: seek by %d from %d, to an offset that is negative or too large", fs.ErrInvalid, offset, base)
	}
	r.position = base + offset
	return r.position, nil
}

// WriteTo implements [io.WriterTo]. It writes from the position to the end of the body.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	n, err := r.WriteRange(w, r.position, math.MaxInt64)
	r.position += n
	return n, err
}

// WriteRange writes length bytes from offset to w as they arrive, or fewer if the body ends first.
// It reads ahead within that range only.
func (r *Reader) WriteRange(w io.Writer, offset, length int64) (written int64, err error) {
	if offset < 0 || length < 0 {
		return 0, fmt.Errorf("%w: a range of %d bytes at offset %d", fs.ErrInvalid, length, offset)
	}
	end := offset + min(length, math.MaxInt64-offset)
	var spare []byte
	for at := offset; at < end && err == nil; at = offset + written {
		var n int
		n, err = r.writeNext(w, span{offset: at, end: at + 1, limit: end, inSequence: true}, &spare)
		written += int64(n)
	}
	if err == errEnd { //nolint:errorlint // it is never wrapped
		err = nil
	}
	return written, err
}

// errEnd is the end of the body, as opposed to an io.EOF from a Writer.
var errEnd = errors.New("the body has ended")

// writeNext writes the next piece. A Writer may block for ever, so only a few get to write from a chunk's own buffer.
// The others get a copy in *spare.
func (r *Reader) writeNext(w io.Writer, want span, spare *[]byte) (n int, err error) {
	s := r.store
	s.mu.Lock()
	lent := s.buffers.canLend()
	most := min(want.limit-want.offset, copyBytes)
	if lent {
		s.buffers.lent++
		most = min(want.limit-want.offset, MaxChunkBytes)
		defer s.endLoan()
	}
	s.mu.Unlock()

	v, err := r.next(want, int(most))
	if errors.Is(err, io.EOF) {
		return 0, errEnd
	}
	if err != nil {
		return 0, err
	}
	piece := v.bytes
	if lent {
		defer func() { r.done(v, n) }()
	} else {
		*spare = append((*spare)[:0], piece...)
		piece = *spare
		r.done(v, len(piece))
	}
	n, err = w.Write(piece)
	if err == nil && n < len(piece) {
		err = io.ErrShortWrite
	}
	return n, err
}

func (s *Store) endLoan() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.buffers.lent--
}

// next is a read of up to most bytes that does not copy them. The caller passes the view to done.
func (r *Reader) next(want span, most int) (view, error) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	if err := r.check(); err != nil {
		return view{}, err
	}
	cur := r.takeCursor(want.offset)
	v, err := r.pin(cur, want)
	v.bytes = v.bytes[:min(most, len(v.bytes))]
	r.putCursor(cur, want.offset+int64(len(v.bytes)), len(v.bytes))
	return v, err
}

func (r *Reader) done(v view, served int) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	r.unpin(v, served)
}
