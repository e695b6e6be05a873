package object

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"github.com/readthrough/readthrough"
)

// FS returns the cache as a file system, for [net/http.FileServerFS] or [fs.ReadFile], say. ctx governs all its reads.
//
// A file's path is an object's name. Each file has the methods of a [Reader], and its FileInfo's Sys is the object's [Info].
// An absent object is [fs.ErrNotExist]. A Source cannot list its objects, so the only directory is the root,
// and reading that fails with [errors.ErrUnsupported].
func (c *Cache) FS(ctx context.Context) fs.FS { return fileSystem{ctx, c} }

type fileSystem struct {
	ctx   context.Context
	cache *Cache
}

func (f fileSystem) Open(name string) (fs.File, error) {
	if !fs.ValidPath(name) {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrInvalid}
	}
	if name == "." {
		return root{}, nil
	}
	r, err := f.cache.Open(f.ctx, name)
	if errors.Is(err, readthrough.ErrNotFound) {
		err = fs.ErrNotExist
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return file{r}, nil
}

type file struct{ *Reader }

func (f file) Stat() (fs.FileInfo, error) {
	return fileInfo{name: path.Base(f.name), mode: 0o444, info: f.Info()}, nil
}

type root struct{}

func (root) Stat() (fs.FileInfo, error) { return fileInfo{name: ".", mode: fs.ModeDir | 0o555}, nil }
func (root) Close() error               { return nil }

func (root) Read([]byte) (int, error) {
	return 0, &fs.PathError{Op: "read", Path: ".", Err: errors.New("is a directory")}
}

func (root) ReadDir(int) ([]fs.DirEntry, error) {
	return nil, &fs.PathError{Op: "readdir", Path: ".", Err: fmt.Errorf("objects cannot be listed: %w", errors.ErrUnsupported)}
}

type fileInfo struct {
	name string
	mode fs.FileMode
	info Info
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.info.Size }
func (i fileInfo) Mode() fs.FileMode  { return i.mode }
func (i fileInfo) ModTime() time.Time { return i.info.ModTime }
func (i fileInfo) IsDir() bool        { return i.mode.IsDir() }
func (i fileInfo) Sys() any           { return i.info }
