package object

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
)

// maxSize is the largest object. It leaves room for the arithmetic on offsets.
const maxSize = 1 << 60

// A loader is the Store of the cache that holds the heads and the chunks. It loads heads.
type loader struct{ c *Cache }

func (l loader) Open() error {
	if source, ok := l.c.source.(interface{ Open() error }); ok {
		return source.Open()
	}
	return nil
}

func (l loader) Close() error {
	if source, ok := l.c.source.(io.Closer); ok {
		return source.Close()
	}
	return nil
}

// On a fleet, each node has its own heads. To share one would save no request, as each node fetches its own chunks,
// and a node that took another's head would lose the chunks that it has.

func (l loader) UseLocal(cache *readthrough.Cache)       { l.c.local = cache }
func (l loader) IsLocalKey([]byte) bool                  { return true }
func (l loader) IsLocalAnswer(readthrough.Response) bool { return true }

func (l loader) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := l.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

func (l loader) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	name, isHead := nameOf(req.Key)
	if !isHead { // a chunk that was evicted a moment ago
		return readthrough.Response{NoCache: true}, readthrough.ErrNotFound
	}
	h, err := l.c.loadHead(ctx, name)
	if err != nil {
		return readthrough.Response{}, err
	}
	return h.response(), nil
}

// loadHead asks the Source for an object's first chunk, and returns what the answer says of the object.
// The chunk goes on arriving for the Readers that are about to be opened, so that the first byte costs one request.
func (c *Cache) loadHead(ctx context.Context, name string) (head, error) {
	request := Range{Name: name, Length: c.chunks.ChunkBytes(), AllowWhole: true}
	unsteady := c.unsteady.take(name)
	if unsteady {
		request.Length = math.MaxInt64
	}
	old, revalidating := c.cachedHead(name)
	if revalidating {
		request.Cached = new(old.info)
	}

	// The request outlives the load, whose context ends when it returns.
	requestCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, cancel)
	answer := chunks.Answer{Cancel: cancel}
	defer func() { answer.Close() }()

	c.requests.Add(1)
	body, info, err := c.source.ReadRange(requestCtx, request)
	if errors.Is(err, readthrough.ErrNotFound) && revalidating {
		c.chunks.Drop(old.id, old.info.Size)
	}
	if err != nil {
		return head{}, err
	}
	answer.Body = body
	if !detach() {
		return head{}, ctx.Err()
	}
	if revalidating && info.confirms(&old.info, body == nil) {
		info.Whole = old.info.Whole
		return head{old.id, info}, info.check()
	}
	if answer.Length, err = answerLength(request, body, &info); err != nil {
		return head{}, err
	}

	if revalidating {
		c.chunks.Drop(old.id, old.info.Size)
	}
	if unsteady {
		info.Whole, info.Version = true, ""
	}
	h := head{chunks.NewID(), info}
	c.chunks.Start(ctx, c.body(name, h), answer)
	answer = chunks.Answer{} // it is no longer ours to close
	return h, nil
}

// confirms reports whether an answer to a revalidation says that the cached chunks still hold.
func (i *Info) confirms(cached *Info, noBody bool) bool {
	if i.Version != cached.Version || i.Size != cached.Size {
		return false
	}
	return noBody || i.Version != "" && !i.NoCache
}

// answerLength checks a Source's answer to r, and returns how many bytes its body should have, or -1 if that is unknown.
func answerLength(r Range, body io.Reader, info *Info) (int64, error) {
	if err := info.check(); err != nil {
		return 0, err
	}
	length := info.Size
	if !info.Whole {
		length = max(0, min(r.Length, info.Size-r.Offset))
	}
	if body == nil && length != 0 {
		return 0, errors.New("the Source gave neither a body nor an error")
	}
	return length, nil
}

// check returns an error for an Info that no Source may give.
func (i *Info) check() error {
	switch {
	case i.Version == "" && !i.Whole:
		return errors.New("the Source gave no version: Info.Version is empty")
	case len(i.Version) > MaxVersionBytes:
		return fmt.Errorf("the Source gave a version of %d bytes, and the limit is %d", len(i.Version), MaxVersionBytes)
	case len(i.Metadata) > readthrough.MaxMetadataBytes:
		return fmt.Errorf("the Source gave %d bytes of metadata, and the limit is %d", len(i.Metadata), readthrough.MaxMetadataBytes)
	case i.Size == -1 && i.Whole:
	case i.Size < 0 || i.Size > maxSize:
		return fmt.Errorf("the Source gave a size of %d, which is not from 0 to %d", i.Size, int64(maxSize))
	}
	return nil
}
