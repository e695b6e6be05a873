//go:build unix

package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestWarmLoadsInParallelAndKeepsItsWorkWhenInterrupted(t *testing.T) {
	stuck := make(chan struct{}, 10)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/stuck") {
			stuck <- struct{}{}
			<-r.Context().Done()
		}
		_, _ = io.WriteString(w, "body")
	}))
	defer origin.Close()

	dir := t.TempDir()
	var out strings.Builder
	warm := exec.CommandContext(t.Context(), "readthrough", "warm", "--origin", origin.URL, "--dir", dir, "-j", "3", "--json")
	warm.Stdin, warm.Stdout = strings.NewReader("a\nb\nstuck1\nstuck2\nstuck3\nstuck4\n"), &out
	if err := warm.Start(); err != nil {
		t.Fatal(err)
	}
	for range 3 {
		<-stuck
	}
	if err := warm.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if err := warm.Wait(); warm.ProcessState.ExitCode() != 1 {
		t.Errorf("warm ended with %v, want status 1", err)
	}

	var report warmReport
	if err := json.Unmarshal([]byte(out.String()), &report); err != nil {
		t.Fatal(err)
	}
	if report.Cached != 2 || report.NotTried != 4 || len(report.Failures) > 0 || len(stuck) > 0 {
		t.Errorf("got %+v, and %d requests over the limit", report, len(stuck))
	}
	if keys, err := exec.Command("readthrough", "ls", "--keys", dir).Output(); err != nil || string(keys) != "a\nb\n" {
		t.Errorf("the cache holds %q, %v", keys, err)
	}
}

func TestWarmNamesWhatKeptAResponseOut(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.RawQuery != "" {
			w.Header().Set("Cache-Control", r.URL.RawQuery)
		}
		_, _ = io.WriteString(w, "body")
	}))
	defer origin.Close()

	for key, want := range map[string]string{"a": "--ttl", "a?public": "--ttl", "a?no-store": "the origin's headers"} {
		warm := exec.CommandContext(t.Context(), "readthrough", "warm", "--origin", origin.URL, "--dir", t.TempDir(), "--ttl", "0")
		warm.Stdin = strings.NewReader(key)
		out, err := warm.Output()
		if err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%s: %q, %v; want a failure that names %s", key, out, err, want)
		}
	}
}
