package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A byteSize is a number of bytes. As a flag it takes 4096, 512MB (powers of 1000) or 1.5GiB (powers of 1024),
// and refuses 0, which is left to mean that the flag was not given.
type byteSize int64

// Set implements pflag.Value.
func (b *byteSize) Set(text string) error {
	// The parser drops commas, which would make 15 GB of 1,5GB.
	if strings.Contains(text, ",") {
		return errors.New("a comma in a size is ambiguous: write 1.5GB or 1500MB")
	}
	n, err := humanize.ParseBytes(strings.TrimSpace(text))
	if err != nil || n < 1 || n > math.MaxInt64 {
		return errors.New("want a size such as 4096, 512MB or 2GiB, at least 1 byte and under 8EiB")
	}
	*b = byteSize(n)
	return nil
}

// String rounds to three digits.
func (b byteSize) String() string {
	if b == 0 {
		return "0" // which pflag takes for "no default"
	}
	return formatBytes(int64(b))
}

// Type implements pflag.Value.
func (byteSize) Type() string { return "size" }

// A limitSize is a byteSize past which entries are dropped. A small one needs its unit, since 20 may mean 20GB.
type limitSize struct{ *byteSize }

// Set implements pflag.Value.
func (l limitSize) Set(text string) error {
	if n, err := strconv.ParseFloat(strings.TrimSpace(text), 64); err == nil && n > 0 && n < 1<<20 {
		return fmt.Errorf("so small a size needs its unit, such as %[1]vB, %[1]vMB or %[1]vGB", n)
	}
	return l.byteSize.Set(text)
}

// formatBytes writes n, which is not negative, in powers of 1024 and to three digits: 0 B, 1.5 KiB, 64 MiB.
func formatBytes(n int64) string {
	number, unit, _ := strings.Cut(humanize.IBytesN(uint64(n), 3), " ")
	if strings.Contains(number, ".") {
		number = strings.TrimSuffix(strings.TrimRight(number, "0"), ".")
	}
	return number + " " + unit
}
