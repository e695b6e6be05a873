package keyfile

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// Limits on the JSON fields that can be found.
const (
	maxDepth     = 8
	maxPathBytes = 256
)

// jsonLines is a file with a JSON object on each line.
type jsonLines struct {
	columns
	fields []field
	paths  []string       // of each field, in gjson's syntax
	byPath map[string]int // the reverse
}

// objectIn returns the JSON object with which a line ends. Before it may stand what syslog, a container runtime
// or Caddy's console format writes, and after it the comma of an array.
func objectIn(text []byte) (object []byte, ok bool) {
	start := bytes.IndexByte(text, '{')
	if start < 0 || start > 0 && !isSpace(text[start-1]) || quotedRequest.Match(text[:start]) {
		return nil, false
	}
	object = bytes.TrimSuffix(bytes.TrimSpace(text[start:]), []byte(","))
	if gjson.ValidBytes(object) {
		return object, true
	}
	// Apache, and nginx without escape=json, write bytes as \xC3 here too.
	object = undoHexEscapes(object)
	return object, gjson.ValidBytes(object)
}

func startsObject(text []byte) bool { return bytes.HasPrefix(skipSpaces(text), []byte("{")) }

func fitJSON(sample []line) int {
	isOpening := func(text []byte) bool { return string(bytes.Trim(text, " \t[")) == "{" }
	if count(sample[:min(len(sample), 2)], isOpening) > 0 {
		return 0 // Each object takes several lines.
	}
	return count(sample, func(text []byte) bool {
		object, ok := objectIn(text)
		// An object after other text may be a mere cell of a table, so it has to look like a web request.
		return ok && (startsObject(text) || bytes.Contains(object, []byte(`"GET`)))
	})
}

func openJSON(d detector) (layout, error) {
	var objects []gjson.Result
	for _, l := range d.sample {
		if object, ok := objectIn(l.text); ok {
			objects = append(objects, gjson.ParseBytes(object))
		}
	}
	j := newJSONLines(objects)
	// A server's other messages may have a "method" or a "uri" too, so only the requests may tell the fields.
	if mark := j.markOfRequests(d.opts); mark >= 0 {
		isMessage := func(object gjson.Result) bool { return !object.Get(j.paths[mark]).Exists() }
		j = newJSONLines(slices.DeleteFunc(objects, isMessage))
	}
	if len(j.fields) == 0 {
		return layout{}, errors.New("no line is a JSON object with fields of its own: write one for each request, as jq -c does")
	}

	j.size = j.find(d.opts.SizeColumn, sizeNames, holdsSizesSent)
	j.key = j.find(d.opts.KeyColumn, keyNames, j.mayBeKey)
	if err := j.findWebColumns(j.fields, d.opts); err != nil {
		return layout{}, err
	}
	if err := j.checkFound(j.fields, d.opts); err != nil {
		return layout{}, err
	}
	l := d.log("JSON Lines, "+j.describe(j.fields, "field"), j.parse)
	l.hasMessages = j.isWebLog()
	return l, nil
}

func newJSONLines(objects []gjson.Result) *jsonLines {
	j := &jsonLines{columns: noColumns(), byPath: map[string]int{}}
	for _, object := range objects {
		j.addFields(object, nil)
	}
	return j
}

// markOfRequests returns a field that requests have and other messages lack; -1 if none.
// That is the key if the user gave it, and else a status that is at times a success.
func (j *jsonLines) markOfRequests(opts Options) int {
	if opts.KeyColumn != "" {
		return j.find(opts.KeyColumn, "", nil)
	}
	isSuccess := func(value []byte) bool { return isServed(statusIn(value)) }
	return findField(j.fields, statusNames, func(f field) bool { return holdsStatuses(f) && slices.ContainsFunc(f.values, isSuccess) })
}

// addFields notes the strings and numbers in value, to which the names in levels lead. Of an array the first counts,
// unless it is an object: a line with a list of requests, such as a HAR file, must not be read as one request.
func (j *jsonLines) addFields(value gjson.Result, levels []string) {
	name := strings.Join(levels, ".")
	switch {
	case len(levels) > maxDepth || len(name) > maxPathBytes:
	case value.IsArray():
		if first := value.Get("0"); !first.IsObject() {
			j.addFields(first, append(levels, "0"))
		}
	case value.IsObject():
		value.ForEach(func(key, member gjson.Result) bool {
			j.addFields(member, append(levels, key.Str))
			return true
		})
	case value.Exists():
		escaped := make([]string, len(levels))
		for i, level := range levels {
			escaped[i] = gjson.Escape(level)
		}
		path := strings.Join(escaped, ".")
		if _, seen := j.byPath[path]; !seen {
			j.byPath[path] = len(j.fields)
			j.fields = append(j.fields, field{name: name})
			j.paths = append(j.paths, path)
		}
		j.fields[j.byPath[path]].add(textOf(value))
	}
}

// textOf returns a string's contents or a number's digits, and nil for anything else.
func textOf(value gjson.Result) []byte {
	switch value.Type {
	case gjson.String:
		return []byte(value.Str)
	case gjson.Number:
		return []byte(value.Raw)
	}
	return nil
}

// find returns the field that the user gave, or else one with a usual name that suits; -1 if none.
func (j *jsonLines) find(given, usual string, suits func(field) bool) int {
	if given == "" {
		return findField(j.fields, usual, suits)
	}
	given = strings.TrimPrefix(given, ".") // as jq writes a path
	if i := slices.IndexFunc(j.fields, func(f field) bool { return f.name == given || f.name == given+".0" }); i >= 0 {
		return i
	}
	return slices.IndexFunc(j.fields, func(f field) bool { return simplify(f.name) == simplify(given) })
}

// mayBeKey keeps any program's log from being read as requests for its "id", or for the path of its file.
// A vague name, or a nested one that is not a URL's, needs a size beside it, unless the records hold nothing else.
func (j *jsonLines) mayBeKey(f field) bool {
	lastLevel := f.name[strings.LastIndexByte(f.name, '.')+1:]
	isClear := isAmong(f.name, keyNames) && !isAmong(f.name, vagueKeyNames) || isAmong(lastLevel, "url uri")
	return hasValues(f) && (isClear || j.size >= 0 || len(j.fields) == 1)
}

func (j *jsonLines) parse(text []byte) (key []byte, size int64, err error) {
	object, ok := objectIn(text)
	switch {
	case !ok && startsObject(text):
		return nil, 0, badJSON
	case !ok && len(bytes.Trim(text, " \t[]")) == 0:
		return nil, 0, isEmptyRow
	case !ok:
		return nil, 0, otherFormat
	}
	root := gjson.ParseBytes(object)
	value := func(field int) []byte {
		if field < 0 {
			return nil
		}
		return textOf(root.Get(j.paths[field]))
	}
	key, size, err = j.request(value)
	if err != nil && j.isWebLog() && value(j.key) == nil {
		err = isMessage
	}
	return key, size, err
}
