package main

import (
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestREADMEShowsThisProgram(t *testing.T) {
	source, err := os.ReadFile("main.go")
	if err != nil {
		t.Fatal(err)
	}
	readme, err := os.ReadFile("../../README.md")
	if err != nil {
		t.Fatal(err)
	}
	_, snippet, _ := strings.Cut(string(readme), "```go")
	snippet, _, _ = strings.Cut(snippet, "```")
	words := func(s string) string { return strings.Join(strings.Fields(s), " ") }
	if !strings.Contains(snippet, "readthrough.Open") || !strings.Contains(words(string(source)), words(snippet)) {
		t.Errorf("the README's first Go block is not in main.go:\n%s", snippet)
	}
}

func TestSecondRunIsWarm(t *testing.T) {
	t.Chdir(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		for _, want := range []time.Duration{time.Second, 0} {
			start := time.Now()
			if err := run(t.Context()); err != nil || time.Since(start) != want {
				t.Errorf("took %v, want %v; error %v", time.Since(start), want, err)
			}
		}
	})
}
