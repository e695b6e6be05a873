package hot

import (
	"errors"
	"fmt"
)

// docs/internals/hot.md describes the formats.
const (
	mappedMagic   = "RTHOTMAP"
	snapshotMagic = "RTHOTSNP"
	formatVersion = 1

	preambleBytes = 12 // the magic and the version
)

var (
	errNotRegular = fmt.Errorf("%w: it is not a regular file", ErrFormat)
	errIsMapped   = fmt.Errorf("%w: it is a mapped file, which is for Config.Path", ErrFormat)
)

func appendPreamble(b []byte, magic string) []byte {
	return le.AppendUint32(append(b, magic...), formatVersion)
}

// checkPreamble returns an ErrFormat unless b starts as a file of this version with the given magic does.
func checkPreamble(b []byte, magic string) error {
	var found string
	if len(b) >= preambleBytes {
		found = string(b[:len(magic)])
	}
	switch found {
	case magic:
		v := le.Uint32(b[len(magic):])
		if v != formatVersion {
			return fmt.Errorf("%w: it has format version %d, and only %d is known", ErrFormat, v, formatVersion)
		}
		return nil
	case snapshotMagic:
		return fmt.Errorf("%w: it is a snapshot, which is for LoadFromFile", ErrFormat)
	case mappedMagic:
		return errIsMapped
	}
	return fmt.Errorf("%w: this package did not write it", ErrFormat)
}

// fileError names the package once, and the file.
func fileError(op, path string, err error) error {
	if errors.Is(err, ErrFormat) || errors.Is(err, ErrLocked) || errors.Is(err, ErrClosed) {
		return fmt.Errorf("%w (%s %q)", err, op, path)
	}
	return fmt.Errorf("hot: %s %q: %w", op, path, err)
}
