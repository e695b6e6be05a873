package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// runReadthrough runs the command, which must succeed, and returns its standard output.
func runReadthrough(t *testing.T, input string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("readthrough", args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s", args, err, &stderr)
	}
	return string(output)
}

// warmFromFiles fills the cache in dir from a new origin, and returns the contents of that origin's files.
func warmFromFiles(t *testing.T, dir string) map[string]string {
	t.Helper()
	site, old := t.TempDir(), time.Now().Add(-time.Hour)
	files := map[string]string{"small": "one", "large": strings.Repeat("0123456789", 150_000)}
	for name, content := range files {
		path := filepath.Join(site, name)
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Chtimes(path, old, old); err != nil {
			t.Fatal(err)
		}
	}
	runReadthrough(t, "small\nlarge\n", "warm", "--origin", site, "--dir", dir, "--capacity", "16MiB", "--hot", "1MiB", "-")
	return files
}

func TestAReadOnlyMountCanBeInspected(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	if err := syscall.Mount("none", dir, "tmpfs", 0, "size=64m"); err != nil {
		t.Skip("cannot mount a tmpfs:", err)
	}
	t.Cleanup(func() {
		if err := syscall.Unmount(dir, 0); err != nil {
			t.Error(err)
		}
	})
	files := warmFromFiles(t, dir)
	if err := syscall.Mount("none", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""); err != nil {
		t.Fatal(err)
	}

	if got := runReadthrough(t, "", "ls", dir, "--keys"); got != "large\nsmall\n" {
		t.Errorf("ls printed %q", got)
	}
	if got := runReadthrough(t, "", "stats", dir); !strings.Contains(got, "capacity  16 MiB") {
		t.Errorf("stats printed %q", got)
	}
	for name, want := range files {
		if got := runReadthrough(t, "", "get", dir, name); got != want {
			t.Errorf("get %s printed %d bytes, want %d", name, len(got), len(want))
		}
	}
	runReadthrough(t, "", "verify", dir)
	if output, err := exec.Command("readthrough", "rm", dir, "--all").CombinedOutput(); err == nil || !strings.Contains(string(output), "read-only") {
		t.Errorf("rm: %v: %s", err, output)
	}
}

func TestRootLeavesEachFileItsOwnerAndMode(t *testing.T) {
	t.Parallel()
	const mode = 0o640
	owner, group := os.Geteuid(), os.Getegid()
	if owner == 0 {
		owner, group = 65534, 65533 // a service's
	}
	dir := t.TempDir()
	warmFromFiles(t, dir)
	paths, _ := filepath.Glob(filepath.Join(dir, "*")) // the pattern is sound
	for _, path := range paths {
		if err := os.Chown(path, owner, group); err != nil {
			t.Fatal(err)
		}
		if err := os.Chmod(path, mode); err != nil {
			t.Fatal(err)
		}
	}
	firstOrigin, _ := recordedOrigin(dir)

	runReadthrough(t, "", "rm", dir, "--all")
	warmFromFiles(t, dir)
	if origin, err := recordedOrigin(dir); err != nil || origin == firstOrigin || origin == "" {
		t.Errorf("the origin was %q and is %q, %v", firstOrigin, origin, err)
	}
	for _, path := range paths {
		var stat syscall.Stat_t
		err := syscall.Stat(path, &stat)
		if err != nil || int(stat.Uid) != owner || int(stat.Gid) != group || stat.Mode&0o777 != mode {
			t.Errorf("%s: owner %d:%d, mode %o, %v", path, stat.Uid, stat.Gid, stat.Mode&0o777, err)
		}
	}
}
