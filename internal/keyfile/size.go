package keyfile

import (
	"bytes"
	"math"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/width"
)

const maxSize = 1 << 40

// Bytes are whole, so a separator before three digits parts thousands, and a fraction can only be zero.
var (
	groupedNumber  = regexp.MustCompile(`^([1-9]\d{0,2}(?:[.,'’_\pZ]\d{3})+|\d+)(?:[.,]00?)?$`)
	numberWithUnit = regexp.MustCompile(`^\d+(\.\d+)? ?(?i:[kmgt]i?b|b)$`)
	scientific     = regexp.MustCompile(`^\d(\.\d+)?[eE]\+?\d+$`)
)

// parseSize reads a number of bytes as logs and spreadsheets write it, or a mark for none, which is NoSize.
func parseSize(cell []byte) (int64, error) {
	if isDigits(cell) {
		return checkSize(strconv.ParseUint(string(cell), 10, 64))
	}
	if isBlank(cell) {
		return NoSize, nil
	}
	text := strings.ToLower(width.Fold.String(string(cell)))
	switch text {
	case "-", "-1", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", `\n`:
		return NoSize, nil
	}
	if match := groupedNumber.FindStringSubmatch(text); match != nil {
		digits := strings.FieldsFunc(match[1], func(r rune) bool { return !unicode.IsDigit(r) })
		return checkSize(strconv.ParseUint(strings.Join(digits, ""), 10, 64))
	}
	if numberWithUnit.MatchString(text) {
		return checkSize(humanize.ParseBytes(text))
	}
	if f, err := strconv.ParseFloat(text, 64); err == nil && scientific.MatchString(text) && f == math.Trunc(f) && f <= maxSize {
		return int64(f), nil
	}
	return 0, badSize
}

// parseLoggedSize reads a size that a program wrote. A number such as 1.250 is more likely a time, so it is refused.
func parseLoggedSize(word []byte) (int64, error) {
	if !isDigits(word) && !isBlank(word) {
		return 0, badSize
	}
	return parseSize(word)
}

func checkSize(n uint64, err error) (int64, error) {
	if err != nil || n > maxSize {
		return 0, badSize
	}
	return int64(n), nil
}

// isSize reports whether cell is a size, or the usual mark for none.
func isSize(cell []byte) bool {
	size, err := parseSize(cell)
	return err == nil && (size != NoSize || string(cell) == "-")
}

func isDigits(text []byte) bool {
	return len(text) > 0 && !bytes.ContainsFunc(text, func(r rune) bool { return r < '0' || r > '9' })
}
