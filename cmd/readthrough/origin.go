package main

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"github.com/readthrough/readthrough/fsstore"
	"github.com/readthrough/readthrough/internal/httpcache"
	"github.com/readthrough/readthrough/internal/proxy"
)

// parseOrigin makes every kind of origin a web server, so that the proxy has one way to ask.
func (f *cacheFlags) parseOrigin(log *slog.Logger) (*httpcache.Base, http.RoundTripper, error) {
	var files http.RoundTripper
	var err error
	switch scheme, rest, isURL := strings.Cut(f.origin, "://"); {
	case !isURL:
		files, err = dirFiles(f.origin, f.dir)
	case strings.EqualFold(scheme, "s3"):
		files, err = f.s3.bucket(rest, f.transport(), log)
	default:
		base, err := httpcache.ParseBase(f.origin)
		if err == nil && base.HasUser() {
			err = errors.New("the URL has a user or a password, which the proxy would not send")
		}
		return base, f.transport(), err
	}
	if err != nil {
		return nil, nil, err
	}
	base, err := httpcache.ParseBase("http://files")
	return base, files, err
}

// originName returns the same text for the usual ways to write one origin, and "" for none.
func (f *cacheFlags) originName(origin *proxy.Origin) string {
	switch scheme, rest, isURL := strings.Cut(f.origin, "://"); {
	case origin == nil:
		return ""
	case !isURL:
		dir, _ := filepath.Abs(f.origin) // it is open, so it has a path
		return dir
	case strings.EqualFold(scheme, "s3"):
		return strings.TrimRight(f.s3.endpointURL(), "/") + "/" + strings.TrimSuffix(rest, "/")
	}
	return origin.Base.String()
}

func (f *cacheFlags) transport() *http.Transport {
	timeout := f.originTimeout.value()
	return &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: timeout}).DialContext,
		TLSHandshakeTimeout:    timeout,
		ResponseHeaderTimeout:  timeout,
		ExpectContinueTimeout:  time.Second,
		IdleConnTimeout:        90 * time.Second,
		MaxIdleConnsPerHost:    f.maxLoads,
		MaxResponseHeaderBytes: 256 << 10,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true, // bodies pass as they are
	}
}

// dirFiles serves the files in dir. It opens dir anew for each, so as to follow a deploy that moves a link or renames it.
func dirFiles(dir, cacheDir string) (proxy.Files, error) {
	store, err := openOriginDir(dir, cacheDir)
	if err != nil {
		return nil, err
	}
	store.Close()
	return func(ctx context.Context, name string) (io.ReadSeekCloser, http.Header, error) {
		path := filepath.Join(dir, filepath.FromSlash(name))
		linkedTo := linkTag(path)
		store, err := openOriginDir(dir, cacheDir)
		if err != nil {
			return nil, nil, err
		}
		defer store.Close()
		file, info, err := store.Stream(ctx, []byte(name))
		if err != nil {
			return nil, nil, err
		}
		etag := fmt.Sprintf(`"%x-%x%s"`, info.ModTime.UnixNano(), info.Size, linkedTo)
		if !hasSettled(info.ModTime) || linkTag(path) != linkedTo {
			// The file could change again and keep its time, so this tag must not renew it later or join its parts.
			etag = fmt.Sprintf(`W/"%s"`, rand.Text())
		}
		return file, http.Header{"Etag": {etag}, "Last-Modified": {info.ModTime.UTC().Format(http.TimeFormat)}}, nil
	}, nil
}

func openOriginDir(dir, cacheDir string) (*fsstore.Store, error) {
	store, err := fsstore.OpenDir(dir, nil)
	if err != nil {
		return nil, fmt.Errorf("not an http://, https:// or s3:// URL, and not a directory: %w", err)
	}
	if isWithin(cacheDir, dir) {
		return nil, errors.Join(fmt.Errorf("%s holds --dir, so the cache's own files would be served", dir), store.Close())
	}
	return store, nil
}

// linkTag tells apart the files to which links can lead a path, for two releases may give a file one size and time.
// It is empty if the path has no link.
func linkTag(path string) string {
	path, _ = filepath.Abs(path) // if it has none, the directory cannot be opened either
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil || resolved == path {
		return ""
	}
	return fmt.Sprintf("-%.4x", sha256.Sum256([]byte(resolved)))
}

// hasSettled reports whether a further write would give a file another modification time.
func hasSettled(modified time.Time) bool {
	tick := 50 * time.Millisecond // longer than that of any clock with fractions of a second
	if modified.Nanosecond() == 0 {
		tick = 2 * time.Second // FAT's
	}
	return time.Since(modified).Abs() > tick
}

// isWithin reports whether path, which need not exist, is dir or lies under it.
func isWithin(path, dir string) bool {
	path, pathErr := filepath.Abs(path)
	dir, dirErr := filepath.Abs(dir)
	rel, err := filepath.Rel(followLinks(dir), followLinks(path))
	return errors.Join(pathErr, dirErr, err) == nil && filepath.IsLocal(rel)
}

// followLinks resolves the symbolic links in as much of path as exists.
func followLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(followLinks(parent), filepath.Base(path))
	}
	return path
}
