package httpstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpstore"
	"github.com/readthrough/readthrough/object"
)

const (
	chunkBytes = 1000
	fileBytes  = 50*chunkBytes + 7
)

func file(seed byte) []byte {
	b := make([]byte, fileBytes)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serveFile(w http.ResponseWriter, r *http.Request, etag string, content []byte) {
	if etag != "" {
		w.Header().Set("ETag", etag)
	}
	w.Header().Set("Content-Type", "application/x-test")
	http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(content))
}

// servePart answers with a 206 that the test makes up.
func servePart(w http.ResponseWriter, contentRange string, part []byte) {
	w.Header().Set("ETag", `"1"`)
	w.Header().Set("Content-Range", contentRange)
	w.Header().Set("Content-Length", fmt.Sprint(len(part)))
	w.WriteHeader(http.StatusPartialContent)
	_, _ = w.Write(part)
}

// asked returns the offsets of the first and last byte that r asks for, within the file.
func asked(r *http.Request) (first, last int) {
	last = fileBytes
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	return first, min(last, fileBytes-1)
}

func openObjects(t *testing.T, client *http.Client, base string) *object.Cache {
	store, err := httpstore.New(client, base, &httpstore.Options{MaxBytes: 1})
	must(t, err)
	cache, err := object.Open(t.TempDir(), store, &object.Options{ChunkBytes: chunkBytes})
	must(t, err)
	t.Cleanup(func() { cache.Close() })
	return cache
}

func serveObjects(t *testing.T, handler http.HandlerFunc) *object.Cache {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return openObjects(t, server.Client(), server.URL)
}

// readOutOfOrder reads the middle of the object "f", and then all of it.
func readOutOfOrder(t *testing.T, cache *object.Cache, want []byte) (object.Info, error) {
	t.Helper()
	r, err := cache.Open(t.Context(), "f")
	if err != nil {
		return object.Info{}, err
	}
	defer r.Close()
	middle := make([]byte, len(want)/10)
	n, err := r.ReadAt(middle, int64(len(want)/2))
	var all []byte
	if err == nil {
		all, err = io.ReadAll(r)
	}
	if !bytes.HasPrefix(want[len(want)/2:], middle[:n]) || !bytes.HasPrefix(want, all) || err == nil && len(all) != len(want) {
		t.Fatalf("it read wrong bytes, and then had the error %v", err)
	}
	return r.Info(), err
}

func TestAServerThatDoesNotDoAsAskedGivesTheRightBytes(t *testing.T) {
	content := file(1)
	for name, c := range map[string]struct {
		mostRequests int64
		handler      http.HandlerFunc
	}{
		"as asked":  {20, func(w http.ResponseWriter, r *http.Request) { serveFile(w, r, `"1"`, content) }},
		"no ETag":   {2, func(w http.ResponseWriter, r *http.Request) { serveFile(w, r, "", content) }},
		"weak ETag": {2, func(w http.ResponseWriter, r *http.Request) { serveFile(w, r, `W/"1"`, content) }},
		"200": {1, func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("Range")
			serveFile(w, r, `"1"`, content)
		}},
		"200 with no length": {1, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(content) }},
		"200 after the first range": {3, func(w http.ResponseWriter, r *http.Request) {
			if first, _ := asked(r); first > 0 {
				r.Header.Del("Range")
			}
			serveFile(w, r, `"1"`, content)
		}},
		"a wider range": {20, func(w http.ResponseWriter, r *http.Request) {
			first, last := asked(r)
			first, last = max(0, first-123), min(fileBytes-1, last+456)
			servePart(w, fmt.Sprintf("bytes %d-%d/%d", first, last, fileBytes), content[first:last+1])
		}},
		"a narrower range": {100, func(w http.ResponseWriter, r *http.Request) {
			first, last := asked(r)
			last = min(last, first+700)
			servePart(w, fmt.Sprintf("bytes %d-%d/%d", first, last, fileBytes), content[first:last+1])
		}},
		"* for the length": {2, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") == "" {
				serveFile(w, r, `"1"`, content)
				return
			}
			first, last := asked(r)
			servePart(w, fmt.Sprintf("bytes %d-%d/*", first, last), content[first:last+1])
		}},
		"a cut connection": {100, func(w http.ResponseWriter, r *http.Request) {
			first, last := asked(r)
			w.Header().Set("ETag", `"1"`)
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, fileBytes))
			w.Header().Set("Content-Length", fmt.Sprint(last+1-first))
			w.WriteHeader(http.StatusPartialContent)
			_, _ = w.Write(content[first:min(last+1, first+700)])
		}},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int64
			cache := serveObjects(t, func(w http.ResponseWriter, r *http.Request) {
				requests.Add(1)
				c.handler(w, r)
			})
			info, err := readOutOfOrder(t, cache, content)
			must(t, err)
			cold := requests.Load()
			_, err = readOutOfOrder(t, cache, content)
			must(t, err)
			if info.Size != fileBytes || cold > c.mostRequests || requests.Load() != cold {
				t.Errorf("the size is %d, after %d requests and then %d", info.Size, cold, requests.Load())
			}
		})
	}
}

func TestAnAnswerThatCannotBePlacedIsAnError(t *testing.T) {
	content := file(1)
	for name, contentRange := range map[string]func(first, last int) string{
		"a later start":         func(first, last int) string { return fmt.Sprintf("bytes %d-%d/%d", first+1, last+1, fileBytes) },
		"an earlier range":      func(first, last int) string { return fmt.Sprintf("bytes 0-%d/%d", last-first, fileBytes) },
		"more than it sends":    func(first, last int) string { return fmt.Sprintf("bytes %d-%d/%d", first, last+1, fileBytes) },
		"a size within it":      func(first, last int) string { return fmt.Sprintf("bytes %d-%d/%d", first, last, last) },
		"a size that overflows": func(first, last int) string { return fmt.Sprintf("bytes %d-%d/%d0", first, last, int64(math.MaxInt64)) },
		"another unit":          func(first, last int) string { return fmt.Sprintf("rows %d-%d/%d", first, last, fileBytes) },
		"no Content-Range":      func(int, int) string { return "" },
	} {
		t.Run(name, func(t *testing.T) {
			cache := serveObjects(t, func(w http.ResponseWriter, r *http.Request) {
				first, last := asked(r)
				servePart(w, contentRange(first, last), make([]byte, last+1-first))
			})
			if _, err := readOutOfOrder(t, cache, content); err == nil || !strings.Contains(err.Error(), "the server sent") {
				t.Errorf("the error is %v", err)
			}
		})
	}

	cache := serveObjects(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Range", fmt.Sprintf("bytes 0-9/%d", fileBytes))
		_, _ = w.Write(content[:10])
	})
	if _, err := readOutOfOrder(t, cache, content); err == nil {
		t.Error("a part with status 200 was taken for the whole")
	}
}

func TestAnswersWithNoStrongETagAreNeverJoined(t *testing.T) {
	for _, etag := range []string{"", `W/"same"`} {
		var answers atomic.Int64
		cache := serveObjects(t, func(w http.ResponseWriter, r *http.Request) { serveFile(w, r, etag, file(byte(answers.Add(1)))) })
		_, err := readOutOfOrder(t, cache, file(2))
		must(t, err)
	}
}

func TestAnObjectFollowsItsHeader(t *testing.T) {
	for _, etag := range []string{`"%d"`, `W/"%d"`} {
		synctest.Test(t, func(t *testing.T) {
			var version, requests atomic.Int64
			cache := openObjects(t, &http.Client{Transport: inMemory(func(w http.ResponseWriter, r *http.Request) {
				requests.Add(1)
				w.Header().Set("Cache-Control", "max-age=60")
				serveFile(w, r, fmt.Sprintf(etag, version.Load()), file(byte(version.Load())))
			})}, "http://origin.test")
			expect := func(version byte, wantRequests int64) {
				t.Helper()
				requests.Store(0)
				info, err := readOutOfOrder(t, cache, file(version))
				must(t, err)
				header := httpstore.Header(info.Metadata)
				if header.Get("Content-Type") != "application/x-test" || header.Get("Content-Range") != "" || info.ModTime.Unix() != 1e9 {
					t.Errorf("the header is %v, and the time %v", header, info.ModTime)
				}
				if wantRequests >= 0 && requests.Load() != wantRequests {
					t.Errorf("it took %d requests, want %d", requests.Load(), wantRequests)
				}
			}
			expect(0, -1)
			time.Sleep(time.Minute)
			fetched := cache.Stats().FetchedBytes
			expect(0, 1)
			version.Add(1)
			time.Sleep(time.Minute - time.Second)
			expect(0, 0)
			if cache.Stats().FetchedBytes != fetched {
				t.Error("a revalidation fetched bytes")
			}
			time.Sleep(time.Second)
			expect(1, -1)
		})
	}
}

func TestAPrivateObjectIsNotStored(t *testing.T) {
	cache := serveObjects(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private")
		serveFile(w, r, `"1"`, file(1))
	})
	_, err := readOutOfOrder(t, cache, file(1))
	must(t, err)
	if n := cache.Stats().Entries.Puts; n != 0 {
		t.Errorf("%d entries were stored", n)
	}
}

func TestReadRangeGivesExactlyItsRange(t *testing.T) {
	files := map[string][]byte{"/f": file(1), "/empty": {}, "/no-ranges": file(2)}
	store, err := httpstore.New(&http.Client{Transport: inMemory(func(w http.ResponseWriter, r *http.Request) {
		content, found := files[r.URL.Path]
		switch {
		case r.URL.Path == "/secret":
			w.WriteHeader(http.StatusForbidden)
		case !found:
			http.NotFound(w, r)
		case r.URL.Path == "/no-ranges":
			r.Header.Del("Range")
			fallthrough
		default:
			serveFile(w, r, `"1"`, content)
		}
	})}, "http://origin.test", nil)
	must(t, err)

	for name, content := range files {
		size := int64(len(content))
		for _, r := range [][2]int64{{0, 1}, {5, 10}, {fileBytes - 1, 10}, {fileBytes, 1}, {1 << 40, 1}, {7, math.MaxInt64}} {
			body, info, err := store.ReadRange(t.Context(), object.Range{Name: name, Offset: r[0], Length: r[1]})
			must(t, err)
			got, err := io.ReadAll(body)
			must(t, errors.Join(err, body.Close()))
			want := content[min(r[0], size):]
			if want = want[:min(r[1], int64(len(want)))]; !bytes.Equal(got, want) || info.Size != size || info.Version != `"1"` {
				t.Errorf("%v of %s gave %d bytes and %+v", r, name, len(got), info)
			}
		}
	}

	_, _, err = store.ReadRange(t.Context(), object.Range{Name: "absent", Length: 1})
	if !errors.Is(err, readthrough.ErrNotFound) {
		t.Errorf("an absent object: %v", err)
	}
	_, _, err = store.ReadRange(t.Context(), object.Range{Name: "secret", Length: 1})
	if status, _ := errors.AsType[*httpstore.StatusError](err); status == nil || status.StatusCode != http.StatusForbidden {
		t.Errorf("a refusal: %v", err)
	}
	_, _, err = store.ReadRange(t.Context(), object.Range{Name: "f", Offset: -1, Length: 1})
	if !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("a negative offset: %v", err)
	}
}
