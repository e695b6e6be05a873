//go:build unix

package fleet_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/readthrough/readthrough/fleet"
)

func TestThePositionFileKeepsItsOwnerAndMode(t *testing.T) {
	w := newWorld(t)
	dir, service := t.TempDir(), os.Geteuid()
	if service == 0 {
		service = 65534
		w.must(os.Chown(dir, service, service))
	}
	path := filepath.Join(dir, "readthrough.fleet")
	wantMode := func(mode fs.FileMode) {
		t.Helper()
		info, err := os.Stat(path)
		w.must(err)
		if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != service || info.Mode().Perm() != mode {
			t.Errorf("the file has owner %d and mode %v, want %d and %v", owner, info.Mode(), service, mode)
		}
	}
	n := w.nodeIn(dir)
	w.must(n.Sync(ctx))
	wantMode(0o600)

	w.must(os.Chmod(path, 0o660))
	n.cut()
	if err := n.Delete(ctx, []byte("k")); !errors.Is(err, fleet.ErrUnpublished) { // a backlog replaces the file
		t.Fatal(err)
	}
	wantMode(0o660)
}
