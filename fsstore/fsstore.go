// Package fsstore is a [readthrough.Store] over an [fs.FS], for file systems that are slow to read: NFS and FUSE mounts, say.
//
// A key is a file's path as [fs.ValidPath] has it, such as "images/a.png". Any other key is an error that wraps
// [fs.ErrInvalid]. A path that is missing, or is not a regular file, is [readthrough.ErrNotFound].
// A refresh reads the file again only if its size or modification time has changed.
package fsstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/readthrough/readthrough"
)

const (
	defaultMaxBytes = 1 << 30
	largestMaxBytes = math.MaxInt/2 + 1

	// readAttempts is how often a load tries a file that changes while it is read.
	readAttempts = 3

	// readChunk is how much is read between two looks at the context.
	readChunk = 1 << 20
)

var errChanging = errors.New("the file changed while it was read")

// Options configure a [Store]. The zero value works.
type Options struct {
	// MaxBytes is the largest file that a load reads into memory; the default is 1 GiB.
	// A larger one is refused unread, with an error that wraps [readthrough.ErrValueTooLarge].
	MaxBytes int64
}

// A Store reads files. It is a [readthrough.Loader] and an object.Source, and safe for concurrent use.
type Store struct {
	fsys     fs.FS
	maxBytes int64
}

// New returns a Store over fsys. opts may be nil.
// For a directory use [OpenDir]: [os.DirFS] follows symbolic links out of it.
func New(fsys fs.FS, opts *Options) (*Store, error) {
	if fsys == nil {
		return nil, errors.New("fsstore: the file system is nil")
	}
	s := &Store{fsys: fsys, maxBytes: defaultMaxBytes}
	if opts != nil && opts.MaxBytes != 0 {
		s.maxBytes = opts.MaxBytes
	}
	if s.maxBytes < 0 || s.maxBytes > largestMaxBytes {
		return nil, fmt.Errorf("fsstore: MaxBytes is %d, want 0 to %d", s.maxBytes, largestMaxBytes)
	}
	return s, nil
}

// OpenDir returns a Store over dir, opened as an [os.Root]: neither a key nor a symbolic link leads out of it.
// dir is looked up afresh for each load, so it may be a link that a deploy moves. opts may be nil.
func OpenDir(dir string, opts *Options) (*Store, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, fmt.Errorf("fsstore: %w", err)
	}
	root.Close()
	if dir, err = filepath.Abs(dir); err != nil { // the process may change its directory later
		return nil, fmt.Errorf("fsstore: %w", err)
	}
	return New(&directory{path: dir}, opts)
}

// Close makes a Store from [OpenDir] refuse further loads. A cache closes its Store when it is closed itself.
func (s *Store) Close() error {
	if dir, ok := s.fsys.(*directory); ok {
		dir.closed.Store(true)
	}
	return nil
}

// Get returns the contents of the file that key names.
func (s *Store) Get(ctx context.Context, key []byte) ([]byte, error) {
	resp, err := s.Load(ctx, readthrough.Request{Key: key})
	return resp.Value, err
}

// Load implements [readthrough.Loader]. [ParseInfo] reads the metadata that it gives.
func (s *Store) Load(ctx context.Context, req readthrough.Request) (readthrough.Response, error) {
	name := string(req.Key)
	info, err := s.stat(name)
	if err != nil {
		return readthrough.Response{}, describe(name, err)
	}
	if req.Refresh && info.vouchesFor(req.Metadata) {
		return readthrough.Response{NotModified: true}, nil
	}
	for range readAttempts {
		var entry readthrough.Entry
		if entry, err = s.read(ctx, name); err == nil {
			return readthrough.Response{Entry: entry}, nil
		}
		if !errors.Is(err, errChanging) {
			break
		}
	}
	return readthrough.Response{}, describe(name, err)
}

// Stream opens the file that key names, whatever its size, for a caller that serves it past the cache.
// The caller closes it. Reads fail once the file has changed. It is an error if the file system's files cannot seek.
func (s *Store) Stream(ctx context.Context, key []byte) (io.ReadSeekCloser, Info, error) {
	name := string(key)
	if err := ctx.Err(); err != nil {
		return nil, Info{}, describe(name, err)
	}
	if _, err := s.stat(name); err != nil {
		return nil, Info{}, describe(name, err)
	}
	f, err := s.open(name)
	if err != nil {
		return nil, Info{}, describe(name, err)
	}
	seeker, ok := f.File.(io.Seeker)
	if !ok {
		f.Close()
		return nil, Info{}, describe(name, fmt.Errorf("seek: %w", errors.ErrUnsupported))
	}
	return struct {
		io.ReadCloser
		io.Seeker
	}{f, seeker}, f.info(), nil
}

// A steadyFile gives bytes only while the file is as it was when it was opened,
// so that they are never part of one version and part of the next.
type steadyFile struct {
	fs.File
	opened fs.FileInfo
}

func (f steadyFile) info() Info { return Info{Size: f.opened.Size(), ModTime: f.opened.ModTime()} }

func (f steadyFile) Read(p []byte) (int, error) {
	n, readErr := f.File.Read(p)
	now, err := f.Stat()
	if err != nil {
		return 0, err
	}
	if !f.info().equal(Info{Size: now.Size(), ModTime: now.ModTime()}) {
		return 0, errChanging
	}
	return n, readErr
}

// stat comes before every open, because opening a named pipe would wait for a writer.
func (s *Store) stat(name string) (Info, error) {
	if !fs.ValidPath(name) || strings.ContainsRune(name, 0) {
		return Info{}, fmt.Errorf(`%w: a key is a UTF-8 path with no empty, "." or ".." element`, fs.ErrInvalid)
	}
	return regular(fs.Stat(s.fsys, name))
}

func (s *Store) open(name string) (steadyFile, error) {
	f, err := s.fsys.Open(name)
	if err != nil {
		return steadyFile{}, absence(err)
	}
	opened, err := f.Stat()
	if _, err := regular(opened, err); err != nil {
		f.Close()
		return steadyFile{}, err
	}
	return steadyFile{f, opened}, nil
}

func (s *Store) read(ctx context.Context, name string) (readthrough.Entry, error) {
	began := time.Now()
	f, err := s.open(name)
	if err != nil {
		return readthrough.Entry{}, err
	}
	defer f.Close()

	info := f.info()
	value, err := s.readAll(ctx, f, info.Size)
	if err != nil {
		return readthrough.Entry{}, err
	}
	return readthrough.Entry{Value: value, Metadata: info.metadata(began)}, nil
}

// readAll takes size as a hint only: some FUSE file systems do not know it.
func (s *Store) readAll(ctx context.Context, r io.Reader, size int64) ([]byte, error) {
	if size > s.maxBytes {
		return nil, fmt.Errorf("%w: %d bytes, and MaxBytes is %d", readthrough.ErrValueTooLarge, size, s.maxBytes)
	}
	buf := bytes.NewBuffer(make([]byte, 0, max(size, 0)+bytes.MinRead))
	for ctx.Err() == nil {
		_, err := io.CopyN(buf, r, readChunk)
		switch {
		case int64(buf.Len()) > s.maxBytes:
			return nil, fmt.Errorf("%w: over MaxBytes, which is %d", readthrough.ErrValueTooLarge, s.maxBytes)
		case errors.Is(err, io.EOF):
			return buf.Bytes(), nil
		case err != nil:
			return nil, err
		}
	}
	return nil, ctx.Err()
}

// regular turns the result of a Stat into that of a regular file, or into absence.
func regular(fi fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, absence(err)
	}
	if !fi.Mode().IsRegular() {
		return Info{}, readthrough.ErrNotFound
	}
	return Info{Size: fi.Size(), ModTime: fi.ModTime()}, nil
}

// absence returns ErrNotFound if err says that there is no such file, and else err.
func absence(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG) {
		return readthrough.ErrNotFound
	}
	return err
}

func describe(name string, err error) error {
	return fmt.Errorf("fsstore: %q: %w", name, err)
}
