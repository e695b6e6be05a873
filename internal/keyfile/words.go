package keyfile

import "bytes"

// cutWord splits text, which does not start with a space, after its first word. The rest does not start with one either.
func cutWord(text []byte) (word, rest []byte) {
	end := 0
	for end < len(text) && !isSpace(text[end]) {
		end++
	}
	return text[:end], skipSpaces(text[end:])
}

func skipSpaces(text []byte) []byte {
	for len(text) > 0 && isSpace(text[0]) {
		text = text[1:]
	}
	return text
}

func isSpace(b byte) bool { return b == ' ' || b == '\t' }

// closingQuote returns where the quoted field at the start of text ends, or -1 if there is none.
// A quote inside it may be escaped by a backslash, be doubled, or have no space beside it.
func closingQuote(text []byte) int {
	if !bytes.HasPrefix(text, []byte(`"`)) {
		return -1
	}
	if bytes.HasPrefix(text, []byte(`""`)) && len(text) > 2 && !isSpace(text[2]) {
		return -1 // Each such word would otherwise cost a search to the end of the line.
	}
	for i := 1; i < len(text); i++ {
		switch {
		case text[i] == '\\':
			i++
		case text[i] != '"':
		case i+1 == len(text) || isSpace(text[i+1]):
			return i
		case text[i+1] == '"':
			i++
		case isSpace(text[i-1]):
			return -1 // Another field starts here.
		}
	}
	return -1
}

// appendWords cuts text at spaces. A quoted field is one word, and keeps its quotes.
func appendWords(words [][]byte, text []byte) [][]byte {
	for text = skipSpaces(text); len(text) > 0; {
		var word []byte
		if end := closingQuote(text); end > 0 {
			word, text = text[:end+1], skipSpaces(text[end+1:])
		} else {
			word, text = cutWord(text)
		}
		words = append(words, word)
	}
	return words
}

// findRun returns the words from the first place where some in a row have the given shapes, or nil if none do.
// Whatever syslog or a container runtime has put before them does not matter.
func findRun(words [][]byte, shapes ...func(word []byte) bool) [][]byte {
	for ; len(words) >= len(shapes); words = words[1:] {
		matched := 0
		for matched < len(shapes) && shapes[matched](words[matched]) {
			matched++
		}
		if matched == len(shapes) {
			return words
		}
	}
	return nil
}

func anyWord([]byte) bool { return true }

func isQuoted(word []byte) bool { return len(word) > 1 && word[0] == '"' && word[len(word)-1] == '"' }

// unquoteWord drops the quotes around a word, if it has them.
func unquoteWord(word []byte) []byte {
	if isQuoted(word) {
		return word[1 : len(word)-1]
	}
	return word
}

// isNumber allows a sign and a fraction.
func isNumber(word []byte) bool {
	if len(word) > 0 && (word[0] == '-' || word[0] == '+') {
		word = word[1:]
	}
	whole, fraction, hasFraction := bytes.Cut(word, []byte("."))
	return isDigits(whole) && (!hasFraction || isDigits(fraction))
}

func isDigitsOrDash(word []byte) bool { return isDigits(word) || string(word) == "-" }

func isCapital(b byte) bool { return 'A' <= b && b <= 'Z' }

func startsWithCapital(word []byte) bool { return len(word) > 0 && isCapital(word[0]) }
