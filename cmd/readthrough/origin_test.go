package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestALinkDoesNotHideACacheInsideItsOrigin(t *testing.T) {
	site, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(site, link); err != nil {
		t.Skip(err)
	}
	for origin, parent := range map[string]string{link: site, site: link} {
		_, err := dirFiles(origin, filepath.Join(parent, "new", "cache"))
		if err == nil || !strings.Contains(err.Error(), "holds --dir") {
			t.Errorf("origin %s, cache under %s: got %v", origin, parent, err)
		}
	}
}
