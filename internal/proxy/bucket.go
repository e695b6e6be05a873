package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	stored "github.com/readthrough/readthrough/internal/httpcache"
)

// A Bucket is the transport of an origin that is a bucket of S3. Paths name objects as they name [Files].
// It passes ranges and conditions on to the service, so that only what is wanted is transferred.
type Bucket struct {
	client       minio.Core
	name, prefix string
}

// NewBucket returns a Bucket for the objects under prefix. It makes no request. opts.Transport must be set.
func NewBucket(endpoint string, opts minio.Options, name, prefix string) (*Bucket, error) {
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, fmt.Errorf("bucket %q: %w", name, err)
	}
	if !isObjectName(prefix + "k") {
		return nil, fmt.Errorf("no object's name can start with %q", prefix)
	}
	opts.Transport = headKeeper{opts.Transport}
	client, err := minio.New(endpoint, &opts)
	return &Bucket{minio.Core{Client: client}, name, prefix}, err
}

// isObjectName refuses "." and "..". S3 takes them literally, but a gateway before it may resolve them, out of the prefix or the bucket.
func isObjectName(name string) bool {
	segments := strings.Split(name, "/")
	return s3utils.CheckValidObjectName(name) == nil && !slices.Contains(segments, ".") && !slices.Contains(segments, "..")
}

// objectFields are the fields of an object that its response gets.
var objectFields = [...]string{
	"Etag", "Last-Modified", "Cache-Control", "Expires", "Content-Type", "Content-Encoding", "Content-Language", "Content-Disposition",
}

// RoundTrip answers req as a web server would.
func (b *Bucket) RoundTrip(req *http.Request) (*http.Response, error) {
	name, refusal := fileName(req)
	name = b.prefix + name
	switch {
	case refusal != nil:
		return refusal, nil
	case namesVersion(req.URL.RawQuery):
		return textResponse(req, http.StatusBadRequest, "versionId is not supported: only the latest version of an object is served"), nil
	case !isObjectName(name):
		return notFound(req), nil
	}

	// S3's own 304 lacks the object's fields, which can be corrected while its ETag stays. A HEAD has them all.
	if req.Method == http.MethodHead || req.Header["If-None-Match"] != nil {
		if resp := b.head(req, name); resp != nil {
			return resp, nil
		}
	}
	resp, err := b.get(req, name, req.Header.Get("Range"))
	if err != nil || resp.StatusCode != http.StatusPartialContent {
		return resp, err
	}
	// S3 does not know If-Range.
	if v := req.Header.Get("If-Range"); v != "" && v != resp.Header.Get("Etag") && v != resp.Header.Get("Last-Modified") {
		resp.Body.Close()
		return b.get(req, name, "")
	}
	return resp, nil
}

// namesVersion reads the query itself, since package url would skip a parameter whose value is malformed.
func namesVersion(query string) bool {
	for parameter := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(parameter, "=")
		if name, err := url.QueryUnescape(name); err == nil && name == "versionId" {
			return true
		}
	}
	return false
}

// head returns the response to req if a HEAD is enough for it, or else nil. A failure is left for a GET to explain.
func (b *Bucket) head(req *http.Request, name string) *http.Response {
	var answer serviceHead
	if _, err := b.client.StatObject(answer.into(req.Context()), b.name, name, objectOptions(req)); err != nil {
		return nil
	}
	resp := answer.response(req)
	for tag := range stored.List(req.Header, "If-None-Match") {
		if tag == "*" || strings.TrimPrefix(tag, "W/") == resp.Header.Get("Etag") {
			resp.StatusCode, resp.ContentLength = http.StatusNotModified, 0
			delete(resp.Header, "Content-Length")
			return resp
		}
	}
	if req.Method != http.MethodHead {
		return nil
	}
	return resp
}

func (b *Bucket) get(req *http.Request, name, ranges string) (*http.Response, error) {
	opts := objectOptions(req)
	if strings.HasPrefix(ranges, "bytes=") && !strings.Contains(ranges, ",") { // S3 serves one range, or the whole
		opts.Set("Range", ranges)
	}
	var answer serviceHead
	body, _, _, err := b.client.GetObject(answer.into(req.Context()), b.name, name, opts)
	refusal := minio.ToErrorResponse(err)
	switch {
	case err == nil:
		resp := answer.response(req)
		resp.Body = body
		return resp, nil
	case refusal.StatusCode == http.StatusNotModified:
		resp := textResponse(req, http.StatusNotModified, "")
		resp.Header["Etag"] = answer.header["Etag"]
		return resp, nil
	case refusal.StatusCode == http.StatusPreconditionFailed:
		return textResponse(req, refusal.StatusCode, ""), nil
	case refusal.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return b.refuseRange(req, name)
	case refusal.Code == minio.NoSuchKey && refusal.XMLName.Local != "":
		return notFound(req), nil
	case refusal.Code == minio.NoSuchKey: // the client makes this code up for any 404, such as a wrong endpoint's
		err = errors.New("404 with no S3 error document: check the endpoint")
	}
	return nil, fmt.Errorf("%q in bucket %s: %w", name, b.name, err)
}

// refuseRange returns a 416 with the object's size, which S3's own need not state.
func (b *Bucket) refuseRange(req *http.Request, name string) (*http.Response, error) {
	var answer serviceHead
	object, err := b.client.StatObject(answer.into(req.Context()), b.name, name, objectOptions(req))
	if err != nil {
		return nil, fmt.Errorf("%q in bucket %s: %w", name, b.name, err)
	}
	resp := textResponse(req, http.StatusRequestedRangeNotSatisfiable, "invalid range: failed to overlap")
	resp.Header.Set("Content-Range", fmt.Sprint("bytes */", object.Size))
	return resp, nil
}

// objectOptions asks for an object as it is stored, on req's conditions. None of the client's other fields go on.
func objectOptions(req *http.Request) minio.GetObjectOptions {
	var opts minio.GetObjectOptions
	opts.Set("Accept-Encoding", "identity")
	conditions := []string{"If-Match", "If-Unmodified-Since"}
	if req.Header["If-None-Match"] == nil {
		conditions = append(conditions, "If-Modified-Since")
	}
	for _, name := range conditions {
		if value := req.Header.Get(name); value != "" {
			opts.Set(name, value)
		}
	}
	return opts
}

// A serviceHead is the service's last response to a call, without its body.
type serviceHead struct {
	status int
	header http.Header
	length int64
}

type serviceHeadKey struct{}

// into returns a context for a call whose response is to be noted in h.
func (h *serviceHead) into(ctx context.Context) context.Context {
	return context.WithValue(ctx, serviceHeadKey{}, h)
}

// response has no values for a field that the object lacks, so that as a 304 it removes the field from a cached response.
func (h *serviceHead) response(req *http.Request) *http.Response {
	resp := &http.Response{StatusCode: h.status, Header: http.Header{}, ContentLength: h.length, Body: http.NoBody, Request: req}
	for _, name := range objectFields {
		resp.Header[name] = h.header[name]
	}
	resp.Header.Set("Content-Type", cmp.Or(h.header.Get("Content-Type"), "application/octet-stream"))
	resp.Header.Set("Accept-Ranges", "bytes")
	if h.length >= 0 {
		resp.Header.Set("Content-Length", strconv.FormatInt(h.length, 10))
	}
	if h.status == http.StatusPartialContent {
		resp.Header["Content-Range"] = h.header["Content-Range"]
	}
	return resp
}

// A headKeeper notes each response in its request's serviceHead. It hides Expires from the client,
// which would refuse an object for any value that is not a date.
type headKeeper struct{ next http.RoundTripper }

func (k headKeeper) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := k.next.RoundTrip(req)
	if head, ok := req.Context().Value(serviceHeadKey{}).(*serviceHead); ok && err == nil && req.URL.RawQuery == "" {
		*head = serviceHead{resp.StatusCode, resp.Header.Clone(), resp.ContentLength}
		resp.Header.Del("Expires")
	}
	return resp, err
}
