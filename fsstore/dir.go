package fsstore

import (
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
)

// A directory is the file system under a path, which neither a name nor a symbolic link leads out of.
// It looks the path up for each call, and so follows a deploy that moves a link or renames a directory into place.
type directory struct {
	path   string // absolute
	closed atomic.Bool
}

func (d *directory) root() (*os.Root, error) {
	if d.closed.Load() {
		return nil, fs.ErrClosed
	}
	root, err := os.OpenRoot(d.path)
	if err != nil {
		// The cause is not wrapped: a directory that is missing for a moment must not make its files count as absent.
		return nil, fmt.Errorf("the directory cannot be opened: %v", err) //nolint:errorlint // as above
	}
	return root, nil
}

func (d *directory) Open(name string) (fs.File, error) {
	root, err := d.root()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return root.FS().Open(name)
}

func (d *directory) Stat(name string) (fs.FileInfo, error) {
	root, err := d.root()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return fs.Stat(root.FS(), name)
}
