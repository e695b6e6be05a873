package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// An answer is a successful response. The caller closes its body.
type answer struct {
	header http.Header
	length int64 // -1 if the service did not state it
	body   io.ReadCloser
}

// request makes a GET or a HEAD of an object, with the given fields.
//
// The client throws a good response away if it cannot parse a field of it, such as the "Expires: 0" that S3 stores and
// repeats as it was given. The request is then made again without the client. After that has happened once, requests go
// without it first, and to the client only if they fail, for its retries and its errors.
func (s *Store) request(ctx context.Context, method, name string, fields http.Header) (answer, error) {
	// Otherwise net/http may unzip the object, depending on the client's transport.
	fields.Set("Accept-Encoding", "identity")
	if s.hasOddFields.Load() {
		if a, err := s.requestDirectly(ctx, method, name, fields); err == nil {
			return a, nil
		}
	}
	a, err := s.requestByClient(ctx, method, name, fields)
	if refusal := minio.ToErrorResponse(err); refusal.Code != minio.InternalError || refusal.StatusCode != 0 {
		return a, err
	}
	a, directErr := s.requestDirectly(ctx, method, name, fields)
	if directErr != nil {
		return a, fmt.Errorf("%w; and without the client: %w", err, directErr)
	}
	s.hasOddFields.Store(true)
	return a, nil
}

func (s *Store) requestByClient(ctx context.Context, method, name string, fields http.Header) (answer, error) {
	var opts minio.GetObjectOptions
	for field := range fields {
		opts.Set(field, fields.Get(field))
	}
	if method == http.MethodHead {
		object, err := s.client.StatObject(ctx, s.bucket, name, opts)
		return answer{object.Headers, object.Size, http.NoBody}, err
	}
	body, object, header, err := s.client.GetObject(ctx, s.bucket, name, opts)
	return answer{header, object.Size, body}, err
}

// requestDirectly sends the request over the client's transport, to a URL that the client has signed.
func (s *Store) requestDirectly(ctx context.Context, method, name string, fields http.Header) (answer, error) {
	u, err := s.objectURL(ctx, method, name)
	if err != nil {
		return answer{}, err
	}
	req := &http.Request{Method: method, URL: u, Header: fields}
	resp, err := s.client.CredContext().Client.Do(req.WithContext(ctx))
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return answer{}, failure.Err // without the URL, which is as good as a credential
	}
	if err != nil {
		return answer{}, err
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusPartialContent {
		resp.Body.Close()
		return answer{}, fmt.Errorf("status %d", resp.StatusCode)
	}
	return answer{resp.Header, resp.ContentLength, resp.Body}, nil
}

func (s *Store) objectURL(ctx context.Context, method, name string) (*url.URL, error) {
	const validFor = 15 * time.Minute // as long as a request that is signed in its header
	u, signErr := s.client.Presign(ctx, method, s.bucket, name, validFor, nil)
	if signErr == nil {
		return u, nil
	}
	if creds, err := s.client.GetCreds(); err == nil && !creds.SignerType.IsAnonymous() {
		return nil, signErr
	}

	// A client with no credentials makes no URLs. One with made-up keys does, and its signature is then taken off.
	region, err := s.client.GetBucketLocation(ctx, s.bucket)
	if err != nil {
		return nil, err
	}
	endpoint := s.client.EndpointURL()
	signer, err := minio.New(endpoint.Host, &minio.Options{
		Creds:  credentials.NewStaticV4("none", "none", ""),
		Secure: endpoint.Scheme == "https",
		Region: region,
	})
	if err != nil {
		return nil, err
	}
	if u, err = signer.Presign(ctx, method, s.bucket, name, validFor, nil); err != nil {
		return nil, err
	}
	u.RawQuery = ""
	return u, nil
}

// confirm reports whether an object still has the given ETag, and describes it as it is now. It asks with a HEAD, since
// a 304 would not tell that the object's other fields have been corrected. A failure is left for the GET to explain.
func (s *Store) confirm(ctx context.Context, name, etag string) (Info, bool) {
	if etag == "" {
		return Info{}, false
	}
	a, err := s.request(ctx, http.MethodHead, name, http.Header{})
	if err != nil {
		return Info{}, false
	}
	a.body.Close()
	info := infoOf(a.header)
	return info, info.ETag == etag
}
