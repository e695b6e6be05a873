package keyfile

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
)

// Nearly any text would pass for a list of keys. This file knows what must not.

// What people mistake for a list of keys.
const (
	binaryKind = "binary data"
	markupKind = "XML or HTML"
	jsonKind   = "JSON"
	pairsKind  = "logfmt or LTSV"
	webLogKind = "a web log"
)

// labelledFields matches three fields in a row that each start with a name, as in "method=GET path=/a status=200".
var labelledFields = regexp.MustCompile(`(^|\s)\w+=\S* \w+=\S* \w+=|(^|\t)\w+:[^\t]*\t\w+:[^\t]*\t\w+:`)

// otherKind names what a line looks like, if that is not a key.
func otherKind(text []byte) string {
	text = bytes.TrimSpace(text)
	switch {
	case isPlainKey(text):
		return ""
	case bytes.ContainsFunc(text, isControl):
		return binaryKind
	case isMarkup(text):
		return markupKind
	case isQuotedKey(text) && !bytes.Contains(text, []byte(" HTTP/")):
		return ""
	case bytes.HasPrefix(text, []byte(`{"`)), bytes.HasPrefix(text, []byte(`["`)), bytes.HasPrefix(text, []byte(`[{`)),
		bytes.Contains(text, []byte(`": `)), len(bytes.Trim(text, "[]{},")) == 0:
		return jsonKind
	case bytes.Count(text, []byte(" "))+bytes.Count(text, []byte("\t")) >= 2 && labelledFields.Match(text):
		return pairsKind
	case bytes.Contains(text, []byte(" HTTP/")):
		return webLogKind
	}
	return ""
}

// isPlainKey passes most lines of a list in one look: a word with no quotes or brackets, and any digits after it.
func isPlainKey(text []byte) bool {
	for i, b := range text {
		switch {
		case isSpace(b):
			return isDigits(text[i+1:])
		case b < ' ' || b == '"' || b == '<' || b == ',' || b == '[' || b == ']' || b == '{' || b == '}':
			return false
		}
	}
	return true
}

func isControl(r rune) bool { return r < ' ' && r != '\t' }

// refuseOtherKinds refuses a file that starts as something that is not read, or is half made of it.
func (d detector) refuseOtherKinds() error {
	isOther := func(text []byte) bool { return otherKind(text) != "" }
	if !isOther(d.sample[0].text) && 2*count(d.sample, isOther) < len(d.sample) {
		return d.refuseSourceText()
	}
	example := first(d.sample, isOther)
	advice := "give --format lines if each line is a key"
	kind := otherKind(example.text)
	switch kind {
	case binaryKind:
		advice = "give --encoding if it is text, or --format oracleGeneral if it is such a trace"
	case jsonKind:
		advice = "it is read only as one valid object on each line, as jq -c writes it"
	case markupKind:
		advice = "give --format sitemap if it is one, or --format lines if each line is a key"
	case pairsKind:
		advice = "such a log is not read, so turn it into JSON Lines or CSV"
	case webLogKind:
		advice = "its format is not known, so " + columnAdvice
	}
	return fmt.Errorf("line %d, %q, looks like %s: %s", example.number, excerpt(example.text), kind, advice)
}

const columnAdvice = "give columns by number with --key and --size, counting from 1 as awk does"

// sourceStart matches the first line of a script, an INI or YAML file, a certificate, or a Git LFS pointer.
var sourceStart = regexp.MustCompile(`^(#! ?/|\[[A-Za-z][\w .-]*\]\s*$|---\s*$|-----BEGIN |version https://git-lfs)`)

// refuseSourceText refuses a program or its settings. Many of their lines would do as keys, so it goes by the whole:
// the first line, or else blocks of indented lines with several words.
func (d detector) refuseSourceText() error {
	isIndented := func(text []byte) bool { return isSpace(text[0]) }
	isStatement := func(text []byte) bool { return isIndented(text) && isProse(text) }
	statements := count(d.sample, isStatement)
	hasBlocks := statements > max(1, len(d.sample)/10) && slices.ContainsFunc(d.sample, func(l line) bool { return !isIndented(l.text) })

	var example line
	switch {
	case sourceStart.Match(d.sample[0].text):
		example = d.sample[0]
	case hasBlocks && !most(d.sample, isProse): // guessList has better advice for what may be a table
		example = first(d.sample, isStatement)
	default:
		return nil
	}
	return fmt.Errorf("line %d, %q, does not look like part of a log or a list of keys: give --format lines if each line is a key",
		example.number, excerpt(example.text))
}
