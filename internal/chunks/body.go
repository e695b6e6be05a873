package chunks

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"
)

var (
	// ErrChanged means that a chunk is not cached, and that the origin can no longer give it.
	ErrChanged = errors.New("the object changed while it was read")

	// ErrIncomplete means that a body with no Fetch lacks chunks which are not on their way.
	ErrIncomplete = errors.New("the cached body is incomplete")
)

// A Body says which bytes to read, and where to get those that are not cached.
type Body struct {
	ID   ID
	Size int64 // -1 if the first answer did not state it

	// Fetch is nil if the origin cannot vouch that another answer has the same bytes. All chunks then come from the
	// answer given to Start. It is not used while Size is -1.
	Fetch FetchFunc

	// WholeOnly says that the origin ignores ranges, so that one download should serve all reads.
	WholeOnly bool

	// Transient keeps the chunks out of the cache.
	Transient bool

	// MaxBytes, unless it is 0, limits what is cached of a body of unknown size. Past it the body is dropped. Its Readers
	// go on to the end, and further chunks are stored only while there are several, which may be far apart.
	MaxBytes int64

	// OnChanged, if set, is called when the body turns out to be outdated, wrong or over MaxBytes,
	// before a read fails for that reason.
	OnChanged func()

	// OnUse, if set, is called now and then while the body is read, to keep the entry that holds the ID from eviction.
	OnUse func()
}

// A FetchFunc asks the origin for length bytes from offset. It returns [ErrChanged] if the origin has another version.
// ctx has the values of the Reader that needed the bytes, and ends when nobody needs them or the answer stalls.
type FetchFunc func(ctx context.Context, offset, length int64) (Answer, error)

// An Answer is an origin's open response. It may hold more or less than was asked for, but must not start later.
type Answer struct {
	Body   io.ReadCloser
	Offset int64
	Length int64  // -1 if unknown, which only Start accepts, with an Offset of 0
	Cancel func() // if set, ends the request and any Read that waits
}

// Close closes an Answer that is not passed to a Store.
func (a Answer) Close() {
	if a.Body != nil {
		a.Body.Close()
	}
	if a.Cancel != nil {
		a.Cancel()
	}
}

// awaitReader is how long a body that has been started waits for its first Reader.
const awaitReader = 5 * time.Second

// A body is what the Readers and downloads of one ID share. It lasts as long as they do. Store.mu guards it.
type body struct {
	id        ID
	size      int64 // -1 until a download finds the end
	wholeOnly bool
	chunks    map[int64]*chunk
	downloads []*download
	readers   int

	hitsInARow int // the chunks that have been copied from the cache since one was missing

	// Start keeps the body, and claims its first chunk, for the Reader that is about to come.
	awaiting *time.Timer
	first    *chunk

	wrong   error // the origin has given bytes that cannot be right, so no chunk is to be trusted
	cut     error // why the only download of a body with no Fetch ended early
	dropped bool
}

// body returns the record of spec's ID, and makes one if need be. mu is held.
func (s *Store) body(spec *Body) *body {
	b := s.bodies[spec.ID]
	if b == nil {
		b = &body{id: spec.ID, size: spec.Size, wholeOnly: spec.WholeOnly, chunks: map[int64]*chunk{}}
		s.bodies[spec.ID] = b
	}
	return b
}

// Start takes over the first answer for a body with a new ID, and returns at once. The answer serves the Readers
// that Open then returns, and is closed when it ends or the last of them has gone. Only ctx's values are used.
func (s *Store) Start(ctx context.Context, spec Body, first Answer) {
	if spec.Size < 0 {
		spec.Fetch = nil
	}
	next, end := s.wholeChunksIn(first, spec.Size)
	s.mu.Lock()
	if s.closed || next >= end {
		s.mu.Unlock()
		first.Close()
		return
	}
	defer s.mu.Unlock()

	b := s.body(&spec)
	d := s.newDownload(ctx, b, &spec, next, end)
	d.open = true
	d.answer = d.newAnswer()
	d.answer.adopt(first)

	b.first = &chunk{body: b, index: next, claims: 1}
	b.chunks[next] = b.first
	d.assign(b.first)
	b.awaiting = time.AfterFunc(awaitReader, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		b.awaiting = nil
		s.tidyBody(b)
	})
	s.tasks.Go(d.run)
}

// wholeChunksIn returns the index of the first chunk that a holds all of, and that of the one after the last.
func (s *Store) wholeChunksIn(a Answer, size int64) (first, end int64) {
	switch {
	case size < 0:
		return 0, s.count(unbounded)
	case a.Length >= size-a.Offset:
		return s.count(a.Offset), s.count(size)
	}
	return s.count(a.Offset), (a.Offset + a.Length) / s.cfg.ChunkBytes
}

// Open returns a Reader of a body. ctx governs its reads, and its end closes it.
// The error is [ErrIncomplete] if it is plain already that the Reader could not read all of the body.
func (s *Store) Open(ctx context.Context, spec Body) (*Reader, error) {
	sizeStated := spec.Size >= 0
	if !sizeStated {
		spec.Fetch = nil
	}
	r, err := s.newReader(ctx, spec)
	if err != nil {
		return nil, err
	}
	if spec.Fetch == nil && !s.isComplete(ctx, r.body, sizeStated) {
		r.Close()
		return nil, ErrIncomplete
	}
	return r, nil
}

// isComplete reports whether each chunk of b is in the cache, in a buffer or still to come.
func (s *Store) isComplete(ctx context.Context, b *body, sizeStated bool) bool {
	s.mu.Lock()
	size := b.size
	passed := s.count(size)
	arriving := len(b.downloads) > 0 && !b.downloads[0].stopped
	// A download can be past the size: it may have found the end in an empty chunk, which is never stored.
	if arriving && (size < 0 || b.downloads[0].next < passed) {
		passed = b.downloads[0].next
	}
	inMemory := make(map[int64]bool, len(b.chunks))
	for index, c := range b.chunks {
		inMemory[index] = c.state == downloading || c.state == ready
	}
	s.mu.Unlock()

	if !sizeStated && !arriving {
		size = max(size, s.savedSize(ctx, b.id))
		if size < 0 {
			return false
		}
		passed = s.count(size)
		s.mu.Lock()
		b.size = size
		s.mu.Unlock()
	}
	for index := range passed {
		if !inMemory[index] && !s.cache.Contains(s.key(b.id, index)) {
			return false
		}
	}
	return true
}

// Has reports whether the cache holds length bytes of a body from offset, cut at the body's end. It counts as no use.
func (s *Store) Has(ctx context.Context, spec Body, offset, length int64) bool {
	size := spec.Size
	if size < 0 {
		size = s.savedSize(ctx, spec.ID)
	}
	if size < 0 {
		return false
	}
	end := offset + min(length, size-offset)
	for index := offset / s.cfg.ChunkBytes; offset < end && index < s.count(end); index++ {
		if !s.cache.Contains(s.key(spec.ID, index)) {
			return false
		}
	}
	return true
}

// Drop says that no new Reader will ask for a body. The downloads that no read waits for stop, unless they cannot be
// repeated. The chunks are deleted in the background once the last Reader has gone. size may be -1.
func (s *Store) Drop(id ID, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.body(&Body{ID: id, Size: size})
	b.dropped = true
	for _, d := range b.downloads {
		if d.spec.Fetch != nil && !slices.ContainsFunc(d.chunks, func(c *chunk) bool { return c.pins > 0 }) {
			d.stop(errAgain)
		}
	}
	s.tidyBody(b)
}

// releaseFirst gives up the claim that Start made. mu is held.
func (s *Store) releaseFirst(b *body) {
	if first := b.first; first != nil {
		b.first = nil
		s.unclaim(first)
	}
}

func (b *body) isWanted() bool { return b.readers > 0 || b.awaiting != nil }

// tidyBody winds up a body that has no Reader and awaits none. mu is held.
func (s *Store) tidyBody(b *body) {
	if b.isWanted() || s.bodies[b.id] != b {
		return
	}
	s.releaseFirst(b)
	for _, d := range b.downloads {
		d.review()
	}
	if len(b.downloads) > 0 {
		return // the last of them to end comes back here
	}
	delete(s.bodies, b.id)
	if b.dropped {
		s.deleteLater(b)
	}
}
