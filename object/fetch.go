package object

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
)

// An answer with another version may come from a replica that lags, or that has its own ETags. So a request is made
// changedTries times before the object counts as changed, or unsteadyTries times once the versions are seen to alternate.
const (
	changedTries  = 3
	unsteadyTries = 8
)

// body describes the chunks of one version of an object.
func (c *Cache) body(name string, h head) chunks.Body {
	body := chunks.Body{
		ID:        h.id,
		Size:      h.info.Size,
		WholeOnly: h.info.Whole,
		Transient: h.info.NoCache,
		OnChanged: func() { c.forgetVersion(name, h) },
		OnUse:     func() { c.keepHead(name) },
	}
	if h.info.Version != "" {
		f := &fetcher{cache: c, name: name, version: h.info.Version, size: h.info.Size}
		body.Fetch = f.fetch
	}
	return body
}

// A fetcher gets ranges of one version of an object, and of no other.
type fetcher struct {
	cache   *Cache
	name    string
	version string
	size    int64

	unsteady atomic.Bool // the Source's answers differ in their versions, with no change to account for it
}

// A versionError is an answer for another version.
type versionError struct{ wanted, got string }

func (e *versionError) Error() string {
	return fmt.Sprintf("%v: the Source has %.100q in place of %.100q", ErrChanged, e.got, e.wanted)
}

func (e *versionError) Unwrap() error { return ErrChanged }

// fetch is a chunks.FetchFunc.
func (f *fetcher) fetch(ctx context.Context, offset, length int64) (chunks.Answer, error) {
	var firstOther string
	for try := 1; ; try++ {
		request := Range{Name: f.name, Offset: offset, Length: length, Version: f.version, AllowWhole: true}
		if f.unsteady.Load() {
			request.Offset, request.Length = 0, f.size // one answer from the right replica then serves all reads
		}
		answer, err := f.ask(ctx, request)
		other, isOther := errors.AsType[*versionError](err)
		if !isOther {
			if err == nil && try > 1 {
				f.unsteady.Store(true)
			}
			return answer, err
		}

		if try == 1 {
			firstOther = other.got
		} else if other.got != firstOther {
			f.unsteady.Store(true)
		}
		switch unsteady := f.unsteady.Load(); {
		case unsteady && try >= unsteadyTries:
			f.cache.unsteady.add(f.name)
			return answer, err
		case !unsteady && try >= changedTries:
			return answer, err
		}
		f.cache.requests.Add(1)
	}
}

// ask makes one request.
func (f *fetcher) ask(ctx context.Context, request Range) (chunks.Answer, error) {
	body, info, err := f.cache.source.ReadRange(ctx, request)
	if errors.Is(err, readthrough.ErrNotFound) {
		return chunks.Answer{}, fmt.Errorf("%w: the Source no longer has it", ErrChanged)
	}
	if err != nil {
		return chunks.Answer{}, err
	}

	answer := chunks.Answer{Body: body, Offset: request.Offset}
	if info.Whole && info.Size == -1 {
		info.Size = f.size // the version will vouch for it
	}
	answer.Length, err = answerLength(request, body, &info)
	switch {
	case err != nil:
	case info.Version != f.version:
		err = &versionError{f.version, info.Version}
	case info.Size != f.size:
		err = fmt.Errorf("%w: the Source gave a size of %d in place of %d, for the same version", ErrChanged, info.Size, f.size)
	}
	if err != nil {
		answer.Close()
		return chunks.Answer{}, err
	}
	if info.Whole {
		answer.Offset = 0
	}
	return answer, nil
}

// A nameSet holds a few names. When it is full, it forgets them all.
type nameSet struct {
	mu    sync.Mutex
	names map[string]bool
}

func (s *nameSet) add(name string) {
	const limit = 1024
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.names == nil || len(s.names) >= limit {
		s.names = map[string]bool{}
	}
	s.names[name] = true
}

// take removes name, and reports whether it was there.
func (s *nameSet) take(name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := s.names[name]
	delete(s.names, name)
	return found
}
