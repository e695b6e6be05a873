package readthrough

import (
	"errors"
	"fmt"

	"github.com/readthrough/readthrough/internal/keycheck"
	"github.com/readthrough/readthrough/internal/tiers"
)

// Errors may come wrapped with more detail: test for them with [errors.Is].
var (
	// ErrNoKey means that a key was empty.
	ErrNoKey = keycheck.ErrEmpty

	// ErrKeyTooLarge means that a key was longer than [MaxKeyBytes].
	ErrKeyTooLarge = keycheck.ErrTooLarge

	// ErrValueTooLarge means that a write was over [Options.MaxValueBytes] or [MaxMetadataBytes].
	// The key's old value is gone all the same.
	ErrValueTooLarge = errors.New("readthrough: value too large")

	// ErrNoValue means that a Store returned neither a value nor an error, or that a write had a nil value.
	// An empty value that is not nil is a value.
	ErrNoValue = errors.New("readthrough: no value")

	// ErrNotFound means that the key is absent. A Store returns it to say so.
	ErrNotFound = errors.New("readthrough: not found")

	// ErrLocked means that another Cache, in this process or another, has the directory open.
	ErrLocked = tiers.ErrLocked

	// ErrClosed means that the Cache has been closed.
	ErrClosed = tiers.ErrClosed
)

func errTooManyKeys(keys int) error {
	return fmt.Errorf("readthrough: GetMany of %d keys, and the limit is %d", keys, MaxBatchKeys)
}
