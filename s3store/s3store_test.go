package s3store_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/s3store"
)

const bucket = "assets"

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// fakeS3 returns a service that has an empty bucket.
func fakeS3() http.Handler {
	backend := s3mem.New()
	must(backend.CreateBucket(bucket))
	return gofakes3.New(backend).Server()
}

func counting(requests *atomic.Int64, service http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		service.ServeHTTP(w, r)
	})
}

// clientOf returns a client with static keys, which can dial nothing but server.
func clientOf(server *httptest.Server) *minio.Client {
	return clientAt(server.Listener.Addr().String(), testKeys())
}

func testKeys() *credentials.Credentials {
	return credentials.NewStaticV4("test-id", "test-secret", "")
}

// clientAt returns a client that can dial nothing but address. With no credentials it is anonymous.
func clientAt(address string, creds *credentials.Credentials) *minio.Client {
	client, err := minio.New(address, &minio.Options{
		Creds:      creds,
		Region:     "us-east-1",
		MaxRetries: 1,
		Transport: &http.Transport{DialContext: func(ctx context.Context, network, to string) (net.Conn, error) {
			if to != address {
				return nil, fmt.Errorf("%s is not the test's server", to)
			}
			return new(net.Dialer).DialContext(ctx, network, to)
		}},
	})
	must(err)
	return client
}

func start(t *testing.T, service http.Handler, opts *s3store.Options) (*s3store.Store, *minio.Client) {
	server := httptest.NewServer(service)
	t.Cleanup(server.Close)
	client := clientOf(server)
	store, err := s3store.New(client, bucket, opts)
	must(err)
	return store, client
}

func put(client *minio.Client, name, value string, opts minio.PutObjectOptions) {
	opts.DisableContentSha256 = true
	_, err := client.PutObject(context.Background(), bucket, name, strings.NewReader(value), int64(len(value)), opts)
	must(err)
}

func TestKeysNameObjectsUnderThePrefix(t *testing.T) {
	store, client := start(t, fakeS3(), &s3store.Options{Prefix: "v1/"})
	values := map[string]string{"a": "1", "dir/b c+d?e#f": "2", "a%2Fb": "3", "a/b": "4", "東京": "5", "empty": ""}
	for key, value := range values {
		put(client, "v1/"+key, value, minio.PutObjectOptions{})
	}
	put(client, "outside", "6", minio.PutObjectOptions{})

	for key, want := range values {
		if got, err := store.Get(t.Context(), []byte(key)); err != nil || got == nil || string(got) != want {
			t.Errorf("%q = %#v, %v; want %q", key, got, err, want)
		}
	}
	if _, err := store.Get(t.Context(), []byte("outside")); !errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("Get of a missing key: %v", err)
	}
	if _, _, err := store.Stream(t.Context(), []byte("outside")); !errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("Stream of a missing key: %v", err)
	}
	for _, key := range []string{"", "../outside", "dir/./b", "\xff", strings.Repeat("k", 1022)} {
		if _, err := store.Get(t.Context(), []byte(key)); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%.20q: %v, want %v", key, err, fs.ErrInvalid)
		}
	}
}

func TestARefreshTransfersOnlyAChangedObject(t *testing.T) {
	var requests atomic.Int64
	store, client := start(t, counting(&requests, fakeS3()), nil)
	put(client, "k", "v1", minio.PutObjectOptions{ContentType: "text/csv"})

	requests.Store(0)
	first, err := store.Load(t.Context(), readthrough.Request{Key: []byte("k")})
	must(err)
	info, err := s3store.ParseInfo(first.Metadata)
	const md5OfV1 = `"6654c734ccab8f440ff0825eb443dc7f"`
	if err != nil || info.ETag != md5OfV1 || info.ContentType != "text/csv" || time.Since(info.ModTime) > time.Hour {
		t.Errorf("info = %+v, %v", info, err)
	}
	refresh := readthrough.Request{Key: []byte("k"), Refresh: true, Metadata: first.Metadata}
	if got, err := store.Load(t.Context(), refresh); err != nil || !got.NotModified || requests.Load() != 2 {
		t.Errorf("unchanged: %+v, %v after %d requests", got, err, requests.Load())
	}
	foreign := readthrough.Request{Key: []byte("k"), Refresh: true, Metadata: []byte(md5OfV1)}
	if got, err := store.Load(t.Context(), foreign); err != nil || string(got.Value) != "v1" {
		t.Errorf("with foreign metadata: %+v, %v", got, err)
	}

	put(client, "k", "v2", minio.PutObjectOptions{})
	if got, err := store.Load(t.Context(), refresh); err != nil || got.NotModified || string(got.Value) != "v2" {
		t.Errorf("changed: %+v, %v", got, err)
	}
	must(client.RemoveObject(t.Context(), bucket, "k", minio.RemoveObjectOptions{}))
	if _, err := store.Load(t.Context(), refresh); !errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("removed: %v", err)
	}
}

func TestAFailureIsNeverAbsence(t *testing.T) {
	answer := func(status int, body string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			_, _ = io.WriteString(w, body)
		})
	}
	for name, c := range map[string]struct {
		service http.Handler
		code    string
	}{
		"a missing bucket":  {gofakes3.New(s3mem.New()).Server(), minio.NoSuchBucket},
		"a refusal":         {answer(403, "<Error><Code>AccessDenied</Code></Error>"), minio.AccessDenied},
		"a server error":    {answer(500, "<Error><Code>InternalError</Code></Error>"), minio.InternalError},
		"a web server":      {answer(404, "<html>Not Found</html>"), ""},
		"a 304 never asked": {answer(304, ""), "304 Not Modified"},
	} {
		store, _ := start(t, c.service, nil)
		_, err := store.Get(t.Context(), []byte("k"))
		if got, _ := errors.AsType[minio.ErrorResponse](err); err == nil || errors.Is(err, readthrough.ErrNotFound) || got.Code != c.code {
			t.Errorf("Get with %s: %v (code %q)", name, err, got.Code)
		}
		if _, _, err := store.Stream(t.Context(), []byte("k")); err == nil || errors.Is(err, readthrough.ErrNotFound) {
			t.Errorf("Stream with %s: %v", name, err)
		}
	}
}

// partialObject sends five bytes under the given Content-Length, or under none.
func partialObject(length string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
		if length != "" {
			w.Header().Set("Content-Length", length)
		}
		http.NewResponseController(w).Flush()
		_, _ = io.WriteString(w, "12345")
	})
}

func TestATruncatedObjectIsAnError(t *testing.T) {
	store, _ := start(t, partialObject("100"), nil)
	if got, err := store.Get(t.Context(), []byte("k")); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAnObjectOverTheLimitIsRefusedButStreams(t *testing.T) {
	opts := &s3store.Options{MaxBytes: 4}
	for _, length := range []string{"", "1000000000000"} {
		store, _ := start(t, partialObject(length), opts)
		if _, err := store.Get(t.Context(), []byte("k")); !errors.Is(err, readthrough.ErrValueTooLarge) {
			t.Errorf("Content-Length %q: %v", length, err)
		}
	}

	store, client := start(t, fakeS3(), opts)
	put(client, "four", "1234", minio.PutObjectOptions{})
	put(client, "ten", "0123456789", minio.PutObjectOptions{ContentType: "text/csv"})
	if got, err := store.Get(t.Context(), []byte("four")); err != nil || string(got) != "1234" {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	body, info, err := store.Stream(t.Context(), []byte("ten"))
	must(err)
	defer body.Close()
	_, err = body.Seek(3, io.SeekStart)
	must(err)
	if got, err := io.ReadAll(body); err != nil || string(got) != "3456789" || info.ContentType != "text/csv" {
		t.Errorf("streamed %q, %+v, %v", got, info, err)
	}
}

func TestAStreamFailsOnceItsObjectIsReplaced(t *testing.T) {
	var version atomic.Int64
	store, _ := start(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, version.Load()))
		http.ServeContent(w, r, "", time.Now(), strings.NewReader(fmt.Sprint("version ", version.Load())))
	}), nil)
	body, _, err := store.Stream(t.Context(), []byte("k"))
	must(err)
	defer body.Close()
	version.Add(1)
	_, err = body.Seek(3, io.SeekStart)
	must(err)
	if got, err := io.ReadAll(body); err == nil {
		t.Errorf("read %q under the old ETag", got)
	}
}

func TestServingAStreamTakesOneRequest(t *testing.T) {
	var requests atomic.Int64
	store, client := start(t, counting(&requests, fakeS3()), nil)
	put(client, "k", "0123456789", minio.PutObjectOptions{ContentDisposition: "attachment"})

	requests.Store(0)
	body, info, err := store.Stream(t.Context(), []byte("k"))
	must(err)
	defer body.Close()
	served := httptest.NewRecorder()
	served.Header().Set("Content-Type", "text/plain")
	http.ServeContent(served, httptest.NewRequest("GET", "/", nil), "", info.ModTime, body)
	if served.Body.String() != "0123456789" || requests.Load() != 1 || info.ContentDisposition != "attachment" {
		t.Errorf("served %q with %+v after %d requests", served.Body, info, requests.Load())
	}
	if err := iotest.TestReader(rewound(body), []byte("0123456789")); err != nil {
		t.Error(err)
	}
}

func rewound(body io.ReadSeeker) io.ReadSeeker {
	_, err := body.Seek(0, io.SeekStart)
	must(err)
	return body
}

func TestAnEncodedObjectArrivesAsStored(t *testing.T) {
	var zipped bytes.Buffer
	zw := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(zw, "hello")
	must(zw.Close())
	store, client := start(t, fakeS3(), nil)
	put(client, "k", zipped.String(), minio.PutObjectOptions{ContentEncoding: "gzip"})

	got, err := store.Load(t.Context(), readthrough.Request{Key: []byte("k")})
	must(err)
	if info, _ := s3store.ParseInfo(got.Metadata); !bytes.Equal(got.Value, zipped.Bytes()) || info.ContentEncoding != "gzip" {
		t.Errorf("got %q with %+v", got.Value, info)
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	_, client := start(t, fakeS3(), nil)
	for want, c := range map[string]struct {
		client *minio.Client
		bucket string
		opts   s3store.Options
	}{
		"client is nil":  {nil, bucket, s3store.Options{}},
		`bucket "a/b"`:   {client, "a/b", s3store.Options{}},
		`Prefix "../"`:   {client, bucket, s3store.Options{Prefix: "../"}},
		"MaxBytes is -1": {client, bucket, s3store.Options{MaxBytes: -1}},
	} {
		if _, err := s3store.New(c.client, c.bucket, &c.opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
