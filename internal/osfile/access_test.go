//go:build unix

package osfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

const serviceID = 65534

func wantAccess(t *testing.T, path string, uid int, mode fs.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := ownerOf(info); got != uid || info.Mode().Perm() != mode {
		t.Errorf("%s has owner %d and mode %v, want %d and %v", info.Name(), got, info.Mode(), uid, mode)
	}
}

func TestReplaceKeepsOwnerAndMode(t *testing.T) {
	path, owner := filepath.Join(t.TempDir(), "file"), os.Geteuid()
	err := errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, 0o660))
	if owner == 0 {
		owner = serviceID
		err = errors.Join(err, os.Chown(path, owner, owner))
	}
	if err := errors.Join(err, Replace(path, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	wantAccess(t, path, owner, 0o660)
	if got, err := os.ReadFile(path); err != nil || string(got) != "new" {
		t.Errorf("the file has %q, error %v", got, err)
	}
}

func TestRootCreatesFilesForTheDirectorysOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can give a file away")
	}
	dir, elsewhere := t.TempDir(), filepath.Join(t.TempDir(), "root's own")
	made, link := filepath.Join(dir, "made"), filepath.Join(dir, "link")
	err := errors.Join(os.Chown(dir, serviceID, serviceID), os.Symlink(elsewhere, link),
		WriteSynced(made, 0, nil), WriteSynced(link, 0, nil))
	if err != nil {
		t.Fatal(err)
	}
	wantAccess(t, made, serviceID, 0o600)
	wantAccess(t, elsewhere, 0, 0o600) // a link gives away nothing outside the directory
}
