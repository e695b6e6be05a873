package object_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/object"
)

// The fixture has a line for each entry: its key, value and metadata in hex. How entries lie in a directory is the
// root package's format, which has fixtures of its own.
const fixture = "testdata/v1/entries.txt"

var writeFixture = flag.Bool("write-fixture", false, "write "+fixture+"; never do so for a version that is released")

var fixtureTime = time.Date(2026, 12, 21, 12, 0, 0, 123, time.UTC)

func withFixtureChunks(o *object.Options) { o.ChunkBytes = 16 }

// fillAsTheFixture caches "whole", of a size that was not stated, and the first and last chunks of "part".
func (g *rig) fillAsTheFixture() {
	part, whole := g.put("part", 70), g.put("whole", 20)
	g.setAlter(func(_ context.Context, _ object.Range, body io.Reader, info *object.Info) (io.Reader, error) {
		info.ModTime, info.Metadata = fixtureTime, []byte("text/csv")
		return body, nil
	})
	r := g.reader("part")
	g.wantAt(r, part, 0, 1)
	g.wantAt(r, part, 69, 1)
	g.whole(func(info *object.Info) { info.Size, info.Version = -1, "" })
	g.wantAll("whole", whole)
}

// dump returns the lines of a fixture for the rig's directory.
func (g *rig) dump() (lines []string) {
	g.entries(func(entries *readthrough.Cache) {
		for entry := range entries.Keys() {
			result, err := entries.Peek(entry.Key)
			g.must(err)
			lines = append(lines, fmt.Sprintf("%x %x %x", entry.Key, result.Value, result.Metadata))
		}
	})
	slices.Sort(lines)
	return lines
}

func (g *rig) load(lines []string) {
	g.entries(func(entries *readthrough.Cache) {
		for _, line := range lines {
			var fields [3][]byte
			for i, text := range strings.Fields(line) {
				var err error
				fields[i], err = hex.DecodeString(text)
				g.must(err)
			}
			g.must(entries.SetEntry(ctx, fields[0], readthrough.Entry{Value: fields[1], Metadata: fields[2]}))
		}
	})
}

func fixtureLines(t *testing.T) []string {
	text, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

func TestVersion1OfTheFormatOpens(t *testing.T) {
	if *writeFixture {
		g := newRig(t, withFixtureChunks)
		g.fillAsTheFixture()
		text := strings.ReplaceAll(strings.Join(g.dump(), "\n")+"\n", " \n", "\n")
		g.must(os.WriteFile(fixture, []byte(text), 0o600))
	}
	g := newRig(t, withFixtureChunks)
	g.load(fixtureLines(t))
	part, whole := g.put("part", 70), g.put("whole", 20)

	r := g.reader("part")
	if info := r.Info(); info.Size != 70 || info.Version != "v1" || !info.ModTime.Equal(fixtureTime) || string(info.Metadata) != "text/csv" {
		t.Errorf("Info is %+v", info)
	}
	g.wantAt(r, part, 64, 6)
	g.wantAll("whole", whole)
	g.wantRequests()
	g.wantAt(r, part, 0, 70)
	g.wantRequests([2]int64{1, 3})
}

// Checksums stop damage before it gets here, so these stand for a later format, or a key that someone has Set.
func TestAnEntryOfAnotherShapeIsLoadedAgain(t *testing.T) {
	changes := map[string]func(value []byte) []byte{
		"empty":     func([]byte) []byte { return []byte{} },
		"cut short": func(value []byte) []byte { return value[:min(len(value)-1, 41)] },
		"later":     func(value []byte) []byte { return append([]byte{2}, value...) },
		"all ones":  func(value []byte) []byte { return append([]byte{1, 0}, bytes.Repeat([]byte{0xff}, len(value))...) },
	}
	for name, change := range changes {
		for _, prefix := range []string{"object:", "\x00chunk"} {
			t.Run(fmt.Sprintf("%s %q", name, prefix), func(t *testing.T) {
				g := newRig(t, withFixtureChunks)
				g.load(fixtureLines(t))
				g.entries(func(entries *readthrough.Cache) {
					for _, entry := range slices.Collect(entries.Keys()) {
						if bytes.HasPrefix(entry.Key, []byte(prefix)) {
							result, err := entries.Peek(entry.Key)
							g.must(err)
							g.must(entries.Set(ctx, entry.Key, change(result.Value)))
						}
					}
				})
				part, whole := g.put("part", 70), g.put("whole", 20)
				g.wantAll("part", part)
				g.wantAll("whole", whole)
			})
		}
	}
}
