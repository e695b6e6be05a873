package main

import (
	"strings"
	"testing"
)

func TestOnlyTheFilesOfOneRotatedLogAreReordered(t *testing.T) {
	for given, want := range map[string]string{
		"a.log a.log.1 a.log.10.gz a.log.2.gz":                    "a.log.10.gz a.log.2.gz a.log.1 a.log",
		"a.log a.log.0 a.log.1":                                   "a.log.1 a.log.0 a.log",
		"access_log access_log-20250501.xz access_log-2025050212": "access_log-20250501.xz access_log-2025050212 access_log",
		"a.log b.log.1":                                           "a.log b.log.1",
		"a.log - a.log.1":                                         "a.log - a.log.1",
		"cluster52.0.zst cluster52.1.zst":                         "cluster52.0.zst cluster52.1.zst",
	} {
		if got := strings.Join(oldestFirst(strings.Fields(given)), " "); got != want {
			t.Errorf("%s: got %s, want %s", given, got, want)
		}
	}
}
