package httpstore

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/byterange"
	"github.com/readthrough/readthrough/internal/httpcache"
	"github.com/readthrough/readthrough/object"
)

// ReadRange implements [object.Source]. A name is a key, a version is a strong ETag, and [Header] reads the metadata.
// The response sets the object's lifetime, as it does for [Store.Load].
//
// A server that ignores ranges, gives no strong ETag or does not state the size is read in one plain download.
// [Options.MaxBytes] does not apply.
func (s *Store) ReadRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	body, info, err := s.readRange(ctx, r)
	if err != nil {
		return nil, object.Info{}, fmt.Errorf("httpstore: key %.200q under %s: %w", r.Name, s.base, err)
	}
	return body, info, nil
}

func (s *Store) readRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	if err := byterange.Check(r); err != nil {
		return nil, object.Info{}, err
	}
	u, err := s.base.URL(r.Name)
	if err != nil {
		return nil, object.Info{}, err
	}
	var stored []byte
	if r.Cached != nil {
		stored = r.Cached.Metadata
	}

	var last *httpcache.Answer
	body, info, err := byterange.Read(r, func(rangeField string) (byterange.Response, error) {
		// Offsets must count the same bytes in every answer, so none is to be compressed on the way.
		get := &http.Request{Method: http.MethodGet, URL: u, Header: http.Header{"Accept-Encoding": {"identity"}}}
		if rangeField != "" {
			get.Header.Set("Range", rangeField)
		}
		var err error
		if last, err = httpcache.Fetch(s.client.Do, get.WithContext(ctx), stored); err != nil {
			return byterange.Response{}, err
		}
		return responseOf(last)
	})
	if last != nil && last.NotModified {
		body, info, err = nil, object.Info{Size: r.Cached.Size, Version: r.Cached.Version}, nil
	}
	if err != nil {
		return nil, info, err
	}
	describe(&info, last)
	return body, info, nil
}

// responseOf returns an answer that has bytes of the object or is a 416. It closes any other, and returns an error.
func responseOf(answer *httpcache.Answer) (byterange.Response, error) {
	var err error = &StatusError{StatusCode: answer.StatusCode, Header: answer.Header}
	switch answer.StatusCode {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent, http.StatusPartialContent,
		http.StatusRequestedRangeNotSatisfiable:
		if !answer.NotModified {
			return byterange.Response{Status: answer.StatusCode, Header: answer.Header, Length: answer.ContentLength, Body: answer.Body}, nil
		}
	case http.StatusNotFound, http.StatusGone:
		err = readthrough.ErrNotFound
	}
	drain(answer.Body)
	answer.Body.Close()
	return byterange.Response{}, err
}

// describe adds to info what answer says of the whole object.
func describe(info *object.Info, answer *httpcache.Answer) {
	answer.StatusCode = http.StatusOK
	answer.Header.Del("Content-Range")
	entry := answer.Entry("")
	info.ModTime, _ = http.ParseTime(answer.Header.Get("Last-Modified")) // or else it is zero
	info.Age, info.TTL = entry.Age, entry.TTL
	info.StaleWhileRevalidate, info.StaleIfError = entry.StaleWhileRevalidate, entry.StaleIfError
	info.Metadata, info.NoCache = entry.Metadata, answer.NoStore
	if len(info.Metadata) > readthrough.MaxMetadataBytes {
		info.Metadata, info.NoCache = nil, true
	}
}
