package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// A getReport is get's JSON, in which the value and the metadata are base64.
type getReport struct {
	Key      string `json:"key"`
	Size     int    `json:"size"`
	Stale    bool   `json:"stale"`
	Metadata []byte `json:"metadata,omitempty"`
	Value    []byte `json:"value"`
}

func newGetCommand() *cobra.Command {
	return inspect(&cobra.Command{
		Use:   "get DIR KEY",
		Short: "Print a cached value",
		Long: `Get writes the value that the cache in DIR holds for KEY, even a stale one.
A file or a pipe gets its exact bytes; on a terminal, control codes are escaped.

` + keyHelp,
	}, 1, 1, runGet)
}

func runGet(in inspection) error {
	key, err := unescapeKey(in.args[0])
	if err != nil {
		return err
	}
	damaged := in.cache.Stats().Corruptions
	result, err := in.cache.Peek(key)
	switch {
	case err == nil:
	case !errors.Is(err, readthrough.ErrNotFound):
		return err
	case result.Source != 0:
		return fmt.Errorf("%s is cached as absent", escapeKey(key))
	case in.cache.Stats().Corruptions > damaged:
		return fmt.Errorf("the value of %s was damaged, and has been dropped", escapeKey(key))
	default:
		return in.notCached(key)
	}

	if index, ok := httpcache.ParseIndex(result.Entry); ok {
		return fmt.Errorf("%s varies by %s: ls lists the keys of its variants, which start the same",
			escapeKey(key), escapeText(strings.Join(index.Fields, ", ")))
	}
	if body := httpcache.ParseHead(result.Metadata, nil).Chunks; body != nil {
		var value bytes.Buffer
		w := io.Writer(&value)
		if !in.json && !isTerminal(os.Stdout) {
			w = in.OutOrStdout() // as it is read, whatever its size
		}
		if err := in.writeChunks(w, *body); err != nil {
			return fmt.Errorf("%s: %w", escapeKey(key), err)
		}
		result.Value = value.Bytes()
	}

	if in.json {
		return printJSON(in.OutOrStdout(), getReport{escapeKey(key), len(result.Value), result.Stale, result.Metadata, result.Value})
	}
	if result.Stale {
		notef("%s is stale: it expired %s", escapeKey(key), formatExpiry(time.Now().Add(max(result.TTL, 0)-result.Age), time.Now()))
	}
	if isTerminal(os.Stdout) {
		_, err = fmt.Fprintln(in.OutOrStdout(), escapeText(strings.TrimSuffix(string(result.Value), "\n")))
		return err
	}
	_, err = in.OutOrStdout().Write(result.Value)
	return err
}
