package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
)

// The formats that are not rows of lineFormats. Lists and tables have no marks of their own, and are what is left
// when no row fits. The last two are not made of lines.
const (
	autoFormat    = "auto"
	listFormat    = "lines"
	csvFormat     = "csv"
	tsvFormat     = "tsv"
	sitemapFormat = "sitemap"
	oracleFormat  = "oracleGeneral"
)

// A lineFormat is a format whose lines show what they are.
type lineFormat struct {
	name       string                         // as --format takes it
	fit        func(sample []line) int        // counts the lines that are in the format
	open       func(detector) (layout, error) // prepares to read a file that is in the format
	hasColumns bool                           // --key and --size apply
}

// lineFormats lists the formats from the most distinctive to the least: a line of Envoy's would pass for clf too.
func lineFormats() []lineFormat {
	return []lineFormat{
		{name: "w3c", fit: fitW3C, open: openW3C, hasColumns: true},
		{name: "json", fit: fitJSON, open: openJSON, hasColumns: true},
		serverLog{words: "an S3 access log", parse: parseS3}.named("s3"),
		serverLog{words: "an ALB log", parse: parseALB}.named("alb"),
		serverLog{words: "an HAProxy log", parse: parseHAProxy, hasMessages: true}.named("haproxy"),
		serverLog{words: "an Envoy or Istio log", parse: parseEnvoy, hasMessages: true}.named("envoy"),
		serverLog{words: "a Squid log, which has queries only with strip_query_terms off", parse: parseSquid}.named("squid"),
		{name: "clf", fit: fitCommonLog, open: openCommonLog},
		{name: "twitter", fit: fitTwitter, open: openTwitter},
	}
}

// Formats lists the values of Options.Format.
func Formats() []string {
	names := []string{autoFormat, listFormat, csvFormat, tsvFormat}
	for _, format := range lineFormats() {
		names = append(names, format.name)
	}
	return append(names, sitemapFormat, oracleFormat)
}

// A parser reads one line. The key is valid until its next call, and comes with badSize too.
type parser func(text []byte) (key []byte, size int64, err error)

// fit counts the lines that are in the parser's format, whether they are requests or not.
func (p parser) fit(sample []line) int {
	return count(sample, p.accepts)
}

func (p parser) accepts(text []byte) bool {
	_, _, err := p(text)
	return !errors.Is(err, otherFormat)
}

// A layout is how to read the lines of one file.
type layout struct {
	name   string // in words
	parse  parser
	titles int  // lines before the header or the first request
	header bool // one line follows them that is no request

	// hasMessages says that the program writes its other messages to the same file.
	hasMessages bool
	inContainer bool // so do all the programs in a container, and their errors may quote requests
}

// errorLogLine matches a line of nginx's or Apache's error log, which "docker logs" and syslog mix with the access log.
var errorLogLine = regexp.MustCompile(`\d\]? \[(\w*:)?(debug|info|notice|warn|error|crit|alert|emerg)\] `)

// read parses a line, and tells a damaged line from one that was never a request.
func (f layout) read(l line) (key []byte, size int64, err error) {
	switch {
	case l.damaged:
		return nil, 0, cutShort
	case bytes.IndexByte(l.text, 0) >= 0:
		return nil, 0, notText
	}
	key, size, err = f.parse(l.text)
	if !errors.Is(err, otherFormat) {
		return key, size, err
	}
	switch {
	case isComment(l.text):
		err = isTitle
	case f.inContainer, errorLogLine.Match(l.text), f.hasMessages && !bytes.Contains(l.text, []byte(`"GET `)):
		err = isMessage
	}
	return nil, 0, err
}

// refuseColumns is for a format to which --key and --size do not apply.
func refuseColumns(opts Options, format string) error {
	if opts.columnsGiven() {
		return fmt.Errorf("--key and --size name columns, and the format %s has none", format)
	}
	return nil
}
