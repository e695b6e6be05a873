package s3store_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
	"github.com/readthrough/readthrough/s3store"
)

// startVersityGW runs an S3 server that shares no code with the client, and checks signatures. It has an empty bucket.
func startVersityGW(t *testing.T) *minio.Client {
	program, err := exec.LookPath("versitygw")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip("versitygw is not installed: .ci/run says how")
	}
	must(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	address := listener.Addr().String()
	must(listener.Close())

	server := exec.Command(program, "--port", address, "--quiet", "posix", "--sidecar", t.TempDir(), t.TempDir())
	server.Env = []string{"ROOT_ACCESS_KEY=test-id", "ROOT_SECRET_KEY=test-secret"}
	server.Stderr = t.Output()
	must(server.Start())
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait() // it was killed
	})

	client := clientAt(address, testKeys())
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		err := client.MakeBucket(t.Context(), bucket, minio.MakeBucketOptions{})
		if err == nil {
			return client
		}
		if time.Since(start) > 30*time.Second {
			t.Fatal("versitygw did not start:", err)
		}
	}
}

// withEachService runs test against a fake and against a real server.
func withEachService(t *testing.T, test func(t *testing.T, client *minio.Client)) {
	t.Run("gofakes3", func(t *testing.T) {
		_, client := start(t, fakeS3(), nil)
		test(t, client)
	})
	t.Run("versitygw", func(t *testing.T) { test(t, startVersityGW(t)) })
}

func storeOf(client *minio.Client) *s3store.Store {
	store, err := s3store.New(client, bucket, nil)
	must(err)
	return store
}

// openObjects returns a cache that revalidates at each Open.
func openObjects(t *testing.T, store *s3store.Store) *object.Cache {
	cache, err := object.Open(t.TempDir(), store, &object.Options{ChunkBytes: 1000, Options: readthrough.Options{TTL: 1}})
	must(err)
	t.Cleanup(func() { must(cache.Close()) })
	return cache
}

func wantObject(t *testing.T, cache *object.Cache, name, want string) s3store.Info {
	t.Helper()
	r, err := cache.Open(t.Context(), name)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if got, err := io.ReadAll(r); err != nil || string(got) != want {
		t.Fatalf("%s is %.40q, %v; want %.40q", name, got, err, want)
	}
	info, err := s3store.ParseInfo(r.Info().Metadata)
	must(err)
	return info
}

func numbers(from, count int) string {
	var b strings.Builder
	for i := range count {
		fmt.Fprintf(&b, "%09d\n", from+i)
	}
	return b.String()
}

func TestReadRangeGivesExactlyItsRange(t *testing.T) {
	withEachService(t, func(t *testing.T, client *minio.Client) {
		store := storeOf(client)
		for name, value := range map[string]string{"dir/a b+c?": "0123456789", "empty": ""} {
			put(client, name, value, minio.PutObjectOptions{})
			size := int64(len(value))
			for _, r := range [][2]int64{{0, 1}, {3, 4}, {8, 100}, {10, 1}, {1 << 40, 1}} {
				body, info, err := store.ReadRange(t.Context(), object.Range{Name: name, Offset: r[0], Length: r[1]})
				must(err)
				got, err := io.ReadAll(body)
				must(errors.Join(err, body.Close()))
				want := value[min(r[0], size):min(r[0]+r[1], size)]
				if string(got) != want || info.Size != size || info.Version == "" || time.Since(info.ModTime) > time.Hour {
					t.Errorf("%v of %q gave %q and %+v", r, name, got, info)
				}
			}
			wantObject(t, openObjects(t, store), name, value)
		}
		for want, r := range map[error]object.Range{
			readthrough.ErrNotFound: {Name: "absent", Length: 1},
			fs.ErrInvalid:           {Name: "empty", Offset: -1, Length: 1},
		} {
			if _, _, err := store.ReadRange(t.Context(), r); !errors.Is(err, want) {
				t.Errorf("%+v: %v, want %v", r, err, want)
			}
		}
	})
}

func TestAnObjectIsReadByRangeAndRevalidated(t *testing.T) {
	withEachService(t, func(t *testing.T, client *minio.Client) {
		cache := openObjects(t, storeOf(client))
		first, second := numbers(0, 10_000), numbers(10_000, 10_000)
		put(client, "k", first, minio.PutObjectOptions{})
		r, err := cache.Open(t.Context(), "k")
		must(err)
		defer r.Close()
		line := make([]byte, 10)
		_, err = r.ReadAt(line, 50_000)
		if fetched := cache.Stats().FetchedBytes; err != nil || string(line) != "000005000\n" || fetched > 2000 {
			t.Fatalf("it read %q, %v, and fetched %d bytes", line, err, fetched)
		}

		put(client, "k", second, minio.PutObjectOptions{})
		if _, err := r.ReadAt(line, 70_000); !errors.Is(err, object.ErrChanged) {
			t.Fatalf("after a replacement, the error is %v", err)
		}
		wantObject(t, cache, "k", second)

		// The same bytes with another type have the same ETag.
		fetched := cache.Stats().FetchedBytes
		put(client, "k", second, minio.PutObjectOptions{ContentType: "text/css"})
		if info := wantObject(t, cache, "k", second); info.ContentType != "text/css" || cache.Stats().FetchedBytes != fetched {
			t.Errorf("after a correction: %+v, and %d more bytes fetched", info, cache.Stats().FetchedBytes-fetched)
		}

		must(client.RemoveObject(t.Context(), bucket, "k", minio.RemoveObjectOptions{}))
		if _, err := cache.Open(t.Context(), "k"); !errors.Is(err, readthrough.ErrNotFound) {
			t.Errorf("after a removal, the error is %v", err)
		}
	})
}

func TestARefreshBringsCorrectedMetadata(t *testing.T) {
	withEachService(t, func(t *testing.T, client *minio.Client) {
		store := storeOf(client)
		put(client, "k", "a{}", minio.PutObjectOptions{})
		first, err := store.Load(t.Context(), readthrough.Request{Key: []byte("k")})
		must(err)
		put(client, "k", "a{}", minio.PutObjectOptions{ContentType: "text/css"})
		got, err := store.Load(t.Context(), readthrough.Request{Key: []byte("k"), Refresh: true, Metadata: first.Metadata})
		if info, _ := s3store.ParseInfo(got.Metadata); err != nil || !got.NotModified || info.ContentType != "text/css" {
			t.Errorf("the refresh gave %+v, %v", got, err)
		}
	})
}

// wantReadable reads the object "a b" in each way, each time with a Store that has not met it.
func wantReadable(t *testing.T, client *minio.Client, want string) {
	t.Helper()
	key := []byte("a b")
	loaded, err := storeOf(client).Load(t.Context(), readthrough.Request{Key: key})
	if err != nil || string(loaded.Value) != want {
		t.Fatalf("Load gave %.40q, %v", loaded.Value, err)
	}
	refreshed, err := storeOf(client).Load(t.Context(), readthrough.Request{Key: key, Refresh: true, Metadata: loaded.Metadata})
	if err != nil || !refreshed.NotModified {
		t.Errorf("a refresh gave %.40q, %v", refreshed.Value, err)
	}

	store := storeOf(client)
	body, _, err := store.Stream(t.Context(), key)
	must(err)
	defer body.Close()
	_, err = body.Seek(3, io.SeekStart)
	must(err)
	if got, err := io.ReadAll(body); err != nil || string(got) != want[3:] {
		t.Errorf("Stream gave %.40q, %v", got, err)
	}
	if _, err := store.Get(t.Context(), []byte("absent")); !errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("for an absent object, the error is %v", err)
	}
	wantObject(t, openObjects(t, storeOf(client)), string(key), want)
}

func TestAnOddFieldLeavesAnObjectReadable(t *testing.T) {
	want := numbers(0, 500)
	for _, field := range [][2]string{
		{"Expires", "0"}, {"Expires", "-1"}, {"Expires", "2034-01-01T00:00:00Z"}, {"Expires", "Thu, 01 Jan 2099 00:00:00 +0000"},
		{"Last-Modified", "yesterday"}, {"X-Amz-Tagging-Count", "many"},
	} {
		var requests, signed atomic.Int64
		server := httptest.NewServer(counting(&requests, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/"+bucket+"/a b" {
				w.WriteHeader(http.StatusNotFound)
				_, _ = io.WriteString(w, "<Error><Code>NoSuchKey</Code></Error>")
				return
			}
			if r.Header.Get("Authorization") != "" || r.URL.Query().Has("X-Amz-Signature") {
				signed.Add(1)
			}
			w.Header().Set("ETag", `"1"`)
			w.Header().Set("Last-Modified", "Sun, 09 Sep 2001 01:46:40 GMT")
			w.Header().Set(field[0], field[1])
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(want))
		})))
		defer server.Close()

		wantReadable(t, clientAt(server.Listener.Addr().String(), nil), want)
		if signed.Load() != 0 {
			t.Errorf("%s: a client with no credentials signed a request", field)
		}
		wantReadable(t, clientOf(server), want)

		requests.Store(0)
		signed.Store(0)
		store := storeOf(clientOf(server))
		for range 10 {
			_, err := store.Get(t.Context(), []byte("a b"))
			must(err)
		}
		if requests.Load() != 11 || signed.Load() != 11 {
			t.Errorf("%s: ten loads took %d requests, %d of them signed", field, requests.Load(), signed.Load())
		}
	}
}

func TestAnOddExpiresIsReadableWhereSignaturesAreChecked(t *testing.T) {
	client := startVersityGW(t)
	want := numbers(0, 500)
	fields := http.Header{"Expires": {"0"}}
	u, err := client.PresignHeader(t.Context(), http.MethodPut, bucket, "a b", time.Minute, nil, fields)
	must(err)
	req, err := http.NewRequest(http.MethodPut, u.String(), strings.NewReader(want))
	must(err)
	req.Header = fields
	resp, err := client.CredContext().Client.Do(req)
	must(err)
	must(resp.Body.Close())
	if _, err := client.StatObject(t.Context(), bucket, "a b", minio.StatObjectOptions{}); err == nil || !strings.Contains(err.Error(), "Expiry") {
		t.Fatalf("the upload had status %d, and the client alone says %v", resp.StatusCode, err)
	}
	wantReadable(t, client, want)
}
