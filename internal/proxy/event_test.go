package proxy_test

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough/internal/proxy"
)

// wantEvent waits for the one event since the last call.
func (r *rig) wantEvent(want string) {
	r.t.Helper()
	var events []string
	r.eventually("there is an event", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		events, r.events = r.events, nil
		return events != nil
	})
	if !slices.Equal(events, []string{want}) {
		r.t.Errorf("got the events %q, want %q", events, want)
	}
}

func TestEachRequestIsOneEvent(t *testing.T) {
	var down atomic.Bool
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		switch {
		case down.Load():
			panic(http.ErrAbortHandler)
		case req.URL.Path == "/slow":
			leave()
			<-req.Context().Done()
		case req.URL.Path == "/old":
			setFields(w.Header(), "Cache-Control: max-age=0, stale-if-error=3600", `Etag: "1"`)
		}
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader("body"))
	})
	step := func(want, request string, fields ...string) {
		t.Helper()
		r.send(request, nil, fields...)
		r.wantEvent(want)
	}
	step("/ 200 4 miss", "GET /")
	step("/ 200 4 hit", "GET /")
	step("/ 200 4 hit", "GET /") // on the fast path
	step("/ 206 2 hit", "GET /", "Range: bytes=0-1")
	step("/ 200 0 hit", "HEAD /")
	step("/ 200 4 bypass", "GET /", "Cookie: a=b")
	step("/ 200 4 bypass", "POST /")
	step("/old 200 4 miss", "GET /old")
	step("/old 200 4 revalidated", "GET /old")
	step("* 400 26 none", "GET *")

	if resp, err := r.start(ctx, "GET /slow", nil, "Cookie: a=b"); err == nil {
		resp.Body.Close()
	}
	r.wantEvent("/slow 499 0 none")
	down.Store(true)
	step("/old 200 4 stale", "GET /old")
	step("/new 502 18 miss", "GET /new")
}

// logged returns what an access log holds after some events.
func logged(t *testing.T, asJSON bool, events ...proxy.Event) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "access.log")
	log, err := proxy.OpenAccessLog(path, asJSON, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range events {
		log.Write(e)
	}
	if err := log.Close(); err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func oddEvent() proxy.Event {
	req := httptest.NewRequest(http.MethodGet, `/a"b?\`, nil)
	req.Header.Set("User-Agent", "é\x1b[2J\n\"")
	start := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	return proxy.Event{Request: req, Start: start, Duration: time.Millisecond, Status: 200, Bytes: 7, Result: proxy.Hit}
}

func TestAClientsTextStaysInItsFieldOfTheLog(t *testing.T) {
	const want = `192.0.2.1 - - [02/Jan/2026:03:04:05 +0000] "GET /a\x22b?\x5C HTTP/1.1" 200 7 "-" "\xC3\xA9\x1B[2J\x0A\x22" hit 0.001000` + "\n"
	e := oddEvent()
	if got := logged(t, false, e); got != want {
		t.Errorf("got  %swant %s", got, want)
	}

	line := logged(t, true, e)
	var fields struct {
		URI       string `json:"uri"`
		UserAgent string `json:"user_agent"`
	}
	err := json.Unmarshal([]byte(line), &fields)
	if err != nil || fields.URI != e.Request.RequestURI || fields.UserAgent != e.Request.UserAgent() || strings.Count(line, "\n") != 1 {
		t.Errorf("%s: %+v, %v", line, fields, err)
	}
}

func TestNoLineOfTheLogIsLost(t *testing.T) {
	long := oddEvent()
	long.Request.Header.Set("Referer", strings.Repeat("é", 30_000)) // more than the log's buffer, once it is escaped
	events := append(slices.Repeat([]proxy.Event{oddEvent()}, 2000), long, oddEvent())
	if got := strings.Count(logged(t, false, events...), "hit 0.001000\n"); got != len(events) {
		t.Errorf("%d lines for %d events", got, len(events))
	}
}

func TestAFullDiskCostsTheLogOneWarning(t *testing.T) {
	var warnings strings.Builder
	if _, err := os.Stat("/dev/full"); err != nil {
		t.Skip(err)
	}
	log, err := proxy.OpenAccessLog("/dev/full", false, slog.New(slog.NewTextHandler(&warnings, nil)))
	if err != nil {
		t.Fatal(err)
	}
	for range 5000 {
		log.Write(oddEvent())
	}
	if err := log.Close(); err != nil || strings.Count(warnings.String(), "being lost") != 1 {
		t.Errorf("Close: %v; warnings: %s", err, &warnings)
	}
}
