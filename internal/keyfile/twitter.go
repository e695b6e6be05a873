package keyfile

import "bytes"

// The columns of Twitter's cache traces that come after the time and the key.
const (
	twitterKeySize = iota
	twitterValueSize
	twitterClient
	twitterOperation
	twitterTTL
	twitterTailColumns
)

// fitTwitter leaves to the tables a file whose header gives the columns another meaning.
func fitTwitter(sample []line) int {
	_, _, tail, ok := splitTwitterRow(sample[0].text)
	if ok && isName(tail[twitterValueSize]) && !bytes.Contains(bytes.ToLower(tail[twitterValueSize]), []byte("val")) {
		return 0
	}
	return parser(parseTwitter).fit(sample)
}

func openTwitter(d detector) (layout, error) {
	return d.log("a Twitter cache trace", parseTwitter), nil
}

// splitTwitterRow cuts a row from both ends, since keys may hold commas and are not quoted.
func splitTwitterRow(text []byte) (time, key []byte, tail [twitterTailColumns][]byte, ok bool) {
	cell := func(text []byte) []byte { return unquoteWord(bytes.TrimSpace(text)) }
	time, text, _ = bytes.Cut(text, []byte(","))
	for i := len(tail) - 1; i >= 0; i-- {
		comma := bytes.LastIndexByte(text, ',')
		if comma < 0 {
			return nil, nil, tail, false
		}
		text, tail[i] = text[:comma], cell(text[comma+1:])
	}
	return cell(time), cell(text), tail, true
}

// parseTwitter reads a row of the traces at github.com/twitter/cache-trace:
//
//	time,key,key size,value size,client,operation,TTL
func parseTwitter(text []byte) (key []byte, size int64, err error) {
	time, key, tail, ok := splitTwitterRow(text)
	if !ok || !isNumber(time) || !isDigits(tail[twitterKeySize]) || !isNumber(tail[twitterTTL]) {
		return nil, 0, otherFormat
	}
	switch string(bytes.ToLower(tail[twitterOperation])) {
	case "get", "gets":
	case "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr":
		return nil, 0, isWrite
	default:
		return nil, 0, otherFormat
	}
	size, err = parseSize(tail[twitterValueSize])
	if size == 0 {
		size = NoSize // A read that missed has no value to measure.
	}
	return key, size, err
}
