//go:build unix

package hot_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/readthrough/readthrough/hot"
)

func TestFilesKeepTheirOwnerAndMode(t *testing.T) {
	dir, service := t.TempDir(), os.Geteuid()
	if service == 0 {
		service = 65534
		must(t, os.Chown(dir, service, service))
	}
	mapped, snapshot := filepath.Join(dir, "mapped"), filepath.Join(dir, "snapshot")
	writeBoth := func(maxBytes int64, wantMode fs.FileMode) {
		t.Helper()
		c := open(t, hot.Config{MaxBytes: maxBytes, Path: mapped})
		must(t, c.SaveToFile(snapshot))
		must(t, c.Close())
		for _, path := range []string{mapped, snapshot} {
			info, err := os.Stat(path)
			must(t, err)
			owner := int(info.Sys().(*syscall.Stat_t).Uid)
			if owner != service || info.Mode().Perm() != wantMode {
				t.Errorf("%s has owner %d and mode %v, want %d and %v", info.Name(), owner, info.Mode(), service, wantMode)
			}
		}
	}
	writeBoth(mib, 0o600)

	must(t, os.Chown(dir, os.Geteuid(), -1)) // now only the files say whose they are
	must(t, os.Chmod(mapped, 0o664))
	must(t, os.Chmod(snapshot, 0o664))
	writeBoth(2*mib, 0o664)
}
