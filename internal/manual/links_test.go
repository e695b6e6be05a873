package manual_test

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/readthrough/readthrough/internal/manual"
)

const root = "../.."

func readPages(t *testing.T) []manual.Page {
	t.Helper()
	pages, err := manual.Read(root)
	if err != nil {
		t.Fatal(err)
	}
	if !slices.ContainsFunc(pages, func(page manual.Page) bool { return page.Path == "docs/guide.md" }) {
		t.Fatal("the guide is not among the pages")
	}
	return pages
}

// A link leads from a line of a page to a file of the repository.
type link struct {
	line         int
	file, anchor string
}

var linkTarget = regexp.MustCompile(`\]\(([^)]*)\)`)

// linksOf returns a page's links, less those to other sites.
func linksOf(page manual.Page) []link {
	var links []link
	for _, line := range page.Prose {
		for _, match := range linkTarget.FindAllStringSubmatch(line.Text, -1) {
			if strings.HasPrefix(match[1], "https://") {
				continue
			}
			name, anchor, _ := strings.Cut(match[1], "#")
			file := page.Path
			if name != "" {
				file = path.Join(path.Dir(page.Path), name)
			}
			links = append(links, link{line: line.Number, file: file, anchor: anchor})
		}
	}
	return links
}

func TestEveryLinkLeadsToAFileAndAHeading(t *testing.T) {
	pages := readPages(t)
	anchors := map[string][]string{}
	for _, page := range pages {
		anchors[page.Path] = page.Anchors()
	}
	for _, page := range pages {
		for _, link := range linksOf(page) {
			_, err := os.Stat(filepath.Join(root, link.file))
			if err != nil {
				t.Errorf("%s:%d: %v", page.Path, link.line, err)
			} else if link.anchor != "" && !slices.Contains(anchors[link.file], link.anchor) {
				t.Errorf("%s:%d: %s has no heading #%s", page.Path, link.line, link.file, link.anchor)
			}
		}
	}
}

func TestREADMELinksToEveryPage(t *testing.T) {
	pages := readPages(t)
	linked := map[string]bool{"README.md": true}
	for _, page := range pages {
		if page.Path != "README.md" {
			continue
		}
		for _, link := range linksOf(page) {
			linked[link.file] = true
		}
	}
	for _, page := range pages {
		if !linked[page.Path] {
			t.Errorf("the README has no link to %s", page.Path)
		}
	}
}
