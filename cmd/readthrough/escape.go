package main

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// escapeKey makes a key safe to print. Plain text stays as it is, and any other key becomes a quoted Go string.
// No two keys print alike, and unescapeKey gives the key back.
func escapeKey(key []byte) string {
	s := string(key)
	if s == "" || s[0] == '"' || s != strings.TrimSpace(s) || !utf8.ValidString(s) || strings.ContainsFunc(s, unprintable) {
		return strconv.Quote(s)
	}
	return s
}

// unescapeKey reads a key as escapeKey prints it.
func unescapeKey(text string) ([]byte, error) {
	if !strings.HasPrefix(text, `"`) {
		return []byte(text), nil
	}
	key, err := strconv.Unquote(text)
	if err != nil {
		return nil, fmt.Errorf(`key %s starts with a quote but is not a quoted string, such as "a\x00b"`, text)
	}
	return []byte(key), nil
}

// escapeText keeps a message that may quote a user's bytes from driving the terminal. Newlines and tabs stay.
func escapeText(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, n := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && n == 1 || unprintable(r) && r != '\n' && r != '\t' {
			out.WriteString(strings.Trim(strconv.Quote(text[:n]), `"`))
		} else {
			out.WriteString(text[:n])
		}
		text = text[n:]
	}
	return out.String()
}

func unprintable(r rune) bool { return !strconv.IsPrint(r) }
