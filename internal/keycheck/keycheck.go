// Package keycheck has the rule for what a key may be, which the root package and fleet share.
package keycheck

import (
	"errors"
	"fmt"
)

// MaxBytes is the length of the longest key.
const MaxBytes = 32768

// The root package publishes these as ErrNoKey and ErrKeyTooLarge.
var (
	ErrEmpty    = errors.New("readthrough: empty key")
	ErrTooLarge = errors.New("readthrough: key too large")
)

// Check returns an error for a key that is empty or too long.
func Check(key []byte) error {
	if len(key) > 0 && len(key) <= MaxBytes {
		return nil
	}
	return lengthError(len(key))
}

func lengthError(n int) error {
	if n == 0 {
		return ErrEmpty
	}
	return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, n, MaxBytes)
}
