package keyfile

import (
	"bytes"
	"strconv"
	"unicode"
)

// A list is a file of "KEY [SIZE]" lines. A key may hold spaces, and may be a quoted Go string.
type list struct {
	// sized says that most lines end in a size. A last word that is none is then a mistake, and not part of the key.
	sized bool

	// guessed says that the user did not name the format. A line that looks like something else is then no key.
	guessed bool
}

func (l list) parse(text []byte) (key []byte, size int64, err error) {
	text = bytes.TrimSpace(text)
	if isComment(text) {
		return nil, 0, isTitle
	}
	if l.guessed && otherKind(text) != "" {
		return nil, 0, otherFormat
	}
	if key, rest, ok := cutQuoted(text); ok {
		size, err = parseSize(rest)
		return key, size, err
	}
	key, last := cutLastWord(text)
	if len(key) == 0 || !l.sized && !isSize(last) {
		return text, NoSize, nil
	}
	size, err = parseSize(last)
	return key, size, err
}

func cutQuoted(text []byte) (key, rest []byte, ok bool) {
	if !bytes.HasPrefix(text, []byte(`"`)) {
		return nil, nil, false
	}
	quoted, err := strconv.QuotedPrefix(string(text))
	if err != nil {
		return nil, nil, false
	}
	unquoted, err := strconv.Unquote(quoted)
	return []byte(unquoted), bytes.TrimSpace(text[len(quoted):]), err == nil
}

// isQuotedKey reports whether text is a quoted Go string, with or without a size after it.
func isQuotedKey(text []byte) bool {
	_, rest, ok := cutQuoted(text)
	return ok && (len(rest) == 0 || isSize(rest))
}

// cutLastWord splits text, which has no space at either end.
func cutLastWord(text []byte) (before, last []byte) {
	before = bytes.TrimRightFunc(text, func(r rune) bool { return !unicode.IsSpace(r) })
	return bytes.TrimSpace(before), text[len(before):]
}

// endsInSize reports whether text is a key and a size.
func endsInSize(text []byte) bool {
	key, last := cutLastWord(bytes.TrimSpace(text))
	return len(key) > 0 && isSize(last)
}

// isProse reports whether text is more than one word or quoted string, a size aside.
func isProse(text []byte) bool {
	text = bytes.TrimSpace(text)
	if isQuotedKey(text) {
		return false
	}
	if endsInSize(text) {
		text, _ = cutLastWord(text)
	}
	return bytes.ContainsFunc(text, unicode.IsSpace)
}

// mayBeTitle reports whether text could stand above a table without being one of its rows.
func mayBeTitle(text []byte) bool {
	return isProse(text) || isComment(text) || len(bytes.Trim(text, `",;|`)) == 0
}

// isComment takes only a # that stands alone, since a key may start with one.
// A Markdown fence and Excel's note of the separator count too.
func isComment(text []byte) bool {
	return string(text) == "#" || bytes.HasPrefix(text, []byte("# ")) ||
		bytes.HasPrefix(text, []byte("```")) || len(text) == len("sep=,") && bytes.HasPrefix(text, []byte("sep="))
}
