// Package s3store is a [readthrough.Store] over a bucket of S3, or of a service that speaks its protocol.
// It uses the caller's client, and never looks for credentials.
//
// A key is an object's name, less [Options.Prefix]. A missing object is [readthrough.ErrNotFound]; a missing bucket,
// a refusal and every other failure are errors, in which [errors.As] finds the service's [minio.ErrorResponse].
// A key that cannot be a name, or has a "." or ".." segment, is an error that wraps [fs.ErrInvalid].
// A refresh compares ETags, and transfers the object only if it has changed.
package s3store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/readthrough/readthrough"
)

const (
	defaultMaxBytes = 1 << 30
	largestMaxBytes = math.MaxInt/2 + 1
)

// Options configure a [Store]. The zero value works.
type Options struct {
	// Prefix is put before every key as it is, so a folder's ends in a slash.
	Prefix string

	// MaxBytes is the largest object that a load reads into memory; the default is 1 GiB.
	// A larger one is refused unread, with an error that wraps [readthrough.ErrValueTooLarge].
	MaxBytes int64
}

// A Store reads objects. It is a [readthrough.Loader] and an object.Source, and safe for concurrent use.
type Store struct {
	client minio.Core // whose GetObject is one request, made at once
	bucket string
	opts   Options

	hasOddFields atomic.Bool // the client has refused a response for its header
}

// New returns a Store over bucket. It makes no request. opts may be nil.
func New(client *minio.Client, bucket string, opts *Options) (*Store, error) {
	s := &Store{client: minio.Core{Client: client}, bucket: bucket}
	if opts != nil {
		s.opts = *opts
	}
	if s.opts.MaxBytes == 0 {
		s.opts.MaxBytes = defaultMaxBytes
	}
	if client == nil {
		return nil, errors.New("s3store: the client is nil")
	}
	if err := s3utils.CheckValidBucketName(bucket); err != nil {
		return nil, fmt.Errorf("s3store: bucket %q: %w", bucket, err)
	}
	if _, err := s.objectName([]byte("k")); err != nil {
		return nil, fmt.Errorf("s3store: Prefix %q: %w", s.opts.Prefix, err)
	}
	if s.opts.MaxBytes < 0 || s.opts.MaxBytes > largestMaxBytes {
		return nil, fmt.Errorf("s3store: MaxBytes is %d, want 0 to %d", s.opts.MaxBytes, largestMaxBytes)
	}
	return s, nil
}

// Get returns the object that key names, as it is stored: a Content-Encoding is not undone.
func (s *Store) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := s.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

// Load implements [readthrough.Loader] with one GET. [ParseInfo] reads the metadata that it gives.
// A refresh is a HEAD, which brings the metadata up to date, with a GET after it if the object has changed.
func (s *Store) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	name, err := s.objectName(req.Key)
	if err != nil {
		return readthrough.Response{}, s.describe(req.Key, err)
	}
	fields := http.Header{}
	cached, err := ParseInfo(req.Metadata)
	conditional := req.Refresh && err == nil && cached.ETag != ""
	if conditional {
		if now, ok := s.confirm(ctx, name, cached.ETag); ok {
			return readthrough.Response{NotModified: true, Entry: readthrough.Entry{Metadata: now.metadata()}}, nil
		}
		fields.Set("If-None-Match", cached.ETag) // in case it is only the HEAD that failed
	}

	a, err := s.request(ctx, http.MethodGet, name, fields)
	if conditional && minio.ToErrorResponse(err).StatusCode == http.StatusNotModified {
		return readthrough.Response{NotModified: true}, nil
	}
	if err != nil {
		return readthrough.Response{}, s.describe(req.Key, err)
	}
	defer a.body.Close()

	value, err := s.readAll(a.body, a.length)
	if err != nil {
		return readthrough.Response{}, s.describe(req.Key, err)
	}
	return readthrough.Response{Entry: readthrough.Entry{Value: value, Metadata: infoOf(a.header).metadata()}}, nil
}

func (s *Store) objectName(key []byte) (string, error) {
	if len(key) == 0 {
		return "", fmt.Errorf("%w: the key is empty", fs.ErrInvalid)
	}
	name := s.opts.Prefix + string(key)
	if err := s3utils.CheckValidObjectName(name); err != nil {
		return "", fmt.Errorf("%w: %w", fs.ErrInvalid, err)
	}
	// S3 takes these literally, but a gateway before it may resolve them, out of the prefix or the bucket.
	for segment := range strings.SplitSeq(name, "/") {
		if segment == "." || segment == ".." {
			return "", fmt.Errorf("%w: the name has a %q segment", fs.ErrInvalid, segment)
		}
	}
	return name, nil
}

// readAll reads a body of the given size, which is -1 if the service did not state it.
func (s *Store) readAll(body io.Reader, size int64) ([]byte, error) {
	limit := s.opts.MaxBytes
	if size > limit {
		return nil, fmt.Errorf("%w: %d bytes, and MaxBytes is %d", readthrough.ErrValueTooLarge, size, limit)
	}
	buf := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	n, err := buf.ReadFrom(io.LimitReader(body, limit+1))
	if err != nil {
		return nil, err
	}
	if n > limit {
		return nil, fmt.Errorf("%w: over MaxBytes, which is %d", readthrough.ErrValueTooLarge, limit)
	}
	return buf.Bytes(), nil
}

// describe names the object in err, and turns the service's word that it is missing into ErrNotFound.
func (s *Store) describe(key []byte, err error) error {
	if answer := minio.ToErrorResponse(err); answer.Code == minio.NoSuchKey {
		// The client makes this code up for any 404 with no error document, such as a wrong endpoint's.
		if answer.XMLName.Local == "" {
			err = errors.New("404 with no S3 error document: check the endpoint")
		} else {
			err = readthrough.ErrNotFound
		}
	}
	return fmt.Errorf("s3store: %q in bucket %s: %w", s.opts.Prefix+string(key), s.bucket, err)
}
