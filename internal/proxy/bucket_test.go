package proxy_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

// An s3Object is the only object of a service, under every name.
type s3Object struct {
	mu       sync.Mutex
	body     string
	fields   []string
	requests []string
}

func (o *s3Object) put(body string, fields ...string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.body, o.fields = body, fields
}

// ServeHTTP leaves the object's fields out of a 304, as S3 does.
func (o *s3Object) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	o.mu.Lock()
	o.requests = append(o.requests, strings.TrimSpace(req.Method+" "+req.Header.Get("Range")))
	body, fields := o.body, o.fields
	o.mu.Unlock()
	etag := fmt.Sprintf(`"%d"`, len(body))
	w.Header().Set("Etag", etag)
	if req.Header.Get("If-None-Match") != etag {
		setFields(w.Header(), fields...)
	}
	http.ServeContent(w, req, "", time.Unix(1e9, 0), strings.NewReader(body))
}

func (o *s3Object) wantRequests(t *testing.T, want ...string) {
	t.Helper()
	o.mu.Lock()
	defer o.mu.Unlock()
	if !slices.Equal(o.requests, want) {
		t.Errorf("the service got %q, want %q", o.requests, want)
	}
	o.requests = nil
}

func newBucketRig(t *testing.T) (*rig, *s3Object) {
	object := new(s3Object)
	return newRig(t, object.ServeHTTP, func(o *proxy.Origin, opts *httpcache.Options) {
		endpoint := strings.Trim(strings.TrimPrefix(o.Base.String(), "http:"), "/")
		bucket, err := proxy.NewBucket(endpoint, minio.Options{Region: "us-east-1", Transport: o.Transport}, "assets", "")
		if err != nil {
			t.Fatal(err)
		}
		o.Transport, opts.MaxBodyBytes = bucket, 0
	}), object
}

func TestABucketsRefreshBringsItsFieldsAndNoBytes(t *testing.T) {
	const revalidated = "Cache-Status: readthrough; fwd=stale; fwd-status=304"
	r, object := newBucketRig(t)
	object.put("a{}", "Cache-Control: no-cache", "Content-Type: text/plain", "Content-Disposition: attachment")
	r.get("/a").want(200, "a{}", miss, "Content-Disposition: attachment")
	object.put("a{}", "Cache-Control: no-cache", "Content-Type: text/css", "Content-Language: de")
	r.get("/a").want(200, "a{}", revalidated, "Content-Type: text/css", "Content-Language: de", "Content-Disposition: ")
	object.wantRequests(t, "GET", "HEAD")

	object.put("body{}")
	r.get("/a").want(200, "body{}", "Content-Language: ")
	r.get("/a").want(200, "body{}", hit)
	object.wantRequests(t, "HEAD", "GET")
}

func TestAnObjectsExpiresCountsWhateverItSays(t *testing.T) {
	r, object := newBucketRig(t)
	for i, expires := range []string{"0", "-1", "2099-01-01T00:00:00Z", "Thu, 01 Jan 2099 00:00:00 UTC", "Thu, 01 Jan 1998 00:00:00 GMT"} {
		object.put("x", "Expires: "+expires)
		r.get(fmt.Sprint("/", i)).want(200, "x", miss, "Expires: "+expires)
		r.get(fmt.Sprint("/", i)).want(200, "x", "Cache-Status: readthrough; fwd=stale")
	}
	object.put("x", "Expires: Thu, 01 Jan 2099 00:00:00 GMT")
	r.get("/later")
	r.get("/later").want(200, "x", hit)
}

func TestABucketRefusesVersionIDByName(t *testing.T) {
	r, object := newBucketRig(t)
	for _, query := range []string{"versionId=1", "a=b&versionId=", "version%49d=1", "a;b&versionId=%zz"} {
		r.get("/a?"+query).want(400, "versionId is not supported: only the latest version of an object is served\n")
	}
	object.wantRequests(t)
}

func TestARangeOfALargeObjectFetchesOnlyItsChunk(t *testing.T) {
	r, object := newBucketRig(t)
	object.put(large)
	r.get("/a", "Range: bytes=1100000-1100002").want(206, "012", "Content-Range: bytes 1100000-1100002/2000000")
	r.eventually("the chunk is cached", func() bool {
		return strings.Contains(r.get("/a", "Range: bytes=1100001-1100003").header.Get("Cache-Status"), "hit")
	})
	object.wantRequests(t, "GET bytes=1048576-1310719")
	r.get("/a").want(200, large)
	r.get("/b", "Range: bytes=3000000-").want(416, "invalid range: failed to overlap\n", "Content-Range: bytes */2000000")
}
