package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/readthrough/readthrough/internal/manual"
)

func readManual(t *testing.T) []manual.Page {
	t.Helper()
	pages, err := manual.Read("../..")
	if err != nil {
		t.Fatal(err)
	}
	return pages
}

// commandLine matches a line that runs readthrough, in a shell or a unit file. Its group is the arguments.
var commandLine = regexp.MustCompile(`(?m)^(?:\$ |ExecStart=\S*/)?readthrough ([^#&|\n]*)`)

func TestCommandsInTheManualParse(t *testing.T) {
	commands := 0
	for _, page := range readManual(t) {
		for _, block := range page.Blocks {
			text := strings.ReplaceAll(block.Text(), "\\\n", " ")
			for _, match := range commandLine.FindAllStringSubmatch(text, -1) {
				commands++
				err := parseCommand(strings.Fields(strings.ReplaceAll(match[1], "'", "")))
				if err != nil {
					t.Errorf("%s:%d: %s: %v", page.Path, block.Lines[0].Number, match[0], err)
				}
			}
		}
	}
	if commands == 0 {
		t.Error("no command was found in the manual")
	}
}

// parseCommand checks a subcommand's name, its flags and their values, and does not run it.
func parseCommand(args []string) error {
	cmd, rest, err := newRootCommand().Find(args)
	if err != nil {
		return err
	}
	if err := cmd.ParseFlags(rest); err != nil {
		return err
	}
	return cmd.ValidateArgs(cmd.Flags().Args())
}

var flagName = regexp.MustCompile(`(?:^| )--([a-z][a-z0-9-]*)`)

func TestManualNamesEveryFlagAndNoOther(t *testing.T) {
	exists := map[string]bool{"help": true, "version": true}
	for _, cmd := range newRootCommand().Commands() {
		cmd.Flags().VisitAll(func(f *pflag.Flag) { exists[f.Name] = true })
	}
	named := map[string]bool{}
	for _, page := range readManual(t) {
		for _, line := range page.Prose {
			for _, span := range line.CodeSpans() {
				if !isAboutThisCommand(span) {
					continue
				}
				for _, match := range flagName.FindAllStringSubmatch(span, -1) {
					named[match[1]] = true
					if !exists[match[1]] {
						t.Errorf("%s:%d: there is no flag --%s", page.Path, line.Number, match[1])
					}
				}
			}
		}
	}
	for name := range exists {
		if !named[name] {
			t.Errorf("the manual does not explain --%s", name)
		}
	}
}

// isAboutThisCommand reports whether a span of code starts with a flag, the command's name or a subcommand's.
func isAboutThisCommand(span string) bool {
	first, _, _ := strings.Cut(span, " ")
	_, _, err := newRootCommand().Find([]string{first})
	return err == nil || first == "readthrough"
}
