// Package manual reads the project's Markdown pages, for the tests that keep them in step with the code.
//
// It knows only the Markdown that those pages use: headings that start with "#", and code between lines of three backticks.
package manual

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"unicode"
)

// A Page is one Markdown file.
type Page struct {
	Path   string // from the root of the repository, with slashes
	Prose  []Line // the lines outside the blocks
	Blocks []Block
}

// A Line is one line of a page.
type Line struct {
	Number int // from 1
	Text   string
}

// A Block is a fenced block of code.
type Block struct {
	Language string
	Lines    []Line
}

// Read returns the pages in the directory root, and all those under its docs.
func Read(root string) ([]Page, error) {
	var pages []Page
	files := os.DirFS(root)
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && name != "." && !strings.HasPrefix(name, "docs") {
			return fs.SkipDir
		}
		if path.Ext(name) != ".md" {
			return nil
		}
		text, err := fs.ReadFile(files, name)
		if err != nil {
			return err
		}
		page, err := parse(name, string(text))
		pages = append(pages, page)
		return err
	})
	return pages, err
}

func parse(name, text string) (Page, error) {
	page := Page{Path: name}
	var block *Block
	for i, text := range strings.Split(text, "\n") {
		line := Line{Number: i + 1, Text: strings.TrimSuffix(text, "\r")}
		language, isFence := strings.CutPrefix(line.Text, "```")
		switch {
		case isFence && block == nil:
			block = &Block{Language: language}
		case isFence:
			page.Blocks = append(page.Blocks, *block)
			block = nil
		case block != nil:
			block.Lines = append(block.Lines, line)
		default:
			page.Prose = append(page.Prose, line)
		}
	}
	if block != nil {
		return page, fmt.Errorf("manual: the last block of code in %s is not closed", name)
	}
	return page, nil
}

// Text returns the block's code.
func (b Block) Text() string {
	var text strings.Builder
	for _, line := range b.Lines {
		text.WriteString(line.Text + "\n")
	}
	return text.String()
}

var (
	heading  = regexp.MustCompile(`^#+ (.*)`)
	codeSpan = regexp.MustCompile("`([^`]+)`")
)

// CodeSpans returns the parts of the line that are between backticks.
func (l Line) CodeSpans() []string {
	var spans []string
	for _, match := range codeSpan.FindAllStringSubmatch(l.Text, -1) {
		spans = append(spans, match[1])
	}
	return spans
}

// Anchors returns the names that GitHub gives to the page's headings, as a link has them after "#".
func (p Page) Anchors() []string {
	var anchors []string
	earlier := map[string]int{}
	for _, line := range p.Prose {
		match := heading.FindStringSubmatch(line.Text)
		if match == nil {
			continue
		}
		name := strings.Map(anchorRune, match[1])
		if earlier[name] == 0 {
			anchors = append(anchors, name)
		} else {
			anchors = append(anchors, fmt.Sprintf("%s-%d", name, earlier[name]))
		}
		earlier[name]++
	}
	return anchors
}

// anchorRune returns what a heading's r becomes in its anchor, or -1 if it is left out.
func anchorRune(r rune) rune {
	switch {
	case r == ' ':
		return '-'
	case r == '-' || r == '_' || unicode.IsLetter(r) || unicode.IsDigit(r):
		return unicode.ToLower(r)
	}
	return -1
}
