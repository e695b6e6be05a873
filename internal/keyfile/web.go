package keyfile

import (
	"bytes"
	"regexp"
)

// served is the rule that every web log follows. It returns why an exchange is not a request that a cache would
// answer, or else whether the whole value was sent, so that the bytes in the log tell its size.
func served(method, status []byte) (whole bool, err error) {
	isGet := bytes.EqualFold(method, []byte("GET"))
	if !isGet && !bytes.EqualFold(method, []byte("HEAD")) {
		return false, notARead
	}
	if !isServed(status) {
		return false, notServed
	}
	return isGet && string(status) == "200", nil
}

func isServed(status []byte) bool {
	return string(status) == "200" || string(status) == "206" || string(status) == "304"
}

// webRequest applies that rule to the words of a server's log.
func webRequest(method, target, status, sent []byte) (key []byte, size int64, err error) {
	whole, err := served(method, status)
	if err != nil || !whole {
		return target, NoSize, err
	}
	size, err = parseLoggedSize(sent)
	return target, size, err
}

// splitRequestLine reads "GET /path HTTP/1.1". The version may be missing, and the path may hold spaces.
func splitRequestLine(request []byte) (method, target []byte) {
	method, target, _ = bytes.Cut(request, []byte(" "))
	if version := bytes.LastIndex(target, []byte(" HTTP/")); version >= 0 {
		target = target[:version]
	}
	return method, bytes.TrimSpace(target)
}

func isMethod(word []byte) bool {
	switch string(bytes.ToUpper(word)) {
	case "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "PURGE", "PROPFIND":
		return true
	}
	return false
}

func isRequestLine(text []byte) bool {
	method, target := splitRequestLine(text)
	return isMethod(method) && isTarget(target)
}

// isTarget reports whether text is a path or a URL.
func isTarget(text []byte) bool {
	return bytes.HasPrefix(text, []byte("/")) || bytes.HasPrefix(text, []byte("http://")) || bytes.HasPrefix(text, []byte("https://"))
}

// pathAndQuery drops the scheme and the host from a whole URL.
func pathAndQuery(target []byte) []byte {
	_, rest, isURL := bytes.Cut(target, []byte("://"))
	if !isURL || target[0] == '/' {
		return target
	}
	start := bytes.IndexAny(rest, "/?")
	switch {
	case start < 0:
		return []byte("/")
	case rest[start] == '?':
		return append([]byte("/"), rest[start:]...)
	}
	return rest[start:]
}

// Servers escape some bytes of a target as they log it. These functions put them as a client would send them.

var (
	backslashEscape = regexp.MustCompile(`\\x[[:xdigit:]]{2}|\\["\\]`)
	hashEscape      = regexp.MustCompile(`#([[:xdigit:]]{2})`)
	doubleEscape    = regexp.MustCompile(`%25([[:xdigit:]]{2})`)
)

// undoBackslashes is for Apache, nginx and ALB, which write \xC3 or \".
func undoBackslashes(target []byte) []byte {
	if bytes.IndexByte(target, '\\') < 0 {
		return target
	}
	return backslashEscape.ReplaceAllFunc(target, func(escape []byte) []byte {
		switch escape[1] {
		case '"':
			return []byte("%22")
		case '\\':
			return []byte("%5C")
		}
		return append([]byte("%"), bytes.ToUpper(escape[2:])...)
	})
}

// undoHexEscapes undoes only \xC3, and leaves the escapes that JSON has too.
func undoHexEscapes(text []byte) []byte {
	return backslashEscape.ReplaceAllFunc(text, func(escape []byte) []byte {
		if escape[1] != 'x' {
			return escape
		}
		return undoBackslashes(escape)
	})
}

// undoHashes is for HAProxy, which writes #C3.
func undoHashes(target []byte) []byte {
	if bytes.IndexByte(target, '#') < 0 {
		return target
	}
	return hashEscape.ReplaceAll(target, []byte("%$1"))
}

// undoDoubleEscapes is for CloudFront and S3, which write %2520 for %20.
func undoDoubleEscapes(target []byte) []byte {
	if !bytes.Contains(target, []byte("%25")) {
		return target
	}
	return doubleEscape.ReplaceAll(target, []byte("%$1"))
}

// undoPluses is for IIS, which writes a plus for a space in a path, and by default refuses paths with a real plus.
func undoPluses(target []byte) []byte {
	path, _, _ := bytes.Cut(target, []byte("?"))
	return bytes.Replace(target, []byte("+"), []byte("%20"), bytes.Count(path, []byte("+")))
}
