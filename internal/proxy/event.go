package proxy

import (
	"net/http"
	"strings"
	"time"
)

// An Event describes a request that has been answered.
type Event struct {
	Request  *http.Request
	Start    time.Time
	Duration time.Duration // until the last byte was written
	Status   int           // or StatusClientLeft
	Bytes    int64         // of the body
	Result   Result
}

// StatusClientLeft is the status of a request whose client did not wait for one. The number is nginx's.
const StatusClientLeft = 499

// A Result says what part the cache had in a response.
type Result string

// The results.
const (
	Hit         Result = "hit"
	Miss        Result = "miss"
	Revalidated Result = "revalidated" // the origin said that the cached response still holds
	Stale       Result = "stale"       // the cached response stood in for an origin that failed
	Partial     Result = "partial"     // a part of a large body had to be fetched
	Bypass      Result = "bypass"      // the request was not one for the cache
	None        Result = "none"        // the request was refused, or its client left
)

// resultIn reads our member of Cache-Status.
func resultIn(cacheStatus string) Result {
	has := func(parameter string) bool { return strings.Contains(cacheStatus, "; "+parameter) }
	switch {
	case has("hit"):
		return Hit
	case has("fwd=bypass"), has("fwd=method"):
		return Bypass
	case has("fwd=partial"):
		return Partial
	case has("fwd-status=304") && !has("fwd=miss"):
		return Revalidated
	case has("fwd=stale") && (has("detail=hot") || has("detail=warm")):
		return Stale
	case has("fwd="):
		return Miss
	}
	return None
}

// ourCacheStatus returns the last line of Cache-Status, which the Transport has added.
func ourCacheStatus(h http.Header) string {
	lines := h["Cache-Status"]
	if len(lines) == 0 { // the origin has named it in Connection, so it has been removed
		return ""
	}
	return lines[len(lines)-1]
}

// statusIn returns the status in a response's first line.
func statusIn(head []byte) (status int) {
	for _, digit := range head[len("HTTP/1.1 "):][:3] {
		status = 10*status + int(digit-'0')
	}
	return status
}

// A recorder notes what is written to a client.
type recorder struct {
	http.ResponseWriter
	status      int
	bytes       int64
	cacheStatus string
}

// note takes what a response tells. A 101 is written past the recorder.
func (w *recorder) note(resp *http.Response) {
	w.status, w.cacheStatus = resp.StatusCode, ourCacheStatus(resp.Header)
}

func (w *recorder) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *recorder) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	w.bytes += int64(n)
	return n, err
}

// Unwrap lets an [http.ResponseController] flush the connection, or take it over.
func (w *recorder) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (h *Handler) observe(r *http.Request, w *recorder, start time.Time) {
	event := Event{Request: r, Start: start, Status: w.status, Bytes: w.bytes, Result: resultIn(w.cacheStatus)}
	if event.Status == 0 {
		event.Status = StatusClientLeft
	}
	h.tell(event)
}

func (h *Handler) tell(event Event) {
	event.Duration = time.Since(event.Start)
	for _, observer := range h.Observers {
		observer(event)
	}
}
