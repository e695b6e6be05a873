package main

import (
	"context"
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
	var files proxy.Files
	var err error
	switch scheme, rest, isURL := strings.Cut(f.origin, "://"); {
	case !isURL:
		files, err = dirFiles(f.origin, f.dir)
	case strings.EqualFold(scheme, "s3"):
		files, err = f.s3.files(rest, f.transport(), log)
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

// settleTime is longer than the coarsest clock of a file system, FAT's.
const settleTime = 2 * time.Second

// dirFiles serves the files in dir, which stays open for as long as the process runs.
func dirFiles(dir, cacheDir string) (proxy.Files, error) {
	store, err := fsstore.OpenDir(dir, nil)
	if err != nil {
		return nil, fmt.Errorf("not an http://, https:// or s3:// URL, and not a directory: %w", err)
	}
	if isWithin(cacheDir, dir) {
		return nil, errors.Join(fmt.Errorf("%s holds --dir, so the cache's own files would be served", dir), store.Close())
	}
	return func(ctx context.Context, name string) (io.ReadSeekCloser, http.Header, error) {
		file, info, err := store.Stream(ctx, []byte(name))
		if err != nil {
			return nil, nil, err
		}
		version := fmt.Sprintf("%x-%x", info.ModTime.UnixNano(), info.Size)
		if time.Since(info.ModTime).Abs() < settleTime {
			// The file could change again and keep its time, so this tag must not renew it later.
			version += "-new"
		}
		return file, http.Header{"Etag": {`"` + version + `"`}, "Last-Modified": {info.ModTime.UTC().Format(http.TimeFormat)}}, nil
	}, nil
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
