package main

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// unknownTotal makes a progress bar a spinner.
const unknownTotal = -1

// A progress is a bar on standard error, if that is a terminal. It is safe for concurrent use.
// A bar that cannot be drawn is no reason to stop the work, so its errors are dropped.
type progress struct {
	bar *progressbar.ProgressBar // nil if there is no terminal
}

func newProgress(what string, total int64, options ...progressbar.Option) progress {
	if !isTerminal(os.Stderr) || os.Getenv("TERM") == "dumb" {
		return progress{}
	}
	return progress{progressbar.NewOptions64(total, append(options,
		progressbar.OptionSetDescription(what),
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetWidth(20),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0), // no goroutine that could draw after clear
		progressbar.OptionClearOnFinish(),
	)...)}
}

func newByteProgress(what string, total int64) progress {
	return newProgress(what, total, progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount())
}

func newCountProgress(what string, total int64) progress {
	return newProgress(what, total, progressbar.OptionShowCount())
}

func (p progress) add(n int64) {
	if p.bar != nil {
		_ = p.bar.Add64(n)
	}
}

// Write counts the bytes of b.
func (p progress) Write(b []byte) (int, error) {
	p.add(int64(len(b)))
	return len(b), nil
}

// clear takes the bar off the screen.
func (p progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
