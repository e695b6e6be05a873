package keyfile

import "bytes"

func fitCommonLog(sample []line) int { return parser(parseCommonLog).fit(sample) }

func openCommonLog(d detector) (layout, error) { return d.log("an access log", parseCommonLog), nil }

// parseCommonLog reads Common Log Format, with any fields before the time and after the size:
//
//	host ident user [time] "GET /path HTTP/1.1" 200 1234
func parseCommonLog(text []byte) (key []byte, size int64, err error) {
	_, rest, _ := bytes.Cut(text, []byte(`] "`))
	request, status, sent, ok := cutRequest(rest)
	if !ok || isComment(text) || hasEnvoysCounts(text, rest[len(request)+1:]) {
		return nil, 0, otherFormat
	}
	method, target := splitRequestLine(request)
	return webRequest(method, undoBackslashes(target), status, sent)
}

// hasEnvoysCounts reports whether a line starts with Envoy's time and has two numbers after its status.
// Envoy writes the bytes received first, so the number after the status may well not be the size.
func hasEnvoysCounts(text, afterRequest []byte) bool {
	const envoyTime = "[2006-01-02T15:04:05.000Z]"
	if text[0] != '[' || bytes.Index(text, []byte("Z]")) != len(envoyTime)-2 {
		return false
	}
	words := appendWords(nil, afterRequest)
	return len(words) > 2 && isDigits(words[1]) && isDigits(words[2])
}

// cutRequest splits text at the first quote that has a status after it and no backslash before it.
// Old servers did not escape the quotes in a request.
func cutRequest(text []byte) (request, status, sent []byte, ok bool) {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			rest := skipSpaces(text[i+1:])
			if len(rest) > len("200 ") && isDigits(rest[:3]) && isSpace(rest[3]) {
				sent, _ = cutWord(skipSpaces(rest[3:]))
				return text[:i], rest[:3], sent, len(sent) > 0
			}
		}
	}
	return nil, nil, nil, false
}
