package keyfile

import (
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// The names by which columns and JSON fields are found, the likeliest first, as simplify leaves them.
const (
	// Releases have read tables by the order of keyNames and sizeNames, so a new name goes at the end.
	keyNames = "key keys cachekey objectkey url urls uri requesturi requesturl clientrequesturi csuristem " +
		"path paths requestpath urlpath filepath object objectid objid file filename resource page request item id name " +
		urlNames
	sizeNames = "size bytes sizebytes sizeinbytes sizeb valuesize objectsize objsize filesize contentlength " +
		"bodybytessent bytessent responsesize responsebytes edgeresponsebytes scbytes length len " + sentNames

	// These among keyNames are as likely to be about something else.
	vagueKeyNames = "object file filename resource page request item id name"

	// In a web log, what the client asked for comes before what the server made of it, and with the query before without.
	targetNames = urlNames + " target endpoint"
	urlNames    = "requesturi clientrequesturi requri csuri request requestline httprequest requesturl requrl " +
		"urloriginal urlfull httptarget httpurl httpuri url uri csuristem csuripath " +
		"requestpath clientrequestpath reqpath httppath urlpath uripath path xenvoyoriginpath"

	// In a web log, the body alone comes before the body with its header. For nginx, content_length is the request's.
	sentNames = "size bytes sizebytes sizeinbytes sizeb valuesize objectsize objsize filesize " +
		"bodybytessent responsebodybytessent responsebodybytes responsebodysize responsebodylen " +
		"respbodysize bodybytes bodysize edgeresponsebodybytes downstreamcontentsize sccontentlen " +
		"responsecontentlength senthttpcontentlength bytessent sentbytes bytesout byteswritten " +
		"responsesize responsesizebytes responsebytes responselength respsize respbytes edgeresponsebytes scbytes"

	methodNames = "method requestmethod httpmethod clientrequestmethod reqmethod csmethod verb requestverb httpverb"
	statusNames = "status statuscode httpstatus httpstatuscode responsestatus responsecode responsestatuscode respstatus " +
		"edgeresponsestatus downstreamstatus scstatus elbstatuscode httpcode code response"
	queryNames = "csuriquery query querystring querystr urlquery uriquery requestquery args"

	// What lies under one of these is about another exchange than the client's.
	otherExchanges = "upstream origin backend referer referrer"
)

// findColumn returns the column that the user gave, or else the one with the first of the usual names; -1 if none.
func findColumn(header [][]byte, given, usual string) int {
	if i := columnNumber(given); i >= len(header) {
		return -1
	} else if i >= 0 {
		return i
	}
	if given != "" {
		if i := slices.IndexFunc(header, func(cell []byte) bool { return string(cell) == given }); i >= 0 {
			return i
		}
		usual = simplify(given)
	}
	simple := make([]string, len(header))
	for i, cell := range header {
		simple[i] = simplify(string(cell))
	}
	for name := range strings.FieldsSeq(usual) {
		if i := slices.Index(simple, name); i >= 0 {
			return i
		}
	}
	return -1
}

// columnNumber returns the index of the column that text gives by number, or else -1.
func columnNumber(text string) int {
	if n, err := strconv.Atoi(text); err == nil && n > 0 {
		return n - 1
	}
	return -1
}

// simplify makes "sizebytes" of "Size (bytes)". Slashes and dots stay, or the key "/file" would be a header.
func simplify(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || strings.ContainsRune(`_-()[]#$*'`, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, width.Fold.String(name))
}

// isAmong reports whether name is one of the usual names.
func isAmong(name, usual string) bool {
	return slices.Contains(strings.Fields(usual), simplify(name))
}

// A field is a column of a table, or a member of JSON records, as a file's first lines show it.
type field struct {
	name   string   // with dots between the levels of a nested one; empty if a table has no header
	values [][]byte // those that are not blank
}

func (f *field) add(value []byte) {
	if !isBlank(value) {
		f.values = append(f.values, slices.Clone(value))
	}
}

// isBlank reports whether value is empty, or the dash that logs write in place of nothing.
func isBlank(value []byte) bool { return len(value) == 0 || string(value) == "-" }

func hasValues(f field) bool { return len(f.values) > 0 }

func (f field) mostly(is func(value []byte) bool) bool {
	n := 0
	for _, value := range f.values {
		if is(value) {
			n++
		}
	}
	return 2*n > len(f.values)
}

// findField returns the field with the first of the usual names that suits; -1 if none.
// It tries whole names first, and then leaves out one level after another: http.request.uri is also "requesturi" and "uri".
func findField(fields []field, usual string, suits func(field) bool) int {
	levels := make([][]string, len(fields))
	for i, f := range fields {
		levels[i] = strings.Split(simplify(f.name), ".")
		parents := levels[i][:len(levels[i])-1]
		if slices.ContainsFunc(parents, func(parent string) bool { return isAmong(parent, otherExchanges) }) {
			levels[i] = nil
		}
	}
	for leftOut := range maxDepth {
		byName := map[string][]int{}
		for i := range fields {
			if leftOut < len(levels[i]) {
				name := strings.Join(levels[i][leftOut:], "")
				byName[name] = append(byName[name], i)
			}
		}
		for name := range strings.FieldsSeq(usual) {
			for _, i := range byName[name] {
				if suits(fields[i]) {
					return i
				}
			}
		}
	}
	return -1
}

// listNames names the fields for a message.
func listNames(fields []field) string {
	const most = 40
	var names []string
	for _, f := range fields[:min(len(fields), most)] {
		names = append(names, excerpt([]byte(f.name)))
	}
	if len(fields) > most {
		names = append(names, "...")
	}
	return strings.Join(names, ", ")
}
