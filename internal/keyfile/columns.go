package keyfile

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// columns say which of a record's fields hold what. They count from 0, and are -1 for what a file does not have.
// Tables, JSON and W3C logs all come down to this.
type columns struct {
	key, size int

	// The rest is for web logs.
	method, status int
	query          int                 // belongs to the key, after a question mark
	spareSize      int                 // counts where the size is blank
	requestLine    bool                // the key's field is "GET /path HTTP/1.1"
	unescape       func([]byte) []byte // undoes what the server did to the key; may be nil
}

func noColumns() columns {
	return columns{key: -1, size: -1, method: -1, status: -1, query: -1, spareSize: -1}
}

func (c *columns) isWebLog() bool { return c.method >= 0 || c.status >= 0 }

// A record returns the value of one of its fields, or nil if it has none such.
type record func(field int) []byte

func cellsOf(cells [][]byte) record {
	return func(i int) []byte {
		if i < 0 || i >= len(cells) {
			return nil
		}
		return cells[i]
	}
}

// request reads one record. One with no method counts as a GET, and one with no status as a 200.
func (c *columns) request(value record) (key []byte, size int64, err error) {
	method, status := []byte("GET"), []byte("200")
	if c.method >= 0 {
		method, _ = cutWord(skipSpaces(value(c.method)))
	}
	if c.status >= 0 {
		status = statusIn(value(c.status))
	}
	whole, err := served(method, status)
	if err != nil {
		return nil, 0, err
	}

	key = value(c.key)
	if c.isWebLog() || c.query >= 0 {
		key = c.target(key, value(c.query))
	}
	if !whole {
		return key, NoSize, nil
	}
	sent := value(c.size)
	if isBlank(sent) {
		sent = value(c.spareSize)
	}
	size, err = parseSize(sent)
	return key, size, err
}

// target makes a web log's key.
func (c *columns) target(key, query []byte) []byte {
	if c.requestLine {
		_, key = splitRequestLine(key)
	}
	if isBlank(key) {
		return nil
	}
	query = bytes.TrimPrefix(query, []byte("?"))
	if !isBlank(query) && bytes.IndexByte(key, '?') < 0 {
		key = slices.Concat(key, []byte("?"), query)
	}
	if c.unescape != nil {
		key = c.unescape(key)
	}
	return key
}

// statusIn finds the status in "200", "200 OK", "200.0" or "TCP_HIT/200". It returns nil if there is none.
func statusIn(value []byte) []byte {
	value, _ = cutWord(skipSpaces(value))
	value = value[bytes.LastIndexByte(value, '/')+1:]
	if len(value) == 3 && isDigits(value) {
		return value
	}
	code, err := parseSize(value) // which knows how spreadsheets write whole numbers
	if err != nil || code < 100 || code > 999 {
		return nil
	}
	return strconv.AppendInt(nil, code, 10)
}

func isKnownStatus(value []byte) bool {
	code, _ := strconv.Atoi(string(statusIn(value)))
	return http.StatusText(code) != ""
}

func holdsStatuses(f field) bool {
	// Servers have errors of their own, such as 499, and Envoy logs 0 for a connection that is not HTTP.
	isStatus := func(value []byte) bool {
		code := statusIn(value)
		return isKnownStatus(value) || code != nil && (code[0] == '4' || code[0] == '5') || string(value) == "0"
	}
	return f.mostly(isStatus) && slices.ContainsFunc(f.values, isKnownStatus)
}

func holdsMethods(f field) bool {
	return f.mostly(func(value []byte) bool { return isMethod(value) || isRequestLine(value) })
}

func holdsTargets(f field) bool {
	return f.mostly(func(value []byte) bool { return isTarget(value) || isRequestLine(value) })
}

// holdsSizesSent keeps request.size and the like from being taken for the size of the value.
func holdsSizesSent(f field) bool {
	levels := strings.Split(simplify(f.name), ".")
	parents, last := levels[:len(levels)-1], levels[len(levels)-1]
	inRequest := slices.Contains(parents, "request") || slices.Contains(parents, "req")
	return hasValues(f) && (!inRequest || strings.Contains(last, "sent") || strings.Contains(last, "response"))
}

// isWholeLogLine reports whether value has a request line in quotes among other fields.
func isWholeLogLine(value []byte) bool {
	return quotedRequest.Match(value) && bytes.Contains(value, []byte(" HTTP/"))
}

// findWebColumns makes c those of a web log, if the fields show one. A name is not enough, since "status" may be
// "active": the values have to fit too. It keeps a key that the user gave, and may find a better one than c has.
func (c *columns) findWebColumns(fields []field, opts Options) error {
	c.method = findField(fields, methodNames, holdsMethods)
	c.status = findField(fields, statusNames, holdsStatuses)
	if opts.KeyColumn == "" && (c.isWebLog() || slices.ContainsFunc(fields, holdsMethods)) {
		if err := c.findTarget(fields); err != nil {
			return err
		}
	}
	if c.key < 0 {
		return nil
	}
	key := fields[c.key]
	if key.mostly(isWholeLogLine) {
		return fmt.Errorf("the keys would be whole lines of a log, such as %q: put those lines in a file of their own", excerpt(key.values[0]))
	}
	if c.method < 0 && c.status >= 0 && 4*len(fields[c.status].values) < len(key.values) {
		c.status = -1 // Only a few records, such as the failures, have one.
	}
	if !holdsTargets(key) {
		return nil
	}

	// The keys are paths, so methods and statuses can be told by their values alone.
	c.requestLine = key.mostly(isRequestLine)
	if c.method < 0 {
		c.method = slices.IndexFunc(fields, holdsMethods)
	}
	for i, f := range fields {
		if c.method >= 0 && c.status < 0 && i != c.size && f.mostly(isKnownStatus) {
			c.status = i
		}
	}
	if sent := findField(fields, sentNames, holdsSizesSent); sent >= 0 && c.isWebLog() && opts.SizeColumn == "" {
		c.size = sent
	}
	if c.isWebLog() || isAmong(key.name, "csuristem") {
		c.findExtras(fields, opts)
	}
	return nil
}

// findTarget finds the key of a web log.
func (c *columns) findTarget(fields []field) error {
	requests := 0
	for _, i := range []int{c.method, c.status} {
		if i >= 0 {
			requests = len(fields[i].values)
		}
	}
	// A field that few records have belongs to other messages.
	suits := func(f field) bool { return holdsTargets(f) && 4*len(f.values) >= requests }

	target := findField(fields, targetNames, suits)
	if target < 0 {
		target = slices.IndexFunc(fields, func(f field) bool { return f.mostly(isRequestLine) })
	}
	if c.key < 0 {
		c.key = target
		return nil
	}
	found := fields[c.key]
	switch {
	case isAmong(found.name, "cachekey objectkey"), isAmong(found.name, "key") && holdsTargets(found):
	case target >= 0:
		c.key = target
	case isAmong(found.name, vagueKeyNames) && !holdsTargets(found) && slices.ContainsFunc(fields, holdsTargets):
		return fmt.Errorf("this looks like a web log, but %q holds no paths: give the key with --key, one of %s", found.name, listNames(fields))
	}
	return nil
}

// findExtras finds the fields that complete a web log's key and size.
func (c *columns) findExtras(fields []field, opts Options) {
	always := func(field) bool { return true }
	holdsNoProse := func(f field) bool { return !f.mostly(isProse) } // "query" may be what a user searched for
	hasQuery := c.requestLine || isAmong(fields[c.key].name, "requesturi clientrequesturi")
	if opts.KeyColumn == "" && !hasQuery {
		c.query = findField(fields, queryNames, holdsNoProse)
	}
	if opts.SizeColumn == "" && c.size >= 0 && isAmong(fields[c.size].name, "sccontentlen") {
		c.spareSize = findField(fields, "scbytes", always) // A chunked response states no length.
	}
	isCloudFront := slices.ContainsFunc(fields, func(f field) bool { return strings.HasPrefix(simplify(f.name), "xedge") })
	if isCloudFront {
		c.unescape = undoDoubleEscapes
	}
}

// describe says in words which fields are used. noun is what the format calls a field.
func (c *columns) describe(fields []field, noun string) string {
	name := func(i int) string {
		if fields[i].name == "" {
			return fmt.Sprintf("%s %d", noun, i+1)
		}
		return fmt.Sprintf("%s %q", noun, fields[i].name)
	}
	parts := []string{"keys in " + name(c.key)}
	for _, part := range []struct {
		what  string
		field int
	}{{"queries", c.query}, {"methods", c.method}, {"statuses", c.status}} {
		if part.field >= 0 && part.field != c.key {
			parts = append(parts, part.what+" in "+name(part.field))
		}
	}
	if c.size < 0 {
		return strings.Join(parts, ", ") + " and no size " + noun
	}
	return strings.Join(parts, ", ") + " and sizes in " + name(c.size)
}

// checkFound says what is missing from the named fields of a format that is not a table.
func (c *columns) checkFound(fields []field, opts Options) error {
	var problem string
	switch {
	case c.key < 0 && opts.KeyColumn != "":
		problem = fmt.Sprintf("there is no field %q", opts.KeyColumn)
	case c.size < 0 && opts.SizeColumn != "":
		problem = fmt.Sprintf("there is no field %q", opts.SizeColumn)
	case c.key < 0:
		problem = "no field is clearly the key, so give one with --key"
	default:
		return nil
	}
	return fmt.Errorf("%s: the fields are %s", problem, listNames(fields))
}
