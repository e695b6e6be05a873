package fleet

import (
	"maps"
	"sync"
	"time"
)

const (
	// warnAgainAfter is how long a cause must have been absent before it is logged again.
	warnAgainAfter = 10 * time.Minute

	// maxWarnings bounds the causes that are remembered, and so the lines that a server can put in the log.
	maxWarnings = 32
)

// warnings remembers which causes have been logged, so that a fault that repeats at every call is logged once.
// The zero value is ready to use, and it is safe for concurrent use.
type warnings struct {
	mu       sync.Mutex
	lastSeen map[string]time.Time
}

// isNew notes that cause has occurred, and reports whether to log it.
func (w *warnings) isNew(cause string) bool {
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lastSeen == nil {
		w.lastSeen = make(map[string]time.Time)
	}
	maps.DeleteFunc(w.lastSeen, func(_ string, seen time.Time) bool { return now.Sub(seen) >= warnAgainAfter })
	_, known := w.lastSeen[cause]
	if !known && len(w.lastSeen) == maxWarnings {
		return false
	}
	w.lastSeen[cause] = now
	return !known
}
