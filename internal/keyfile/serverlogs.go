package keyfile

import (
	"bytes"
	"slices"
)

// A serverLog is a format whose fields are words in a fixed order.
type serverLog struct {
	words       string // the format's name in a message
	parse       func(words [][]byte) (key []byte, size int64, err error)
	hasMessages bool // see layout
}

// named makes a row of lineFormats.
func (s serverLog) named(name string) lineFormat {
	var words [][]byte
	var parse parser = func(text []byte) ([]byte, int64, error) {
		words = appendWords(words[:0], text)
		return s.parse(words)
	}
	open := func(d detector) (layout, error) {
		l := d.log(s.words, parse)
		l.hasMessages = s.hasMessages
		return l, nil
	}
	return lineFormat{name: name, fit: parse.fit, open: open}
}

// parseS3 reads an S3 server access log:
//
//	owner bucket [time zone] client requester id REST.GET.OBJECT key "request" status error sent size ...
//
// The key is the object's, since the request may also hold the bucket and a signature.
// The log states the object's size however much of it was sent.
func parseS3(words [][]byte) (key []byte, size int64, err error) {
	endsTime := func(word []byte) bool { return bytes.HasSuffix(word, []byte("]")) }
	isOperation := func(word []byte) bool { return startsWithCapital(word) && bytes.Count(word, []byte(".")) >= 2 }
	w := findRun(words, endsTime, anyWord, anyWord, anyWord, isOperation, anyWord, anyWord, isDigitsOrDash, anyWord, isDigitsOrDash, isDigitsOrDash)
	if w == nil {
		return nil, 0, otherFormat
	}
	operation, object, request, status, sent, objectSize := w[4], w[5], w[6], w[7], w[9], w[10]
	isRead := bytes.HasSuffix(operation, []byte(".GET.OBJECT")) || bytes.HasSuffix(operation, []byte(".HEAD.OBJECT"))
	if !isRead || isBlank(object) {
		return nil, 0, notAnObject
	}
	method, target := splitRequestLine(unquoteWord(request))
	key = slices.Concat([]byte("/"), undoDoubleEscapes(object), versionQuery(target))
	key, size, err = webRequest(method, key, status, sent)
	if err == nil && isDigits(objectSize) {
		size, err = parseLoggedSize(objectSize)
	}
	return key, size, err
}

// versionQuery returns "?versionId=..." if target asks for one version of an object.
func versionQuery(target []byte) []byte {
	_, query, _ := bytes.Cut(target, []byte("?"))
	for parameter := range bytes.SplitSeq(query, []byte("&")) {
		if bytes.HasPrefix(parameter, []byte("versionId=")) {
			return append([]byte("?"), parameter...)
		}
	}
	return nil
}

// parseALB reads the log of an Application Load Balancer, or of a Classic one, which lacks the type:
//
//	type time balancer client target seconds seconds seconds status target-status received sent "request" ...
func parseALB(words [][]byte) (key []byte, size int64, err error) {
	hasPort := func(word []byte) bool { return bytes.IndexByte(word, ':') > 0 }
	w := findRun(words, hasPort, anyWord, isNumber, isNumber, isNumber, isDigitsOrDash, isDigitsOrDash, isDigits, isDigits, isQuoted)
	if w == nil {
		return nil, 0, otherFormat
	}
	status, sent, request := w[5], w[8], w[9]
	method, target := splitRequestLine(unquoteWord(request))
	return webRequest(method, undoBackslashes(pathAndQuery(target)), status, sent)
}

// parseHAProxy reads what "option httplog" and "option httpslog" write:
//
//	client [time] frontend backend/server 0/0/1/4/5 status sent cookie cookie state counts queues {headers} "request" ...
func parseHAProxy(words [][]byte) (key []byte, size int64, err error) {
	isTimers := func(word []byte) bool {
		return bytes.Count(word, []byte("/")) == 4 && len(bytes.Trim(word, "0123456789/+-")) == 0
	}
	w := findRun(words, isTimers, isNumber, isNumber, anyWord, anyWord)
	if w == nil {
		return nil, 0, otherFormat
	}
	status, sent := w[1], w[2]
	request := findRun(w[5:], isQuoted)
	if request == nil {
		return nil, 0, cutShort
	}
	if sent[0] == '+' {
		sent = nil // With "option logasap" the line is written before the body is sent.
	}
	method, target := splitRequestLine(unquoteWord(request[0]))
	key, size, err = webRequest(method, undoHashes(pathAndQuery(target)), status, sent)
	if err == nil && !bytes.Contains(request[0], []byte(" HTTP/")) {
		return nil, 0, cutShort // HAProxy keeps the first 1,024 bytes of a request line.
	}
	return key, size, err
}

// parseEnvoy reads Envoy's default format, and Istio's, whose versions have up to three more fields after the flags:
//
//	[time] "request" status flags received sent duration ...
func parseEnvoy(words [][]byte) (key []byte, size int64, err error) {
	const mostExtraWords = 5 // One of Istio's fields could once hold spaces.

	isTime := func(word []byte) bool { return word[0] == '[' && bytes.IndexByte(word, 'T') == len("[2006-01-02") }
	isFlags := func(word []byte) bool { return string(word) == "-" || startsWithCapital(word) }
	w := findRun(words, isTime, isQuoted, isDigits, isFlags)
	if w == nil {
		return nil, 0, otherFormat
	}
	request, status, rest := w[1], w[2], w[4:]
	counts := findRun(rest[:min(len(rest), mostExtraWords+3)], isDigits, isDigits, isDigits)
	if counts == nil {
		return nil, 0, otherFormat
	}
	method, target := splitRequestLine(unquoteWord(request))
	return webRequest(method, target, status, counts[1])
}

// parseSquid reads Squid's native format. The key keeps its host, since a forward proxy serves many.
//
//	time milliseconds client TCP_MISS/200 sent GET url user hierarchy/peer type
func parseSquid(words [][]byte) (key []byte, size int64, err error) {
	isResult := func(word []byte) bool {
		_, status, _ := bytes.Cut(word, []byte("/"))
		return startsWithCapital(word) && len(status) == 3 && isDigits(status)
	}
	w := findRun(words, isNumber, anyWord, isResult, isDigits, anyWord, anyWord, anyWord)
	if w == nil {
		return nil, 0, otherFormat
	}
	result, sent, method, url := w[2], w[3], w[4], w[5]
	_, status, _ := bytes.Cut(result, []byte("/"))
	return webRequest(method, url, status, sent)
}
