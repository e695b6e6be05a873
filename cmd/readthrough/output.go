package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
)

// notef writes a line to standard error, which leaves standard output to the result.
func notef(format string, args ...any) {
	fmt.Fprintln(os.Stderr, escapeText(fmt.Sprintf(format, args...)))
}

// printJSON writes report as one indented document.
func printJSON[T any](w io.Writer, report T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}
