package httpcache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/httpcache"
	"github.com/readthrough/readthrough/internal/chunks"
)

const (
	chunk   = chunks.DefaultChunkBytes
	partial = "Cache-Status: readthrough; fwd=partial"
)

// Two versions of a body that is cached in chunks.
var large, replaced = randomText(1, 6*chunk+100), randomText(2, 6*chunk+100)

func serveRanges(w http.ResponseWriter, req *http.Request, body string, fields ...string) {
	setFields(w.Header(), fields...)
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(w, req, "", time.Time{}, strings.NewReader(body))
}

// origins has the kinds of server that a large body can come from.
var origins = map[string]http.HandlerFunc{
	"ranges": func(w http.ResponseWriter, req *http.Request) { serveRanges(w, req, large, anHour, `Etag: "1"`) },
	"old date": func(w http.ResponseWriter, req *http.Request) {
		serveRanges(w, req, large, anHour, "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT")
	},
	"weak tag":  func(w http.ResponseWriter, req *http.Request) { serveRanges(w, req, large, anHour, `Etag: W/"1"`) },
	"no tag":    func(w http.ResponseWriter, req *http.Request) { serveRanges(w, req, large, anHour) },
	"no ranges": func(w http.ResponseWriter, _ *http.Request) { serveWhole(w, large, sized(large), `Etag: "1"`) },
	"no length": func(w http.ResponseWriter, _ *http.Request) { serveWhole(w, large, `Etag: "1"`) },
}

func sized(body string) string { return fmt.Sprint("Content-Length: ", len(body)) }

func serveWhole(w http.ResponseWriter, body string, fields ...string) {
	setFields(w.Header(), append(fields, anHour)...)
	_, _ = io.WriteString(w, body)
}

func byteRange(first, last int) string { return fmt.Sprintf("Range: bytes=%d-%d", first, last) }

// evictChunk closes the Transport, deletes one chunk of the only large body, and opens it again.
func (r *rig) evictChunk(index int) {
	r.t.Helper()
	r.Close()
	defer r.open()
	cache, err := readthrough.OpenExisting(r.dir)
	if err != nil {
		r.t.Fatal(err)
	}
	defer cache.Close()
	var keys [][]byte
	for info := range cache.Keys() {
		if chunks.IsKey(info.Key) {
			keys = append(keys, info.Key)
		}
	}
	slices.SortFunc(keys, bytes.Compare)
	if err := cache.Delete(r.t.Context(), keys[index]); err != nil {
		r.t.Fatal(err)
	}
}

func TestALargeBodyIsCachedWhateverItsOrigin(t *testing.T) {
	for name, origin := range origins {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{}, origin)
			r.get("/").want(200, large, miss+"; fwd-status=200; stored")
			r.restart()
			r.get("/").want(200, large, hit, sized(large))
			r.get("/", byteRange(chunk-1, chunk)).want(206, large[chunk-1:chunk+1], hit)
			r.get("/", "Range: bytes=-5").want(206, large[len(large)-5:], hit)
			r.get("/", byteRange(len(large), len(large))).want(416, "invalid range: failed to overlap\n")
			r.get("/", "If-None-Match: *").want(304, "", hit)
			r.send("HEAD /").want(200, "", hit)
			r.wantRequests(1)

			// A chunk that vanishes is fetched again, by itself if the origin can vouch for it.
			r.evictChunk(2)
			r.get("/", "Cache-Control: only-if-cached").want(504, "the response is not cached\n")
			r.get("/").want(200, large)
			want := []string{""}
			if name == "ranges" || name == "old date" || name == "no ranges" {
				want = []string{fmt.Sprintf("bytes=%d-%d", 2*chunk, 3*chunk-1)}
			}
			if got := r.takeRequests(); len(got) != 1 || name != "no ranges" && !slices.Equal(got, want) {
				t.Errorf("for the hole the origin got %q, want %q", got, want)
			}
		})
	}
}

func TestARangeOfAColdBodyIsRightWhateverItsOrigin(t *testing.T) {
	for name, origin := range origins {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{}, origin)
			for i, span := range [][2]int{{0, 0}, {5, chunk}, {5*chunk + 7, len(large) - 1}} {
				for range 2 {
					got := r.get(fmt.Sprint("/", i), byteRange(span[0], span[1]))
					if name == "no length" && got.status == 200 { // until the length is known
						got.want(200, large)
					} else {
						got.want(206, large[span[0]:span[1]+1], fmt.Sprintf("Content-Range: bytes %d-%d/%d", span[0], span[1], len(large)))
					}
				}
				r.get(fmt.Sprint("/", i)).want(200, large)
			}
		})
	}
}

func TestSizesAtTheEdges(t *testing.T) {
	body := randomText(3, 5*chunk+1)
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		size, _ := strconv.Atoi(req.URL.RawQuery)
		serveRanges(w, req, body[:size], anHour, `Etag: "1"`)
	})
	for _, size := range []int{0, 1, chunk - 1, chunk, chunk + 1, 4*chunk - 1, 4 * chunk, 4*chunk + 1, 5 * chunk, 5*chunk + 1} {
		r.get(fmt.Sprint("/whole?", size)).want(200, body[:size], miss)
		r.get(fmt.Sprint("/whole?", size)).want(200, body[:size], hit)
		if size > 0 {
			r.get(fmt.Sprint("/last?", size), "Range: bytes=-1").want(206, body[size-1:size], miss)
			r.get(fmt.Sprint("/last?", size), byteRange(size-1, size+9)).want(206, body[size-1:size], hit)
			r.get(fmt.Sprint("/last?", size)).want(200, body[:size], sized(body[:size]))
			r.get(fmt.Sprint("/past?", size), byteRange(size, size)).want(416, "invalid range: failed to overlap\n", fmt.Sprint("Content-Range: bytes */", size))
		}
	}
}

func TestSeveralRangesAreAMultipartResponse(t *testing.T) {
	r := newRig(t, httpcache.Options{}, origins["ranges"])
	got := r.get("/", fmt.Sprintf("Range: bytes=%d-%d, 0-1, -3", 3*chunk-1, 3*chunk))
	got.want(206, got.body, "Content-Type: multipart/byteranges", sized(got.body))
	_, params, _ := mime.ParseMediaType(got.header.Get("Content-Type"))
	parts := multipart.NewReader(strings.NewReader(got.body), params["boundary"])
	for _, span := range [][2]int{{3*chunk - 1, 3 * chunk}, {0, 1}, {len(large) - 3, len(large) - 1}} {
		part, err := parts.NextPart()
		if err != nil {
			t.Fatal(err)
		}
		data, _ := io.ReadAll(part)
		if string(data) != large[span[0]:span[1]+1] || part.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", span[0], span[1], len(large)) {
			t.Errorf("%v: got %q with %v", span, data, part.Header)
		}
	}
	if _, err := parts.NextPart(); !errors.Is(err, io.EOF) {
		t.Errorf("after the last part: %v", err)
	}
}

// zeros reads as a body of any size.
type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

const hugeBytes = 10<<30 + 5

func serveHuge(w http.ResponseWriter, req *http.Request) {
	setFields(w.Header(), anHour, `Etag: "1"`, "Content-Type: video/mp4")
	http.ServeContent(w, req, "", time.Time{}, io.NewSectionReader(zeros{}, 0, hugeBytes))
}

func TestASmallRangeOfAHugeBodyCostsAboutAChunk(t *testing.T) {
	r := newRig(t, httpcache.Options{}, serveHuge)
	hundred := string(make([]byte, 100))
	ranges := []string{"bytes=-100", "bytes=0-99", "bytes=5000000000-5000000099", "bytes=700000-700099"}
	for _, field := range ranges {
		r.get("/shared", "Range: "+field).want(206, hundred)
		r.get("/"+field, "Range: "+field).want(206, hundred)
	}
	r.restart()
	r.takeRequests()
	for _, field := range ranges {
		r.get("/shared", "Range: "+field).want(206, hundred, hit)
	}
	r.send("HEAD /shared").want(200, "", hit, fmt.Sprint("Content-Length: ", int64(hugeBytes)))
	r.wantRequests(0)
	if size := r.Cache().Stats().Size; size > int64(2*len(ranges)+1)*chunk {
		t.Errorf("%d ranges cached %d bytes", 2*len(ranges), size)
	}
}

func TestACrowdOnAColdRangeMakesOneRequest(t *testing.T) {
	r := newRig(t, httpcache.Options{}, origins["ranges"])
	for _, offset := range []int{3 * chunk, chunk} { // the first has no head yet
		var wg sync.WaitGroup
		for i := range 30 {
			wg.Go(func() { r.get("/", byteRange(offset+i, offset+i)).want(206, large[offset+i:][:1]) })
		}
		wg.Wait()
		r.wantRequests(1)
	}
}

func TestEveryClientGetsBytesAsTheyArrive(t *testing.T) {
	for name, c := range map[string]struct {
		body   string
		fields []string
	}{
		"large":         {large, []string{sized(large), `Etag: "1"`, "Accept-Ranges: bytes"}},
		"large, no tag": {large, []string{sized(large)}},
		"no length":     {large, nil},
		"small":         {large[:100], []string{sized(large[:100])}},
	} {
		t.Run(name, func(t *testing.T) {
			release := make(chan struct{})
			r := newRig(t, withOptions(readthrough.Options{MaxLoads: 1}), func(w http.ResponseWriter, req *http.Request) {
				if req.URL.Path == "/" {
					serveWhole(w, c.body[:10], c.fields...)
					flush(w)
					<-release
					_, _ = io.WriteString(w, c.body[10:])
				}
			})
			bodies := []io.Reader{r.start(), r.start("/"), r.start("/")}
			for _, body := range bodies {
				start := make([]byte, 10)
				if _, err := io.ReadFull(body, start); err != nil || string(start) != c.body[:10] {
					t.Errorf("the start: %q, %v", start, err)
				}
			}
			r.get("/other").want(200, "") // the download holds no slot
			close(release)
			for _, body := range bodies {
				if rest, err := io.ReadAll(body); err != nil || string(rest) != c.body[10:] {
					t.Errorf("the rest: %d bytes, %v", len(rest), err)
				}
			}
			r.get("/").want(200, c.body, hit)
			r.wantRequests(2)
		})
	}
}

func TestTwoVersionsAreNeverSpliced(t *testing.T) {
	var changed atomic.Bool
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if changed.Load() {
			serveRanges(w, req, replaced, anHour, `Etag: "2"`)
		} else {
			serveRanges(w, req, large, anHour, `Etag: "1"`)
		}
	})
	r.get("/begun", byteRange(0, 9)).want(206, large[:10])
	r.get("/unbegun", byteRange(chunk, chunk+9)).want(206, large[chunk:][:10])
	r.restart()
	changed.Store(true)

	// Once a byte has been given, the body can only fail. Until then the new version takes its place.
	got := r.get("/begun")
	if got.err == nil && got.body != replaced || got.err != nil && !strings.HasPrefix(large, got.body) {
		t.Errorf("got %d bytes of neither version, and %v", len(got.body), got.err)
	}
	r.get("/begun").want(200, replaced, `Etag: "2"`)
	r.get("/unbegun").want(200, replaced, `Etag: "2"`)
}

func TestARevalidationKeepsTheChunksOnlyOfTheSameVersion(t *testing.T) {
	var changed atomic.Bool
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if changed.Load() {
			serveRanges(w, req, replaced, "Cache-Control: no-cache", `Etag: "2"`)
		} else {
			serveRanges(w, req, large, "Cache-Control: no-cache", `Etag: "1"`)
		}
	})
	r.get("/").want(200, large)
	r.restart()
	r.get("/").want(200, large, stale+"; fwd-status=304")
	if fetched := r.Stats().OriginBytes; fetched != 0 {
		t.Errorf("a revalidation fetched %d bytes", fetched)
	}
	changed.Store(true)
	r.get("/", byteRange(0, 9)).want(206, replaced[:10], `Etag: "2"`)
	r.get("/").want(200, replaced, `Etag: "2"`)
}

func TestReplicasThatDisagreeGetOnePlainDownload(t *testing.T) {
	var requests atomic.Int64
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		serveRanges(w, req, large, anHour, fmt.Sprintf(`Etag: "%d"`, requests.Add(1)))
	})
	r.get("/", byteRange(chunk, chunk)).want(206, large[chunk:][:1])
	r.get("/", byteRange(3*chunk, 3*chunk)).want(206, large[3*chunk:][:1])
	r.get("/").want(200, large)
	r.get("/").want(200, large, hit)
	if requests.Load() > 10 {
		t.Errorf("%d requests", requests.Load())
	}
}

func TestAnOriginThatDoesNotDoAsAsked(t *testing.T) {
	part := func(first, last int, size, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), anHour, `Etag: "1"`, fmt.Sprintf("Content-Range: bytes %d-%d/%s", first, last, size))
			w.WriteHeader(206)
			_, _ = io.WriteString(w, body)
		}
	}
	size, at := strconv.Itoa(len(large)), 2*chunk+5
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		usable bool
	}{
		"the whole":     {origins["no ranges"], true},
		"a wider range": {part(7, 4*chunk, size, large[7:4*chunk+1]), true},
		"a later range": {part(3*chunk, 4*chunk-1, size, large[3*chunk:4*chunk]), false},
		"no size":       {part(2*chunk, 3*chunk-1, "*", large[2*chunk:3*chunk]), false},
		"too few bytes": {part(2*chunk, 3*chunk-1, size, large[2*chunk:][:3]), false},
		"another size":  {part(2*chunk, 3*chunk-1, "99999999", large[2*chunk:3*chunk]), false},
	} {
		t.Run(name, func(t *testing.T) {
			var misbehaves atomic.Bool
			r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				if misbehaves.Load() {
					c.answer(w, req)
				} else {
					origins["ranges"](w, req)
				}
			})
			r.get("/begun", byteRange(0, 0))
			misbehaves.Store(true)
			for _, target := range []string{"/cold", "/begun"} {
				got := r.get(target, byteRange(at, at+9))
				if c.usable {
					got.want(206, large[at:at+10])
				}
				// Whatever is passed on is where it says that it is.
				var first int
				if _, err := fmt.Sscanf(got.header.Get("Content-Range"), "bytes %d-", &first); err == nil && !strings.HasPrefix(large[first:], got.body) {
					t.Errorf("%s: wrong bytes for %s", target, got.header.Get("Content-Range"))
				}
			}
			misbehaves.Store(false)
			r.get("/cold").want(200, large)
			r.get("/begun").want(200, large)
		})
	}
}

func TestABodyThatIsCutGoesOnOnlyIfTheOriginCanVouchForIt(t *testing.T) {
	for name, fields := range map[string][]string{
		"resumed":   {sized(large), `Etag: "1"`, "Accept-Ranges: bytes"},
		"no tag":    {sized(large)},
		"no length": {`Etag: "1"`},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int64
			r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				if requests.Add(1) == 1 {
					serveWhole(w, large[:5*chunk+7], fields...)
					flush(w)
					panic(http.ErrAbortHandler)
				}
				origins["ranges"](w, req)
			})
			if name != "resumed" {
				r.get("/").wantError()
				r.get("/").want(200, large, miss)
				return
			}
			r.get("/").want(200, large)
			if fetched := r.Stats().OriginBytes; fetched > int64(len(large))+chunk {
				t.Errorf("fetched %d bytes of %d", fetched, len(large))
			}
		})
	}
}

func TestADownloadStopsWithItsLastClient(t *testing.T) {
	r := newRig(t, httpcache.Options{}, serveHuge)
	body := r.start()
	if _, err := io.CopyN(io.Discard, body, 3*chunk); err != nil {
		t.Fatal(err)
	}
	body.Close()
	r.eventually("the origin has been hung up on", r.isOriginIdle)
	if fetched := r.Stats().OriginBytes; fetched > 64<<20 {
		t.Errorf("fetched %d bytes", fetched)
	}
}

func TestAClientThatStallsHoldsUpNoOther(t *testing.T) {
	for name, origin := range origins {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{}, origin)
			var stalled []io.Reader
			for range 300 {
				stalled = append(stalled, r.start())
			}
			r.get("/").want(200, large)
			if body, err := io.ReadAll(stalled[0]); err != nil || string(body) != large {
				t.Errorf("the first client got %d bytes, and %v", len(body), err)
			}
		})
	}
}

func TestABodyThatNoClientReadsIsCachedAllTheSame(t *testing.T) {
	for _, name := range []string{"no tag", "no ranges", "no length"} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{Gateway: true}, origins[name])
			r.send("HEAD /").want(200, "")
			r.eventually("the body is cached", func() bool {
				resp, err := r.Peek(r.request(t.Context(), "GET /"))
				return err == nil && resp.Body.Close() == nil
			})
			r.get("/").want(200, large, hit)
			r.wantRequests(1)
		})
	}
}

func TestAPurgeReachesEveryChunk(t *testing.T) {
	var changed atomic.Bool
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		body := large
		if changed.Load() {
			body = replaced
		}
		serveRanges(w, req, body, anHour, `Etag: "the same"`)
	})
	r.get("/").want(200, large)
	r.evictChunk(0)
	changed.Store(true)
	if err := r.Purge(t.Context(), r.url); err != nil {
		t.Fatal(err)
	}
	r.eventually("the chunks are freed", func() bool { return r.Cache().Stats().NumItems == 0 })
	r.get("/", byteRange(chunk, chunk+9)).want(206, replaced[chunk:][:10])
	r.get("/").want(200, replaced)
}

func TestMaxBodyBytesLimitsWhatIsCached(t *testing.T) {
	for name, origin := range origins {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{MaxBodyBytes: int64(len(large)) - 1}, origin)
			r.get("/").want(200, large, miss)
			r.get("/").want(200, large, miss)
			r.eventually("nothing is cached", func() bool { return r.Cache().Stats().NumItems == 0 })

			r.opts.MaxBodyBytes++
			r.restart()
			r.get("/").want(200, large, miss)
			r.get("/").want(200, large, hit)
		})
	}
}

func TestABodyLargerThanTheCacheLeavesThePopularEntries(t *testing.T) {
	const capacity = 4 << 20
	huge := strings.Repeat(large, 8)
	r := newRig(t, withOptions(readthrough.Options{WarmBytes: capacity}), func(w http.ResponseWriter, req *http.Request) {
		switch req.URL.Path {
		case "/ranges":
			serveRanges(w, req, huge, anHour, `Etag: "1"`)
		case "/unsized":
			serveWhole(w, huge)
		default:
			serveWhole(w, "page")
		}
	})
	for range 3 {
		r.get("/popular")
	}
	r.get("/ranges").want(200, huge)
	r.get("/unsized").want(200, huge)
	r.get("/unsized").want(200, huge)
	r.get("/popular").want(200, "page", hit)
	if size := r.Cache().Stats().Size; size > capacity {
		t.Errorf("the cache holds %d bytes", size)
	}
}

func TestTheCountsDoNotFlatterAPartialHit(t *testing.T) {
	r := newRig(t, httpcache.Options{}, origins["ranges"])
	r.get("/", byteRange(0, 0))
	r.restart()
	r.get("/").want(200, large, partial)
	got := r.Stats()
	if got.Hits != 0 || got.Misses != 1 || got.OriginBytes != int64(len(large))-chunk || got.ChunkBytesServed != int64(len(large)) {
		t.Errorf("got %+v", got)
	}
}

func TestRangesAloneCacheABodyThatCannotBeFetchedInParts(t *testing.T) {
	for _, name := range []string{"weak tag", "no tag"} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, httpcache.Options{}, origins[name])
			for offset := 0; offset < len(large); offset += chunk {
				r.get("/", byteRange(offset, offset+9)).want(206, large[offset:][:10])
			}
			r.wantRequests(2) // the first range, and then the whole
		})
	}
}

func TestEndlessBodiesHoldUpNoOther(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/large" {
			origins["ranges"](w, req)
			return
		}
		serveWhole(w, "the first line")
		flush(w)
		<-req.Context().Done()
	})
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	for batch := range 10 {
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				resp, err := r.RoundTrip(r.request(ctx, fmt.Sprintf("GET /%d/%d", batch, i)))
				if err != nil {
					t.Error(err)
					return
				}
				context.AfterFunc(ctx, func() { resp.Body.Close() })
			})
		}
		wg.Wait()
	}
	r.get("/large").want(200, large, miss+"; fwd-status=200; stored")
}
