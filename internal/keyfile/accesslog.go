package keyfile

import "bytes"

// parseLogLine reads Common Log Format, with any fields before the time and after the size:
//
//	host ident user [time] "GET /path HTTP/1.1" 200 1234
func parseLogLine(text []byte) (key []byte, size int64, err error) {
	if isComment(text) {
		return nil, 0, isTitle
	}
	_, rest, _ := bytes.Cut(text, []byte(`] "`))
	request, status, sizeText, ok := cutRequest(rest)
	if !ok {
		return nil, 0, notLogLine
	}

	method, target, _ := bytes.Cut(request, []byte(" "))
	if version := bytes.LastIndex(target, []byte(" HTTP/")); version >= 0 {
		target = target[:version]
	}
	target = bytes.TrimSpace(target)
	switch method, status := string(method), string(status); {
	case method != "GET" && method != "HEAD":
		return nil, 0, notARead
	case status != "200" && status != "206" && status != "304":
		return nil, 0, notServed
	case method == "HEAD" || status != "200":
		return target, NoSize, nil // What was sent is not the whole value.
	}
	size, err = parseSize(sizeText)
	return target, size, err
}

// cutRequest splits text at the first quote that has a status after it and no backslash before it.
func cutRequest(text []byte) (request, status, size []byte, ok bool) {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			status, rest := cutField(text[i+1:])
			if size, _ := cutField(rest); len(status) == 3 && isDigits(status) && len(size) > 0 {
				return text[:i], status, size, true
			}
		}
	}
	return nil, nil, nil, false
}

func cutField(text []byte) (field, rest []byte) {
	text = bytes.TrimLeft(text, " \t")
	if end := bytes.IndexAny(text, " \t"); end >= 0 {
		return text[:end], text[end:]
	}
	return text, nil
}
