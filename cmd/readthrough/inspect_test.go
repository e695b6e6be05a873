package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/readthrough/readthrough"
)

// scriptMakeCache is "makecache DIR CAPACITY ENTRY...". An entry is KEY=VALUE, KEY=VALUE@TTL, or KEY for a cached
// absence. Keys and values are written as ls prints keys, and a value *N stands for N bytes.
func scriptMakeCache(ts *testscript.TestScript, _ bool, args []string) {
	var capacity byteSize
	ts.Check(capacity.Set(args[1]))
	empty := readthrough.StoreFunc(func(context.Context, []byte) ([]byte, error) { return nil, readthrough.ErrNotFound })
	cache, err := readthrough.Open(ts.MkAbs(args[0]), empty, &readthrough.Options{
		HotBytes: 1 << 20, WarmBytes: int64(capacity), MaxValueBytes: 1 << 30,
		NotFoundTTL: 90 * time.Minute, StaleIfError: time.Hour, AsyncInvalidation: true,
	})
	ts.Check(err)
	defer func() { ts.Check(cache.Close()) }()

	for _, arg := range args[2:] {
		keyText, rest, hasValue := strings.Cut(arg, "=")
		key, err := unescapeKey(keyText)
		ts.Check(err)
		if !hasValue {
			if _, err := cache.Get(context.Background(), key); !errors.Is(err, readthrough.ErrNotFound) {
				ts.Fatalf("%s: %v", arg, err)
			}
			continue
		}
		var entry readthrough.Entry
		valueText, ttl, hasTTL := strings.Cut(rest, "@")
		entry.Value, err = unescapeKey(valueText)
		ts.Check(err)
		if n, err := strconv.Atoi(strings.TrimPrefix(valueText, "*")); err == nil && valueText[0] == '*' {
			entry.Value = make([]byte, n)
		}
		if hasTTL {
			entry.TTL, err = time.ParseDuration(ttl)
			ts.Check(err)
		}
		ts.Check(cache.SetEntry(context.Background(), key, entry))
	}
}

// scriptHoldCache is "holdcache DIR", which keeps a cache open until the script ends.
func scriptHoldCache(ts *testscript.TestScript, _ bool, args []string) {
	cache, err := readthrough.OpenExisting(ts.MkAbs(args[0]))
	ts.Check(err)
	ts.Defer(func() { ts.Check(cache.Close()) })
}

// scriptDamage is "damage DIR TEXT", which changes TEXT wherever a file in DIR has it.
func scriptDamage(ts *testscript.TestScript, _ bool, args []string) {
	paths, err := filepath.Glob(filepath.Join(ts.MkAbs(args[0]), "*"))
	ts.Check(err)
	text, found := []byte(args[1]), false
	for _, path := range paths {
		if data := []byte(ts.ReadFile(path)); bytes.Contains(data, text) {
			found = true
			ts.Check(os.WriteFile(path, bytes.ReplaceAll(data, text, bytes.ToUpper(text)), 0o600))
		}
	}
	if !found {
		ts.Fatalf("no file in %s has %q", args[0], text)
	}
}
