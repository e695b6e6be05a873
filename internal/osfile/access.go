package osfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Access is the owner and mode that a new file is to get.
type Access struct {
	mode     fs.FileMode
	uid, gid int // -1 leaves it as it is
}

// AccessOf returns the owner and mode of the file at path, for the file that will replace it.
// If there is no such file, the mode is 0600. The owner is then the directory's if the process is root's,
// so that a service can open what its operator has made for it.
func AccessOf(path string) Access {
	access := Access{mode: 0o600, uid: -1, gid: -1}
	if info, err := os.Stat(path); err == nil {
		access.mode = info.Mode().Perm()
		access.uid, access.gid = ownerOf(info)
		return access
	}
	if info, err := os.Stat(filepath.Dir(path)); err == nil && os.Geteuid() == 0 {
		access.uid, access.gid = ownerOf(info)
	}
	return access
}

// Apply gives the owner and mode to f, which the caller has just created. It does what the process and the file system
// allow: only root can give a file away, and some file systems have neither owners nor modes.
func (a Access) Apply(f *os.File) {
	if err := f.Chown(a.uid, a.gid); err != nil {
		_ = f.Chown(-1, a.gid)
	}
	_ = f.Chmod(a.mode)
}

// Create makes a file that must not exist yet, with the owner and mode a. flags say how it is opened.
func (a Access) Create(path string, flags int) (*os.File, error) {
	f, err := os.OpenFile(path, flags|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	a.Apply(f)
	return f, nil
}

// OpenOrCreate opens the file at path, or creates it with the owner and mode that AccessOf gives a new file.
func OpenOrCreate(path string, flags int) (*os.File, error) {
	f, err := os.OpenFile(path, flags, 0)
	if !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	f, err = AccessOf(path).Create(path, flags)
	if errors.Is(err, fs.ErrExist) {
		// Another process has just made it, or it is a link to a file that is still to be made.
		return os.OpenFile(path, flags|os.O_CREATE, 0o600)
	}
	return f, err
}

// Replace durably makes b the content of the file at path, which keeps its owner and mode.
// After a crash the file has the old content or the new. The caller is the only one who writes to path.
func Replace(path string, b []byte) error {
	temp := path + ".new"
	if err := os.Remove(temp); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f, err := AccessOf(path).Create(temp, os.O_WRONLY)
	if err != nil {
		return err
	}
	_, err = f.Write(b)
	err = errors.Join(err, f.Sync(), f.Close())
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return SyncDir(filepath.Dir(path))
}
