package main

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/readthrough/readthrough/internal/osfile"
)

// These files in a cache's directory tell whose entries it holds, which the keys do not.
const (
	originFile = "readthrough.origin" // the origin's name and a newline
	fleetFile  = "readthrough.fleet"  // package fleet's
)

// recordedOrigin returns "" if dir names no origin. A file with no newline at its end was cut short, and names none.
func recordedOrigin(dir string) (string, error) {
	data, err := os.ReadFile(filepath.Join(dir, originFile))
	if end := len(data) - 1; err == nil && end >= 0 && data[end] == '\n' {
		return string(data[:end]), nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return "", err
}

// checkOrigin refuses a directory that holds another origin's responses.
func checkOrigin(dir, origin string) error {
	recorded, err := recordedOrigin(dir)
	if err != nil {
		return fmt.Errorf("--dir: %w", err)
	}
	if recorded == "" || recorded == origin {
		return nil
	}
	if held, err := existingSizes(dir); err != nil || held.entries == 0 {
		return err
	}
	return fmt.Errorf("%q holds the responses of %q, not of %q\n"+
		"Use another --dir, or empty this one with 'readthrough rm DIR --all'. If the same content has only moved, delete %s from it",
		dir, recorded, origin, originFile)
}

// recordOrigin names the origin in dir, whose cache is open and has passed checkOrigin.
// On a full disk it is enough that the old name is gone.
func recordOrigin(dir, origin string, log *slog.Logger) error {
	if recorded, err := recordedOrigin(dir); err != nil || recorded == origin || origin == "" {
		return err
	}
	path := filepath.Join(dir, originFile)
	replaceErr := osfile.Replace(path, []byte(origin+"\n"))
	if replaceErr == nil {
		return nil
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	log.Warn("cannot record the origin, so a later change of it will go unnoticed", "error", replaceErr)
	return nil
}

// fleetWarning is for a change to a node's directory that is made without its fleet.
const fleetWarning = "this directory is a fleet node's: a change made without Redis does not reach the fleet, " +
	"from which the node can get an old value back; purge through a running node's admin API"

func isFleetNode(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, fleetFile))
	return err == nil
}
