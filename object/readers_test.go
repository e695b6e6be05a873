package object_test

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/readthrough/readthrough/object"
)

func TestOneMemberOfAZipCostsLittleMoreThanItself(t *testing.T) {
	const members, memberBytes = 64, 256 << 10
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	for i := range uint64(members) {
		member, err := w.CreateHeader(&zip.FileHeader{Name: fmt.Sprint(i), Method: zip.Store})
		if err == nil {
			_, err = member.Write(content{i, memberBytes}.bytes(0, memberBytes))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	g := newRig(t)
	g.must(w.Close())
	g.put("a.zip", int64(archive.Len()))
	g.setAlter(func(_ context.Context, r object.Range, _ io.Reader, _ *object.Info) (io.Reader, error) {
		return io.NewSectionReader(bytes.NewReader(archive.Bytes()), r.Offset, r.Length), nil
	})
	readMembers := func(indexes ...uint64) {
		r := g.reader("a.zip")
		defer r.Close()
		files, err := zip.NewReader(r, r.Info().Size)
		g.must(err)
		var reads sync.WaitGroup
		for _, i := range indexes {
			reads.Go(func() {
				got, err := fs.ReadFile(files, fmt.Sprint(i))
				if err != nil || !bytes.Equal(got, content{i, memberBytes}.bytes(0, memberBytes)) {
					t.Errorf("member %d has other bytes, or the error %v", i, err)
				}
			})
		}
		reads.Wait()
	}

	readMembers(40)
	if fetched := g.cache.Stats().FetchedBytes; fetched > memberBytes*5/4 {
		t.Errorf("a member of %d bytes fetched %d", memberBytes, fetched)
	}
	readMembers(0, 1, 2, 39, 40, 41, 63)
	g.restart()
	g.goDown()
	readMembers(0, 40, 63)
}

func TestHTTPServesRangesOfAnObject(t *testing.T) {
	g := newRig(t)
	want := g.put("videos/a.mp4", 10*chunk+1)
	handlers := map[string]http.Handler{
		"FileServerFS": http.FileServerFS(g.cache.FS(ctx)),
		"ServeContent": http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			r := g.reader(req.URL.Path[1:])
			defer r.Close()
			http.ServeContent(w, req, "", r.Info().ModTime, r)
		}),
	}
	for name, handler := range handlers {
		g.must(g.cache.Delete(ctx, "videos/a.mp4"))
		get := func(ranges string) *httptest.ResponseRecorder {
			req := httptest.NewRequest(http.MethodGet, "/videos/a.mp4", nil)
			req.Header.Set("Range", ranges)
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, req)
			return w
		}

		w := get("bytes=20000-20009,4090-4100,-2")
		_, params, err := mime.ParseMediaType(w.Header().Get("Content-Type"))
		g.must(err)
		parts := multipart.NewReader(w.Body, params["boundary"])
		for _, r := range [][2]int64{{20000, 10}, {4090, 11}, {want.size - 2, 2}} {
			part, err := parts.NextPart()
			g.must(err)
			if got, err := io.ReadAll(part); err != nil || w.Code != 206 || !bytes.Equal(got, want.bytes(r[0], r[1])) {
				t.Errorf("%s: the part %v is wrong, with status %d and the error %v", name, r, w.Code, err)
			}
		}
		if w := get("bytes=4096-99999"); w.Code != 206 || !bytes.Equal(w.Body.Bytes(), want.bytes(4096, want.size)) {
			t.Errorf("%s: a range across the end gave status %d and %d bytes", name, w.Code, w.Body.Len())
		}
		if w := get(fmt.Sprintf("bytes=%d-", want.size)); w.Code != 416 {
			t.Errorf("%s: a range past the end gave status %d", name, w.Code)
		}
		if w := get(""); w.Code != 200 || !bytes.Equal(w.Body.Bytes(), want.bytes(0, want.size)) {
			t.Errorf("%s: no range gave status %d and %d bytes", name, w.Code, w.Body.Len())
		}
	}
}

func TestTheFileSystemView(t *testing.T) {
	g := newRig(t)
	modTime := time.Unix(1e9, 0)
	g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
		info.ModTime = modTime
		return body, nil
	})
	want, index := g.put("dir/a", 3*chunk), g.put("index.html", 10)
	fsys := g.cache.FS(ctx)

	got, err := fs.ReadFile(fsys, "dir/a")
	g.must(err)
	stat, err := fs.Stat(fsys, "dir/a")
	g.must(err)
	if !bytes.Equal(got, want.bytes(0, want.size)) || stat.Name() != "a" || stat.Size() != want.size || !stat.Mode().IsRegular() ||
		!stat.ModTime().Equal(modTime) || stat.Sys().(object.Info).Version != want.version() {
		t.Errorf("it read %d bytes of %v", len(got), fs.FormatFileInfo(stat))
	}
	for name, want := range map[string]error{"absent": fs.ErrNotExist, "": fs.ErrInvalid, "/dir/a": fs.ErrInvalid, "dir/../a": fs.ErrInvalid} {
		_, err := fsys.Open(name)
		if pathErr, _ := errors.AsType[*fs.PathError](err); !errors.Is(err, want) || pathErr.Path != name {
			t.Errorf("%q: %v, want %v", name, err, want)
		}
	}
	_, err = fs.ReadDir(fsys, ".")
	g.wantError(err, errors.ErrUnsupported)

	for path, want := range map[string]int{"/": 200, "/absent": 404} {
		w := httptest.NewRecorder()
		http.FileServerFS(fsys).ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		if w.Code != want || want == 200 && !bytes.Equal(w.Body.Bytes(), index.bytes(0, 10)) {
			t.Errorf("%s has status %d and the body %q", path, w.Code, w.Body)
		}
	}
	if n := g.cache.Stats().Readers; n != 0 {
		t.Errorf("%d Readers are open", n)
	}
}
