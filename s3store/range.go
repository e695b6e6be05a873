package s3store

import (
	"context"
	"io"
	"net/http"

	"github.com/minio/minio-go/v7"

	"github.com/readthrough/readthrough/internal/byterange"
	"github.com/readthrough/readthrough/object"
)

// ReadRange implements [object.Source] with one GET. A name is a key, a version is an ETag, and [ParseInfo] reads the
// metadata. A revalidation is a HEAD, with a GET after it if the object has changed. [Options.MaxBytes] does not apply.
func (s *Store) ReadRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	body, info, err := s.readRange(ctx, r)
	if err != nil {
		return nil, object.Info{}, s.describe([]byte(r.Name), err)
	}
	return body, info, nil
}

func (s *Store) readRange(ctx context.Context, r object.Range) (io.ReadCloser, object.Info, error) {
	if err := byterange.Check(r); err != nil {
		return nil, object.Info{}, err
	}
	name, err := s.objectName([]byte(r.Name))
	if err != nil {
		return nil, object.Info{}, err
	}
	if r.Cached != nil {
		if now, ok := s.confirm(ctx, name, r.Cached.Version); ok {
			return nil, object.Info{Size: r.Cached.Size, Version: now.ETag, ModTime: now.ModTime, Metadata: now.metadata()}, nil
		}
	}

	var last Info
	body, info, err := byterange.Read(r, func(rangeField string) (byterange.Response, error) {
		fields := http.Header{}
		if rangeField != "" {
			fields.Set("Range", rangeField)
		}
		a, err := s.request(ctx, http.MethodGet, name, fields)
		if status := minio.ToErrorResponse(err).StatusCode; status == http.StatusRequestedRangeNotSatisfiable {
			return byterange.Response{Status: status, Body: http.NoBody}, nil
		}
		if err != nil {
			return byterange.Response{}, err
		}
		last = infoOf(a.header)
		resp := byterange.Response{Status: http.StatusOK, Header: a.header, Length: a.length, Body: a.body}
		if a.header.Get("Content-Range") != "" { // the client does not tell the status
			resp.Status = http.StatusPartialContent
		}
		return resp, nil
	})
	info.ModTime, info.Metadata = last.ModTime, last.metadata()
	return body, info, err
}
